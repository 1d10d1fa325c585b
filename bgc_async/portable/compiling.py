"""Compiling with numba. Never with fast-math, so every operation keeps its one IEEE result."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic


def compiled(function: Callable[..., Any]) -> Any:
    """Cached beside the package, in the user's cache or in NUMBA_CACHE_DIR, if one is writable."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def pointer_to(element: Any) -> Any:
    """A compiled function from an address to a pointer, for buffers that stay where they are."""

    def at(_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return numba.types.CPointer(element)(address), generate

    return intrinsic(at)
