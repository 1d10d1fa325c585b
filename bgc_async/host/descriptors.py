"""Keeping ports and locks out of forks, such as a DataLoader's processes.

A fork would hold them for as long as it lives, which may be long after the run has ended.
"""

import fcntl
import os
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar

Owner = TypeVar("Owner")

_LOCK_SECONDS = 2.0
_tests = weakref.WeakKeyDictionary[Any, Callable[[Any, int], bool]]()


def keep_from_forks(owner: Owner, owns: Callable[[Owner, int], bool]) -> None:
    """`owns` is asked in each new fork, of each descriptor."""
    _tests[owner] = owns


def lock(file: IO[bytes]) -> bool:
    """For this process alone, until the file is closed. False if another one keeps the lock."""
    keep_from_forks(file, lambda one, number: not one.closed and one.fileno() == number)
    # A process that was just killed may take a moment to end.
    deadline = time.monotonic() + _LOCK_SECONDS
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        time.sleep(0.05)
    return False


def _blank_out() -> None:
    """Not closed, since the objects that hold their numbers live on in the fork."""
    if not (tests := list(_tests.items())):
        return
    _tests.clear()
    with suppress(OSError), open(os.devnull, "rb") as blank:  # noqa: PTH123
        for descriptor in map(int, os.listdir("/dev/fd")):  # noqa: PTH208
            if any(owns(owner, descriptor) for owner, owns in tests):
                os.dup2(blank.fileno(), descriptor, inheritable=False)


os.register_at_fork(after_in_child=_blank_out)
