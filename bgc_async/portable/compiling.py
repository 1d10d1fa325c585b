"""Compiling with numba. Never with fast-math, so every operation keeps its one IEEE result."""

import atexit
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import intrinsic


class _Cache(FunctionCache):  # type: ignore[misc]
    """A kernel that first runs in a sandbox cannot be saved from there, but can be on exit."""

    def save_overload(self, signature: Any, kernel: Any) -> None:
        if not self._try_saving(signature, kernel):
            atexit.register(self._try_saving, signature, kernel)

    def _try_saving(self, signature: Any, kernel: Any) -> bool:
        try:
            super().save_overload(signature, kernel)
        except OSError:
            return False
        return True


def compiled(function: Callable[..., Any]) -> Any:
    """Cached beside the package, in the user's cache or in NUMBA_CACHE_DIR, if one is writable."""
    kernel = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):
        kernel._cache = _Cache(function)
    return kernel


def pointer_to(element: Any) -> Any:
    """A compiled function from an address to a pointer, for buffers that stay where they are."""

    def at(_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return numba.types.CPointer(element)(address), generate

    return intrinsic(at)
