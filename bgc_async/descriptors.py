"""Keeping ports and locks out of forks, such as a DataLoader's processes.

A fork would hold them for as long as it lives, which may be long after the run has ended.
"""

import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

Owner = TypeVar("Owner")

_tests = weakref.WeakKeyDictionary[Any, Callable[[Any, int], bool]]()


def keep_from_forks(owner: Owner, owns: Callable[[Owner, int], bool]) -> None:
    """`owns` is asked in each new fork, of each descriptor."""
    _tests[owner] = owns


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
