"""A port forwarder on loopback, whose links can be made slow or be stalled."""

import socket
import threading
import time
from contextlib import suppress


class Proxy:
    def __init__(self, target):
        self._target = "127.0.0.1", int(target.rpartition(":")[2])
        self._server = socket.create_server(("127.0.0.1", 0))
        self._server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        self.endpoint = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        self.connections = self._delay = self._stalled_until = 0

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def impair(self, delay, stall=0):
        """Every 16 kB or less takes `delay` seconds, and nothing moves for `stall` seconds."""
        self._delay, self._stalled_until = delay, time.monotonic() + stall

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._server.accept()
                self.connections += 1
                threading.Thread(target=self._forward, args=[near], daemon=True).start()

    def _forward(self, near):
        with near, socket.socket() as far, suppress(OSError):
            far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
            far.connect(self._target)
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=self._pump, args=[far, near], daemon=True)
            back.start()
            self._pump(near, far)
            back.join()

    def _pump(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 14):
                time.sleep(max(self._delay, self._stalled_until - time.monotonic()))
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
