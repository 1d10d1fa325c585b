"""Work in a forked child, which leaves no trace on this process and has none of its threads."""

import io
import os
import select
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import numpy as np

from ..samples import Array
from ..text import describe
from .packing import pack, unpack

_STUCK_SECONDS = 5


class ChildError(Exception):
    """The child gave no result."""


def drop_signal_handlers() -> None:
    """In a new fork, whose signals would otherwise wake the parent's event loop."""
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)


def in_child(work: Callable[[], Array]) -> Array:
    """The bytes that `work` returns there."""
    reading, writing = os.pipe()
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pid = os.fork()
    except OSError as error:
        os.close(reading)
        os.close(writing)
        raise ChildError(describe(error)) from error
    if not pid:
        _serve(work, writing)
    os.close(writing)
    try:
        data = _received(reading, pid)
    finally:
        os.close(reading)
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
    header, arrays = unpack(np.frombuffer(data, np.uint8))
    if "error" in header:
        raise ChildError(header["error"])
    return arrays[0]


def _serve(work: Callable[[], Array], writing: int) -> NoReturn:
    try:
        drop_signal_handlers()
        # What the work prints has been printed once already.
        sys.stdout = sys.stderr = io.StringIO()
        try:
            reply = pack({}, [work()])
        except Exception as error:
            reply = pack({"error": describe(error)}, [])
        with os.fdopen(writing, "wb") as pipe:
            pipe.write(len(reply).to_bytes(8))
            pipe.write(reply.data)
    finally:
        os._exit(0)


def _received(reading: int, pid: int) -> bytearray:
    """By its length, since another fork may hold the pipe open."""
    import psutil

    data, spent, waiting = bytearray(), -1.0, select.poll()
    waiting.register(reading, select.POLLIN)
    while len(data) < 8 + int.from_bytes(data[:8]):
        if waiting.poll(1000 * _STUCK_SECONDS):
            if not (part := os.read(reading, 1 << 20)):
                raise ChildError("the process crashed")
            data += part
        elif spent == (spent := sum(psutil.Process(pid).cpu_times()[:2])):
            raise ChildError("it waits for a thread or a lock, which a forked process lacks")
    return data[8:]
