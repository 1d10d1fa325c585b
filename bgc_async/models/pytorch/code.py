"""Digests of what a call depends on but workers cannot be sent: code, and the variables it names.

Workers have their own copy of all that, so they would go on with the old one. A digest holds
within one process. Of a library's functions, it covers the plain values and the functions that they
name. It cannot see the clock, files, or state inside compiled code.
"""

import inspect
import os
import pickle
import secrets
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import groupby
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from blake3 import blake3
from torch import Tensor, nn

from ...host.parcels import global_names, is_users
from .device import home_of
from .hardware import kernels
from .memory import is_dense, mirrored
from .reading import LOSS, Reader, held, module_at
from .replica import BOOKKEEPING, CHILDREN, HOOKS, hooks_of
from .values import GENERATORS, PLAIN, Value
from .watching import can_hold

Digests = dict[str, bytes]

_CLOSED = torch.utils.data.Dataset, torch.utils.data.DataLoader
_MOST_OBJECTS, _MOST_BYTES = 200_000, 1 << 24
"""Beyond the first, something counts as changed. Beyond the second, an array is sampled."""
_IDEMPOTENT_HOOKS = {"make_inputs_require_grads"}
"""transformers adds this once more whenever activation checkpointing is turned on."""


def _sample(data: Any) -> bytes:
    return blake3(np.ascontiguousarray(data[:: 2 * (len(data) // _MOST_BYTES) + 1]).data).digest()


class _Describer(pickle.Pickler):
    """Nothing ever loads what it writes."""

    names: Mapping[int, str]
    count = 0

    def reducer_override(self, value: Any) -> Any:
        if value is object:
            return NotImplemented
        self.count += 1
        if self.count > _MOST_OBJECTS:
            raise RecursionError
        return object, (), [self._held_by(value)]

    def _held_by(self, value: Any) -> object:
        if id(value) in self.names:
            return self.names[id(value)]
        if isinstance(value, FunctionType):
            return _of_function(value)
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, staticmethod | classmethod | property):
            return getattr(value, "fget", None) or value.__func__  # type: ignore[union-attr]
        if isinstance(value, type):
            own = (vars(base) for base in value.__mro__ if is_users(base.__module__))
            return id(value), [{k: v for k, v in one.items() if _is_member(k)} for one in own]
        if is_dense(value):
            return list(value.shape), _sample(mirrored(value))
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return value.shape, _sample(value.ravel().view(np.uint8))
        if inspect.isgenerator(value):
            return inspect.getgeneratorstate(value), inspect.getgeneratorlocals(value)
        if isinstance(value, Tensor):
            return id(value), None if nn.parameter.is_lazy(value) else value._version
        if isinstance(value, (ModuleType, *_CLOSED)):
            return id(value)
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:
            return type(value), getattr(value, "__dict__", None)
        return (
            reduced
            if isinstance(reduced, str)
            else [type(value), reduced[1:3], [list(items or ()) for items in reduced[3:5]]]
        )


def _is_member(name: str) -> bool:
    return name[:2] != "__" or name == "__call__"


def _of_function(function: FunctionType) -> object:
    scope, names = function.__globals__, list(global_names(function.__code__))
    cells = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            cells.append(cell.cell_contents)
    # The class that `super()` needs counts only by the members that are read.
    if "__class__" in function.__code__.co_freevars:
        cells = [cell for cell in cells if not isinstance(cell, type)]
    named = [scope[name] for name in names if name in scope]
    if is_users(scope.get("__name__", "__main__")):
        # A module may be imported within the function, or be reached through another.
        modules = [*named, *map(sys.modules.get, names)]
        for one in modules:
            if isinstance(one, ModuleType) and is_users(one.__name__):
                inside = [vars(one)[name] for name in names if name in vars(one)]
                modules += [it for it in inside if not any(it is other for other in modules)]
                named += inside
        named += [function.__defaults__, function.__kwdefaults__]
        named += [dict(os.environ)] if {"environ", "getenv"}.intersection(names) else []
    else:
        named = [one for one in named if type(one) in PLAIN]
        cells = [
            one for one in cells if isinstance(one, (FunctionType, MethodType, partial, *PLAIN))
        ]
    return id(function.__code__), cells, named


class Code:
    """Of one module tree as it is now."""

    def __init__(self, root: nn.Module, loss: object, reader: Reader) -> None:
        self._root, self._loss, self._reader = root, loss, reader
        self._members: dict[tuple[type, str], bytes] = {}

    def of(self, values: Mapping[str, Value]) -> Digests:
        digests = {name: self._digest_of(name, value) for name, value in values.items()}
        # Those of a device travel with each call.
        settings = kernels() if home_of(self._root).type == "cpu" else ""
        return digests | {"PyTorch's settings": settings.encode()}

    def of_everything(self, path: str = "") -> Digests:
        """All that any call might read of a module and its parts."""
        names = [
            f"{prefix}.{field}" if prefix else field
            for prefix, part in module_at(self._root, path).named_modules(prefix=path)
            for field in _fields(part)
        ]
        return self.of(self._reader.values([LOSS, *names]))

    def changed(self, now: Digests, before: Digests) -> list[str]:
        """What is inside a plain object is first seen when a call reads it, and added then."""
        for name in now.keys() - before.keys():
            is_module = isinstance(self._reader.locate(name)[0], nn.Module)
            before[name] = b"" if is_module else now[name]
        return [name for name in now if now[name] != before[name]]

    def _digest_of(self, name: str, value: Value) -> bytes:
        if name == LOSS:
            return self._digest(self._loss)
        holder, field = self._reader.locate(name)
        if holder is None:
            return b""
        if field == HOOKS:
            runs = groupby(hooks_of(holder), lambda hook: getattr(hook, "__name__", None))
            hooks = [list(run)[: 1 if key in _IDEMPOTENT_HOOKS else None] for key, run in runs]
            return self._digest(hooks) if hooks else b""
        if field == CHILDREN:
            shapes = {k: _shape(p) for k, p in holder._parameters.items() if p is not None}
            parts = [id(type(holder)), [id(part) for _, part in holder._modules.items()], shapes]
            return repr(parts).encode() + self._member(type(holder), "__call__")
        role, found = held(holder, field)
        if role == "absent":
            return self._member(type(holder), field)
        if isinstance(found, GENERATORS):
            return b"seeded for each unit"
        if id(found) not in self._reader.names and can_hold(type(found)):
            return repr(id(type(found))).encode() + self._member(type(found), "__call__")
        return self._digest(found) if value.role != "part" and value.unsendable else b""

    def _member(self, kind: type, field: str) -> bytes:
        if (kind, field) not in self._members:
            found = _members_behind(kind, field)
            self._members[kind, field] = self._digest(found) if found else b""
        return self._members[kind, field]

    def _digest(self, value: object) -> bytes:
        digest = blake3()
        describer = _Describer(SimpleNamespace(write=digest.update), 4)
        describer.names = self._reader.names
        try:
            describer.dump(value)
        except RecursionError:
            return secrets.token_bytes()
        return digest.digest()


def _members_behind(kind: type, field: str) -> list[object]:
    """With those that the user's methods may reach unwatched, through `super()` or the class."""
    found, fields = [], [field]
    for name in fields:
        for base in _own_bases(kind):
            if name in vars(base):
                found.append(member := vars(base)[name])
                function = getattr(member, "fget", None) or getattr(member, "__func__", member)
                if isinstance(function, FunctionType) and is_users(base.__module__):
                    named = dict.fromkeys(global_names(inspect.unwrap(function).__code__))
                    fields += [one for one in named if one not in fields and _is_member(one)]
    return found


def _own_bases(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if base not in nn.Module.__mro__]


def _fields(part: nn.Module) -> set[str]:
    members = (name for base in _own_bases(type(part)) for name in vars(base) if name[:2] != "__")
    tensors = *part._parameters.keys(), *part._buffers.keys()
    return {CHILDREN, HOOKS, *vars(part), *tensors, *members} - BOOKKEEPING


def _shape(parameter: Tensor) -> object:
    return None if nn.parameter.is_lazy(parameter) else (parameter.dtype, parameter.shape)
