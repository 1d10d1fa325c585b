"""Noting which attributes a call reads and assigns.

An attribute belongs to a *holder*: a module of the tree, or a plain object that the call reaches
through attributes, such as a config. For the length of a call, the holders' classes report to the
watcher.
"""

import enum
import sys
import types
from collections import OrderedDict
from collections.abc import Collection
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from .replica import BOOKKEEPING, CHILDREN, HOOKS
from .values import CLOSED

Key = tuple[int, str]
"""A holder and one of its attributes."""

_NO_HOLDERS = (
    *(Tensor, dict, list, tuple, set, type, enum.Enum, partial),
    *(types.FunctionType, types.MethodType, types.ModuleType, *CLOSED),
)
_COMMON = {dict, OrderedDict, types.MethodType, type(None), bool, int, float, str}
_UNTELLING = {*BOOKKEEPING, "_call_impl", "__class__"}
_UNTELLING -= {"_compiled_call_impl", "_modules", "_parameters", "_buffers"}
_IMMUTABLE_CLASS = 1 << 8


class UnsentError(BaseException):
    """A call read an attribute that it was not given. No `except Exception` may hide that."""


class _Namespace:
    """Shares the attributes of a SimpleNamespace, whose own class cannot report."""


def can_hold(kind: type) -> bool:
    is_open = kind is types.SimpleNamespace or not kind.__flags__ & _IMMUTABLE_CLASS
    return is_open and bool(kind.__dictoffset__) and not issubclass(kind, _NO_HOLDERS)


def key_of(holder: object, field: str) -> Key:
    return id(object.__getattribute__(holder, "__dict__")), field


class Watcher:
    def __init__(self, root: nn.Module, allowed: Collection[Key] | None = None) -> None:
        """With `allowed`, reading anything else raises UnsentError."""
        self._allowed, self._root = allowed, root
        self.read: dict[Key, str] = {}
        self.assigned: dict[Key, str] = {}
        """Both give the attribute's name, as a path from the root."""
        self._holders: dict[int, tuple[object, str]] = {}
        self._originals: dict[type, dict[str, Any]] = {}

    def __enter__(self) -> Self:
        for path, part in list(self._root.named_modules()):
            self._watch(part, f"{path}." if path else "")
        return self

    def __exit__(self, *failure: object) -> None:
        for kind, originals in self._originals.items():
            for name, original in originals.items():
                if original is None:
                    delattr(kind, name)
                else:
                    setattr(kind, name, original)
        self._originals, self._holders = {}, {}

    def _watch(self, holder: object, prefix: str) -> None:
        self._holders[id(holder)] = holder, prefix
        bases = type(holder).__mro__[:-1]
        if bases[0] not in self._originals:
            # A class may translate names before it looks them up, as transformers' configs do.
            translates = any("__getattribute__" in vars(base) for base in bases)
            for kind in (bases[0], bases[-1]) if translates else bases[:1]:
                if kind not in self._originals and not kind.__flags__ & _IMMUTABLE_CLASS:
                    self._patch(kind)

    def _patch(self, kind: Any) -> None:
        originals = {name: vars(kind).get(name) for name in ("__getattribute__", "__setattr__")}
        self._originals[kind], holders, seen = originals, self._holders, set[Key]()
        getters: dict[type, Any] = {}

        def inherited(actual: type, name: str) -> Any:
            further = actual.__mro__[actual.__mro__.index(kind) + 1 :]
            return originals[name] or next(vars(one)[name] for one in further if name in vars(one))

        def get(holder: Any, field: str) -> Any:
            if (getter := getters.get(actual := type(holder))) is None:
                getter = getters[actual] = inherited(actual, "__getattribute__")
            if field in _UNTELLING or (key := id(holder)) not in holders:
                return getter(holder, field)
            if (key, field) not in seen:
                self._reading(holder, field)
                if field != "__dict__":
                    seen.add((key, field))
            value = getter(holder, field)
            return value if type(value) in _COMMON else self._reached(holder, field, value)

        def assign(holder: Any, field: str, value: object) -> None:
            inherited(type(holder), "__setattr__")(holder, field, value)
            if id(holder) in holders:
                self.assigned[key_of(holder, field)] = holders[id(holder)][1] + field

        kind.__getattribute__, kind.__setattr__ = get, assign

    def _reading(self, holder: Any, field: str) -> None:
        own = object.__getattribute__(holder, "__dict__")
        is_called = field == "_compiled_call_impl"
        if is_called or (field == "_modules" and field in own):
            self._note(holder, CHILDREN)
        if is_called:
            self._note(holder, HOOKS)
        if "_c" in own and issubclass(type(holder), torch.jit.ScriptModule):
            if is_called:
                self._reading_script(holder)
        elif field in ("_parameters", "_buffers") and field in own:
            for name in own[field]:
                self._note(holder, name)
        elif field == "__dict__":
            # Module's own methods look there for one name, which is noted as well.
            if sys._getframe(2).f_globals.get("__name__") != nn.Module.__module__:
                for name in own.keys() - BOOKKEEPING:
                    self._note(holder, name)
        elif field not in BOOKKEEPING and field[:2] != "__" and field != "_call_impl":
            self._note(holder, field)

    def _reading_script(self, script: nn.Module) -> None:
        """TorchScript reads its tensors unseen."""
        for part in script.modules():
            for field in ("training", *part._parameters.keys(), *part._buffers.keys()):
                self._note(part, field)

    def _note(self, holder: object, field: str) -> None:
        key = key_of(holder, field)
        if key not in self.read and key not in self.assigned:
            name = self._holders[id(holder)][1] + field
            if self._allowed is not None and key not in self._allowed:
                raise UnsentError(name)
            self.read[key] = name

    def _reached(self, holder: object, field: str, value: Any) -> Any:
        if id(value) in self._holders or not can_hold(type(value)) or field in BOOKKEEPING:
            return value
        if object.__getattribute__(holder, "__dict__").get(field) is not value:
            return value
        if type(value) is types.SimpleNamespace:
            attributes, value = vars(value), _Namespace()
            value.__dict__ = attributes
        self._watch(value, f"{self._holders[id(holder)][1]}{field}.")
        return value
