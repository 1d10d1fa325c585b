"""Having glibc keep a step's arrays for the next. Page faults can cost a third of the time."""

import ctypes
import mmap
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numpy.typing import NDArray

ENVIRONMENT = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
"""For a new interpreter. Memory that comes in huge pages takes a tenth of the time to fault in."""
_NEVER_KEPT = 32 << 20
"""Larger blocks seldom fit each other's holes, so a heap of them doubles in size."""
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
_KEEPING = {_TRIM_THRESHOLD: 1 << 30, _TOP_PAD: 64 << 20, _MMAP_THRESHOLD: _NEVER_KEPT}
_USUAL = {_TRIM_THRESHOLD: 64 << 20, _TOP_PAD: 128 << 10}
"""What glibc comes to by itself in a process that frees large arrays."""
LARGE_DIMENSION = 32 << 20
"""From so many parameters on, processes give back what they have freed, for the others to use."""

_spare: list[NDArray[np.uint8]] | None = None


def _tune(settings: dict[int, int]) -> None:
    with suppress(AttributeError, OSError):
        libc = ctypes.CDLL(None)
        for setting, value in settings.items():
            libc.mallopt(setting, value)
    release_freed_memory()


def release_freed_memory() -> None:
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def economise() -> None:
    """Give back what is free, and from now on keep only small blocks."""
    _tune({_MMAP_THRESHOLD: _NEVER_KEPT // 4})


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    global _spare
    _tune(_KEEPING)
    _spare = []
    try:
        yield
    finally:
        _spare = None
        _tune(_USUAL)


def zeros(size: int) -> NDArray[np.uint8]:
    """Bytes that the next call can have again once they are freed, however many they are."""
    if (spare := _spare) is None or size < _NEVER_KEPT:
        return np.zeros(size, np.uint8)
    at = next((at for at, one in enumerate(spare) if len(one) == size), None)
    memory = np.empty(size, np.uint8) if at is None else spare.pop(at)
    memory.fill(0)
    del spare[:-1]
    given = np.frombuffer(memory.data, np.uint8)
    weakref.finalize(given, spare.append, memory)
    return given


def untouched(count: int) -> NDArray[np.int64]:
    """Zeros that take memory only where they are written."""
    return np.frombuffer(mmap.mmap(-1, 8 * count, mmap.MAP_PRIVATE), np.int64)
