"""Counting the bytes that have crossed one of libzmq's connections, which it does not tell."""

import fcntl
import os
import socket
import struct
import sys
import termios
from contextlib import ExitStack, suppress

_SO_PEEK_OFF = 42
_PEEK_START = (1 << 31) - 1
_BYTES = struct.Struct("=120xQQ")
"""tcpi_bytes_acked and tcpi_bytes_received in Linux's struct tcp_info."""


def _place_of(one: socket.socket) -> object:
    """Its own path or port."""
    address = one.getsockname()
    return address if isinstance(address, str | bytes) else address[1]


def is_at(descriptor: int, listener: str | int) -> bool:
    """Whether it is that listener or one of its connections. Only where no other thread runs."""
    # With a default timeout, Python would change the socket's mode.
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(None)
    try:
        with suppress(OSError), ExitStack() as stack:
            stack.callback((one := socket.socket(fileno=descriptor)).detach)
            return one.type == socket.SOCK_STREAM and _place_of(one) == listener
    finally:
        socket.setdefaulttimeout(timeout)
    return False


class Connection:
    """A duplicate of libzmq's descriptor, which stays valid even after libzmq closes its own."""

    def __init__(self, descriptor: int, listener: str | int) -> None:
        """Raises OSError if the descriptor has gone on to another use."""
        duplicate = os.dup(descriptor)
        try:
            self._socket = socket.socket(fileno=duplicate)
        except OSError:
            os.close(duplicate)
            raise
        self._local = isinstance(listener, str)
        if _place_of(self._socket) != listener:
            self._socket.close()
            raise OSError("not a connection to this listener")
        # Python may have changed the mode, which both descriptors share.
        self._socket.setblocking(False)
        self._counted = 0
        if self._local and sys.platform == "linux":
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, _SO_PEEK_OFF, _PEEK_START)

    def received(self) -> int:
        """Bytes so far. Always 0 where the kernel gives no count."""
        if sys.platform == "linux":
            with suppress(OSError, struct.error):
                return self._read_locally() if self._local else self._tcp_bytes()[1]
        return 0

    def delivery(self) -> tuple[int, bool]:
        """Bytes that the peer has acknowledged over TCP, and whether more are on their way."""
        if sys.platform == "linux" and not self._local:
            with suppress(OSError, ValueError, struct.error):
                queued = fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4))
                return self._tcp_bytes()[0], any(queued)
        return 0, False

    def _tcp_bytes(self) -> tuple[int, ...]:
        info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES.size)
        return _BYTES.unpack(info)

    def _read_locally(self) -> int:
        # Every read lowers a Unix socket's peek offset, and libzmq never peeks: a free counter.
        offset = self._socket.getsockopt(socket.SOL_SOCKET, _SO_PEEK_OFF)
        if offset < 0:
            return 0
        if offset < _PEEK_START // 2:
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_PEEK_OFF, _PEEK_START)
            self._counted += _PEEK_START - offset
            offset = _PEEK_START
        return self._counted + _PEEK_START - offset

    def cut(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._socket.close()
