"""Sharing a kernel's outputs among threads. Each output is one thread's, so no bit changes."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

_LEAST_WORK = 1 << 17
"""In passes over one value. Waking a thread takes about as long."""

_count = 1
_helpers: ThreadPoolExecutor | None = None


@cache
def _pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "bgc-kernel")


def use_threads(count: int) -> None:
    global _count, _helpers
    _count, _helpers = count, _pool(count - 1) if count > 1 else None


def share(kernel: Callable[[int, int], object], items: int, work: float, step: int = 1) -> None:
    """Call `kernel(start, stop)` on runs that cover `items`, and start at multiples of `step`."""
    parts = min(_count, int(work // _LEAST_WORK), -(-items // step))
    if _helpers is None or parts < 2:
        kernel(0, items)
        return
    size = -(-items // (parts * step)) * step
    others = [_helpers.submit(kernel, at, min(at + size, items)) for at in range(size, items, size)]
    try:
        kernel(0, size)
    finally:
        for other in others:
            other.result()
