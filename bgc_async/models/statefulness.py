"""Noticing that a gradient function has kept something from an earlier call.

It looks at all that the function's object and the modules of the user's own files hold: attributes,
globals, closures, default arguments and classes. It cannot see state inside a library.
"""

import inspect
import pickle
import secrets
from collections.abc import Collection
from contextlib import suppress
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

from blake3 import blake3


class _Describer(pickle.Pickler):
    """Writes the user's code by what it holds, and other code by identity. Nothing loads this."""

    own: Collection[str] = ()

    def reducer_override(self, value: Any) -> Any:
        if value is object:
            return NotImplemented
        if isinstance(value, ModuleType | type | FunctionType):
            return object, (), self._held_by(value)
        if inspect.isgenerator(value):
            return object, (), inspect.getgeneratorlocals(value)
        try:
            return object, (), _without_iterators(value.__reduce_ex__(4))
        except Exception:
            return object, (), [repr(value), getattr(value, "__dict__", None)]

    def _held_by(self, code: Any) -> object:
        if (code.__name__ if isinstance(code, ModuleType) else code.__module__) not in self.own:
            return id(code)
        held = [{name: value for name, value in vars(code).items() if name[:2] != "__"}]
        cells: list[object] = []
        for cell in getattr(code, "__closure__", None) or ():
            with suppress(ValueError):
                cells.append(cell.cell_contents)
        return (
            held,
            cells,
            getattr(code, "__defaults__", None),
            getattr(code, "__kwdefaults__", None),
        )


def _without_iterators(reduced: str | tuple[object, ...]) -> object:
    """The items of a list or a mapping come as the last two parts."""
    if isinstance(reduced, str):
        return reduced
    return reduced[:3], [list(items or ()) for items in reduced[3:5]]  # type: ignore[call-overload]


def state_digest(function: object, modules: Collection[ModuleType]) -> bytes:
    digest = blake3()
    describer = _Describer(SimpleNamespace(write=digest.update), 4)
    describer.own = {module.__name__ for module in modules}
    try:
        describer.dump((function, list(modules)))
    except RecursionError:
        # What cannot be described counts as changed.
        return secrets.token_bytes()
    return digest.digest()
