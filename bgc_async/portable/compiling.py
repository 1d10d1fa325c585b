"""Compiling with numba. Never with fast-math, so every operation keeps its one IEEE result."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import intrinsic


@cache
def _sources(folder: Path) -> str:
    """A kernel may inline anything in its folder or in this file. numba looks at its file alone."""
    files = [*sorted(folder.glob("*.py")), Path(__file__)]
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Whatever is damaged, or was written for another key by a racing process, is a miss."""

    def _load_index(self) -> Any:
        with suppress(Exception):
            return super()._load_index()
        return {}

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps((key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            digest, content = super().load(key)
            if hashlib.sha256(content).digest() == digest:
                saved_for, data = serialize.loads(content)
                return data if saved_for == key else None
        return None


class _Cache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _sources(Path(function.__code__.co_filename).parent)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, kernel: Any) -> None:
        """A kernel that first runs in a sandbox cannot be saved."""
        with suppress(OSError):
            super().save_overload(signature, kernel)


def compiled(function: Callable[..., Any]) -> Any:
    """Cached beside the package, in the user's cache or in NUMBA_CACHE_DIR, if one is writable."""
    kernel = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):
        kernel._cache = _Cache(function)
    return kernel


def pointer_to(element: Any) -> Any:
    """A compiled function from an address to a pointer, for buffers that stay where they are."""

    def at(_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return numba.types.CPointer(element)(address), generate

    return intrinsic(at)
