"""Taking the tensors out of what a call returns, and putting others in their place."""

import copy
import enum
import hashlib
import types
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ....errors import BgcError
from ..memory import is_dense

_DEEPEST = 12
_SHOWN = type(None), bool, str, bytes, enum.Enum, torch.dtype, torch.device, torch.Size
_NAMED = type, types.FunctionType, types.BuiltinFunctionType
_BUILT_IN = dict, OrderedDict, defaultdict, list, deque


class UnfitError(BgcError):
    """The call cannot be computed in this way. The text completes "because it ..."."""


@dataclass(frozen=True)
class _Hole:
    index: int
    is_number: bool


@dataclass(frozen=True)
class _Branch:
    """A container or an object, taken apart. No constructor runs, as it might check or compute."""

    kind: Any
    blank: Any
    """An empty one, if it is built in."""
    items: dict[Any, object]
    attributes: dict[str, object]


@dataclass(frozen=True)
class Skeleton:
    """A result without its tensors and numbers."""

    tree: object
    paths: list[str]
    """Where each was, in order."""
    digest: str
    """Equal on every machine for results of one structure."""

    def filled(self, tensors: Sequence[Tensor]) -> Any:
        return _filled(self.tree, tensors)


def dissect(result: object) -> tuple[Skeleton, list[Tensor]]:
    """A tensor that appears twice is taken once. A plain number becomes a tensor."""
    tensors: list[Tensor] = []
    paths: list[str] = []
    lines: list[str] = []
    places: dict[int, int] = {}

    def take(path: str, value: Any) -> Any:
        is_number = type(value) in (int, float)
        if not (is_number or isinstance(value, Tensor)):
            lines.append(f"{path}={value.__qualname__ if isinstance(value, _NAMED) else value!r}")
            return value
        if not (is_number or is_dense(value)):
            raise UnfitError("returns a tensor that is not a plain, dense one")
        index = len(tensors) if is_number else places.setdefault(id(value), len(tensors))
        if index == len(tensors):
            dtype = torch.int64 if type(value) is int else torch.float64
            tensors.append(torch.tensor(value, dtype=dtype) if is_number else value)
            paths.append(path)
        lines.append(f"{path}#{index},{is_number}")
        return _Hole(index, is_number)

    tree = _taken_apart(
        result, take, lambda path, value: lines.append(f"{path}:{type(value).__name__}")
    )
    return Skeleton(tree, paths, short_digest(lines)), tensors


def short_digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _taken_apart(
    value: Any,
    leaf: Callable[[str, Any], Any],
    enter: Callable[[str, Any], None],
    path: str = "",
    depth: int = 0,
) -> Any:
    kind: Any = type(value)
    if kind in (int, float) or isinstance(value, (Tensor, *_SHOWN, *_NAMED)):
        return leaf(path, value)
    has_contents = isinstance(value, dict | list | tuple | deque) or hasattr(value, "__dict__")
    if not has_contents or isinstance(value, nn.Module | types.MethodType) or depth > _DEEPEST:
        raise UnfitError(f"returns a {kind.__name__}, which cannot be sent")
    enter(path, value)

    def child(key: object, item: object) -> Any:
        return _taken_apart(item, leaf, enter, f"{path}/{key}", depth + 1)

    items: Iterable[tuple[Any, Any]] = value.items() if isinstance(value, dict) else ()
    if isinstance(value, tuple | list | deque):
        items = enumerate(value)
    if (blank := copy.copy(value) if kind in _BUILT_IN else None) is not None:
        blank.clear()
    attributes = {} if isinstance(value, tuple) else getattr(value, "__dict__", {})
    return _Branch(
        kind,
        blank,
        {key: child(key, item) for key, item in items},
        {name: child(name, item) for name, item in attributes.items()},
    )


def _filled(tree: Any, tensors: Sequence[Tensor]) -> Any:
    if isinstance(tree, _Hole):
        return tensors[tree.index].item() if tree.is_number else tensors[tree.index]
    if not isinstance(tree, _Branch):
        return tree
    kind, items = tree.kind, {key: _filled(item, tensors) for key, item in tree.items.items()}
    if issubclass(kind, tuple):
        return getattr(kind, "_make", kind)(list(items.values()))
    new = kind.__new__(kind) if tree.blank is None else copy.copy(tree.blank)
    if isinstance(new, dict):
        for key, item in items.items():
            new[key] = item
    elif items:
        new.extend(items.values())
    for name, item in tree.attributes.items():
        vars(new)[name] = _filled(item, tensors)
    return new
