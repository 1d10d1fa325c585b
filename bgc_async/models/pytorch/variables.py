"""A digest of the variables that a model's code names, which is the same in every process.

A script's arguments can reach a forward pass through a global or a closure, where no main node
sends them. A verifier who gave other arguments would then compute other bits, and call an honest
worker a liar. So a worker signs for those variables. Of an object such as `args`, only the
attributes that the code names count, so a learning rate or an output folder may differ.
"""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn

from ...digests import vector_digest
from ...host.parcels import global_names, is_users
from ..definitions import TorchModel
from .memory import is_dense, raw
from .replica import BOOKKEEPING, hooks_of
from .values import CLOSED, PLAIN

_DEEPEST = 12


def digest(model: TorchModel) -> str:
    walk, names = _Walk(), -1
    # A name that is found late may count for an object that was met early.
    while names < len(walk.names):
        names, walk.seen = len(walk.names), {id(one): one for one in model.module.modules()}
        found = [walk.of(model.loss, 0), *map(walk.of_part, model.module.modules())]
    return hashlib.sha256(repr(found).encode()).hexdigest()[:16]


def _texts(code: CodeType) -> list[str]:
    """They may be keys, or arguments of `getattr`."""
    inner = (_texts(one) for one in code.co_consts if isinstance(one, CodeType))
    return [one for one in code.co_consts if type(one) is str] + [t for i in inner for t in i]


def _is_users(value: Any) -> bool:
    return is_users(
        getattr(value.func if isinstance(value, partial) else value, "__module__", None)
    )


class _Walk:
    def __init__(self) -> None:
        self.names = {"forward", "__call__"}
        self.seen: dict[int, object] = {}

    def of_part(self, part: nn.Module) -> object:
        """Its other attributes travel with each call."""
        own = [v for k, v in vars(part).items() if k not in BOOKKEEPING and callable(v)]
        code = [one for one in (*own, *hooks_of(part)) if _is_users(one)]
        return [self.of(one, 0) for one in (type(part), *code)]

    def of(self, value: Any, depth: int) -> object:
        if type(value) in PLAIN or isinstance(value, torch.dtype | np.generic):
            return str(value)
        if id(value) in self.seen or depth > _DEEPEST or isinstance(value, (nn.Parameter, *CLOSED)):
            return None
        self.seen[id(value)] = value
        if is_dense(value) or (isinstance(value, np.ndarray) and not value.dtype.hasobject):
            return vector_digest(value if isinstance(value, np.ndarray) else raw(value))
        return [self.of(one, depth + 1) for one in self._inside(value)]

    def _inside(self, value: Any) -> Sequence[object]:
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, MethodType | staticmethod | classmethod):
            return [value.__func__, getattr(value, "__self__", None)]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, partial):
            return [value.func, value.args, sorted(value.keywords.items())]
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(str(one) for one in value if type(one) in PLAIN)
        if isinstance(value, Mapping):
            return self._named(value) or list(value.values())
        if isinstance(value, ModuleType):
            return self._named(vars(value)) if is_users(value.__name__) else [value.__name__]
        if isinstance(value, type):
            own = (vars(base) for base in value.__mro__ if is_users(base.__module__))
            return [value.__name__, getattr(value, "forward", None), *map(self._named, own)]
        name = getattr(value, "__name__", None) if callable(value) else None
        return [name, type(value), *self._named(getattr(value, "__dict__", {}))]

    def _named(self, members: Mapping[Any, object]) -> list[object]:
        return [members[name] for name in sorted(self.names) if name in members]

    def _of_function(self, function: FunctionType) -> list[object]:
        scope, code = function.__globals__, function.__code__
        if not is_users(scope.get("__name__")):
            return [function.__module__, function.__qualname__, vars(function).get("__wrapped__")]
        names = sorted(set(global_names(code)))
        self.names.update(names, _texts(code))
        found = [code.co_firstlineno, function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                found.append(cell.cell_contents)
        return [*found, *(scope[name] for name in names if name in scope)]
