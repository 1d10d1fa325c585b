"""Having glibc keep a step's arrays for the next. Page faults can cost a third of the time."""

import ctypes
import mmap
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numpy.typing import NDArray

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -2, -3, -4
_KEEPING = {_TRIM_THRESHOLD: 1 << 30, _TOP_PAD: 64 << 20, _MMAP_THRESHOLD: 32 << 20, _MMAP_MAX: 0}
_USUAL = {_TRIM_THRESHOLD: 64 << 20, _TOP_PAD: 128 << 10, _MMAP_MAX: 1 << 16}
"""What glibc comes to by itself in a process that frees large arrays."""
_NEVER_KEPT = 64 << 20

_FRAMED_FROM, HEAD_ROOM = 1 << 20, 1 << 16
UNFRAMED = weakref.WeakValueDictionary[int, NDArray[np.uint8]]()
"""What `sendable` has given out, for as long as its room for a header is free."""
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
    """Bytes that the next call can have again, once freed.

    glibc keeps no block above 64 MB for any thread but the first, nor for a fork of one.
    """
    if (spare := _spare) is None or size < _NEVER_KEPT:
        return np.zeros(size, np.uint8)
    at = next((at for at, one in enumerate(spare) if len(one) == size), None)
    memory = np.empty(size, np.uint8) if at is None else spare.pop(at)
    memory.fill(0)
    del spare[:-1]
    given = np.frombuffer(memory.data, np.uint8)
    weakref.finalize(given, spare.append, memory)
    return given


def sendable(size: int) -> NDArray[np.uint8]:
    """Zero bytes with room for a header before them, so that sending need not copy them."""
    if size < _FRAMED_FROM:
        return np.zeros(size, np.uint8)
    room = zeros(HEAD_ROOM + size)
    UNFRAMED[id(room)] = room
    return room[HEAD_ROOM:]


def untouched(count: int) -> NDArray[np.int64]:
    """Zeros that take memory only where they are written."""
    return np.frombuffer(mmap.mmap(-1, 8 * count, mmap.MAP_PRIVATE), np.int64)
