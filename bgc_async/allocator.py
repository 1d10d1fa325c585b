"""Having glibc keep a step's arrays for the next. Page faults can cost a third of the time."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -2, -3, -4
_KEEPING = {_TRIM_THRESHOLD: -1, _TOP_PAD: 64 << 20, _MMAP_THRESHOLD: 32 << 20, _MMAP_MAX: 0}
_USUAL = {_TRIM_THRESHOLD: 64 << 20, _TOP_PAD: 128 << 10, _MMAP_MAX: 1 << 16}
"""What glibc comes to by itself in a process that frees large arrays."""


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
    _tune(_KEEPING)
    try:
        yield
    finally:
        _tune(_USUAL)
