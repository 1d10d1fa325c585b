"""Forks that each take a share of some work, so that a model that uses one thread gets many cores.

They last from step to step, since a new fork spends a third of a unit's time on page faults.
They are only a convenience: a share that a helper fails to give is computed here after all.

Each core needs the memory of a pass, and two vectors of 8·d bytes. If a fork dies or hangs, as
under JAX, one core does the rest of the run, and a warning says so. The main node forks anew when a
variable changes that the loss names. Under `portable`, cores that are left over share each
operator.

The main node takes `threads` cores, and a local or Dask worker one. A keyed worker without
`--threads` tries one micro-batch. If that took 10 ms or more, it takes as many cores as fit in
memory.

This works for a module, a gradient function, and the islands of local steps.
"""

import os
import signal
import socket
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from time import monotonic
from typing import NoReturn, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ..digests import raw_bytes
from ..host.allocator import keeping_freed_memory
from ..samples import Array
from ..text import describe
from .forking import ChildError, end, fork, wait_to_read, when_orphaned
from .seeding import LOCK

T = TypeVar("T")
Serve = Callable[[list[Array]], Sequence[Array]]
"""From a request to its reply, each as some runs of bytes."""

_LENGTH = struct.Struct("<Q")


class _Helper:
    def __init__(self, serve: Serve, start: Callable[[Callable[[], int]], int]) -> None:
        self._socket, theirs = socket.socketpair()
        parent = os.getpid()

        def fork_it() -> int:
            with LOCK:
                return fork() or _serve(serve, theirs, parent)

        with theirs:
            self._socket.setblocking(True)
            theirs.setblocking(True)
            try:
                self._pid = start(fork_it)
            except BaseException:
                self._socket.close()
                raise

    def ask(self, request: Sequence[Array]) -> None:
        _send(self._socket, request)

    def reply(self, patience: float) -> list[Array]:
        wait_to_read(self._socket.fileno(), self._pid, patience)
        return _receive(self._socket)

    def stop(self) -> None:
        end(self._pid)
        self._socket.close()


class Helpers:
    def __init__(self) -> None:
        self.cores = 1
        """This process's own is one of them."""
        self.are_wary = False
        """Whether states come from a stranger, so that each fork must check what it has loaded."""
        self._running: list[_Helper] = []
        self._subject: object = None
        self._failure = ""

    @property
    def are_running(self) -> bool:
        return bool(self._running)

    def stop(self) -> None:
        """The next work gets new forks, of this process as it is then."""
        while self._running:
            self._running.pop().stop()

    def prepare(
        self, count: int, subject: object, serve: Serve, start: Callable[[Callable[[], int]], int]
    ) -> None:
        """Have so many, forked since `subject` has been the same object. `start` calls the fork."""
        if subject is not self._subject:
            self.stop()
            self._subject = subject
        with suppress(OSError):
            while len(self._running) < count:
                self._running.append(_Helper(serve, start))

    def share(
        self,
        shares: Sequence[T],
        request: Callable[[T], Sequence[Array]],
        here: Callable[[T], list[Array]],
    ) -> list[list[Array]]:
        """The reply for each share. The first is computed `here`, and the rest meanwhile."""
        helpers, replies, failure = self._running[: len(shares) - 1], [], "none could be started"
        try:
            for helper, one in zip(helpers, shares[1:], strict=False):
                with suppress(OSError):
                    helper.ask(request(one))
            started, replies = monotonic(), [here(shares[0])]
            patience = monotonic() - started
            for helper in helpers:
                replies.append(helper.reply(patience))
        except (OSError, ChildError) as error:
            failure = str(error) if isinstance(error, ChildError) else describe(error)
        finally:
            if len(replies) < len(shares):
                self.stop()
        if left := shares[len(replies) :]:
            # If it is the model that fails, it raises here.
            replies += map(here, left)
            self.cores, self._failure = 1, failure
        return replies

    def warnings(self) -> list[str]:
        text = (
            f"a forked process could not compute its share ({self._failure}), so one core does it "
            "all from here on. The result is the same. Use fewer --threads if memory is short."
        )
        return [text] if self._failure else []


def _serve(serve: Serve, connection: socket.socket, parent: int) -> NoReturn:
    try:
        # A loop may catch Ctrl-C and go on.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        when_orphaned(parent, lambda: os._exit(0))
        threadpool_limits(1)
        with keeping_freed_memory():
            while True:
                _send(connection, serve(_receive(connection)))
    finally:
        os._exit(0)


def _send(connection: socket.socket, arrays: Sequence[Array]) -> None:
    connection.sendall(_LENGTH.pack(len(arrays)))
    for array in arrays:
        connection.sendall(_LENGTH.pack(array.nbytes))
        connection.sendall(raw_bytes(array))


def _receive(connection: socket.socket) -> list[Array]:
    def read(size: int) -> Array:
        room = (data := np.empty(size, np.uint8)).data
        while room:
            if not (count := connection.recv_into(room, 0, socket.MSG_WAITALL)):
                raise ChildError("it ended")
            room = room[count:]
        return data

    def length() -> int:
        return int(_LENGTH.unpack(read(_LENGTH.size).data)[0])

    return [read(length()) for _ in range(length())]
