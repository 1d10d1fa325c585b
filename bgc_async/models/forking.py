"""Work in a forked child, which leaves no trace on this process and has none of its threads."""

import gc
import io
import os
import select
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import numpy as np

from ..samples import Array
from ..text import describe
from .autograd_flag import find_flag
from .packing import pack, unpack

_STUCK_SECONDS, _IDLE_SECONDS = 5, 0.015
"""A child is stuck if in the first it uses less CPU than the second."""
_WATCH_SECONDS = 0.2


class ChildError(Exception):
    """The child gave no result."""


def fork() -> int:
    """As `os.fork`. The child computes on one thread, and signals do not wake the parent's loop."""
    refuses_autograd = find_flag()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if pid := os.fork():
            return pid
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    # A collection would write to every inherited object, and so copy most of Python's memory.
    gc.freeze()
    if refuses_autograd is not None:
        refuses_autograd.value = False
    if torch := sys.modules.get("torch"):
        # The parent's thread pool is not inherited, and using it would hang.
        torch.set_num_threads(1)
    return 0


def when_orphaned(parent: int, leave: Callable[[], object]) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        leave()

    threading.Thread(target=watch, name="bgc-watch", daemon=True).start()


def end(pid: int) -> None:
    with suppress(ProcessLookupError, ChildProcessError):
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def wait_to_read(descriptor: int, pid: int, patience: float = 0.0) -> None:
    """For as long as the child that is to write keeps computing, and at least so many seconds."""
    import psutil

    spent, waiting = -1.0, select.poll()
    waiting.register(descriptor, select.POLLIN)
    while not waiting.poll(1000 * max(_STUCK_SECONDS, patience)):
        if spent + _IDLE_SECONDS > (spent := sum(psutil.Process(pid).cpu_times()[:2])):
            raise ChildError("it waits for a thread or a lock, which a forked process lacks")


def in_child(work: Callable[[], Array]) -> Array:
    """The bytes that `work` returns there."""
    reading, writing = os.pipe()
    try:
        pid = fork()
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
        end(pid)
    header, arrays = unpack(np.frombuffer(data, np.uint8))
    if "error" in header:
        raise ChildError(header["error"])
    return arrays[0]


def _serve(work: Callable[[], Array], writing: int) -> NoReturn:
    try:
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
    data = bytearray()
    while len(data) < 8 + int.from_bytes(data[:8]):
        wait_to_read(reading, pid)
        if not (part := os.read(reading, 1 << 20)):
            raise ChildError("the process crashed")
        data += part
    return data[8:]
