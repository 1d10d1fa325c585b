"""Whatever a module's attribute holds, as a tree of plain values and the bytes of its tensors.

A tree is None, a number, text, or [kind, children, label]. Nothing in it can become code: an object
is only ever updated in place, and what is neither a container nor a tensor is just described.
"""

import ast
import enum
import itertools
import logging
import math
import random
import types
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...samples import Array
from . import device
from .memory import is_dense, mirrored, note_equal, note_written, raw, same_bytes
from .trees import Tree

LARGEST_CONTAINER, _DEEPEST = 10_000, 12
"""A larger or deeper container, such as a vocabulary, is taken never to change."""
GENERATORS = torch.Generator, random.Random, np.random.Generator, np.random.RandomState

_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "deque": deque, "set": set}
_DICTS = dict, OrderedDict, defaultdict, Counter
_ARRAYS = "tensor", "array"
PLAIN = type(None), bool, int, float, str
_NAMED = type, types.FunctionType, types.MethodType, types.BuiltinFunctionType, types.ModuleType
_SHOWN = enum.Enum, itertools.count, range, complex
CLOSED = *GENERATORS, logging.Logger, torch.optim.Optimizer, torch.utils.data.Dataset


@dataclass(eq=False, slots=True)
class Value:
    role: str
    """trainable, frozen, buffer or attribute."""
    tree: Tree
    arrays: Sequence[Array] = ()
    """Contiguous bytes, in the order of the tree. Until `kept`, they may be the tensors' own."""

    def kept(self) -> "Value":
        return replace(self, arrays=[array.copy() for array in self.arrays])

    def equals(self, other: "Value | None") -> bool:
        if other is self:
            return True
        if other is None or self.role != other.role or not _is_same_tree(self.tree, other.tree):
            return False
        for ours, theirs in zip(self.arrays, other.arrays, strict=False):
            if not same_bytes(ours, theirs):
                return False
            note_equal(ours, theirs)
        return True

    @property
    def size(self) -> int:
        return sum(map(len, self.arrays))

    @property
    def count(self) -> int:
        """How many numbers it holds."""
        return _count(self.tree)

    @property
    def shape(self) -> list[int]:
        """Of its numbers."""
        if not isinstance(self.tree, list):
            return [] if self.count else [0]
        return self.tree[2][1] if self.tree[0] in _ARRAYS else [self.count]

    @property
    def outline(self) -> Tree:
        """Equal for values that differ only in their numbers."""
        return _mapped(self.tree, lambda number: 0, lambda node: node)

    @property
    def unsendable(self) -> set[str]:
        """What the receiver must have already, as it cannot be built from the tree."""
        nodes = (node for node in _nodes(self.tree) if node[0] in ("other", "object"))
        return {str(label[0] if kind == "object" else label) for kind, _, label in nodes}

    @property
    def is_real(self) -> bool:
        kinds = (node[2][0] for node in _nodes(self.tree) if node[0] in _ARRAYS)
        return not any("complex" in kind for kind in kinds)

    def numbers(self) -> Array:
        parts, arrays = [np.zeros(0)], iter(self.arrays)
        _mapped(
            self.tree,
            lambda number: parts.append(np.array([number], dtype=np.float64)),
            lambda node: parts.append(as_tensor(node[2], next(arrays)).double().numpy().ravel()),
        )
        return np.concatenate(parts)

    def with_numbers(self, numbers: Array, keeps_whole: bool = True) -> "Value":
        """Each number is rounded to its type, unless a plain int may become a float."""
        arrays: list[Array] = []
        start = 0

        def take(count: int) -> Array:
            nonlocal start
            start += count
            return numbers[start - count : start]

        def plain(old: float) -> float:
            new = float(take(1)[0])
            if isinstance(old, float) or not (keeps_whole or new.is_integer()):
                return new
            return old if new == old else type(old)(round(new))

        def tensor(node: Tree) -> Tree:
            dtype, new = dtype_named(node[2][0]), torch.from_numpy(take(math.prod(node[2][1])))
            arrays.append(raw((new if dtype.is_floating_point else new.round()).to(dtype)))
            return node

        return Value(self.role, _mapped(self.tree, plain, tensor), arrays)


def _is_same_tree(left: Tree, right: Tree) -> bool:
    """1, 1.0 and True are equal in Python, as are 0.0 and −0.0, but code can tell them apart."""
    if left != right or type(left) is not type(right):
        return False
    is_tensor = isinstance(left, list) and left[0] in _ARRAYS
    return is_tensor or not isinstance(left, list | float) or repr(left) == repr(right)


def dtype_named(name: Any) -> torch.dtype:
    if not isinstance(dtype := vars(torch).get(name), torch.dtype):
        raise TypeError("not a dtype")
    return dtype


def label_of(tensor: Tensor) -> Tree:
    return [str(tensor.dtype).removeprefix("torch."), list(tensor.shape)]


def as_tensor(label: Tree, data: Array) -> Tensor:
    """Shares the memory of `data` where it can."""
    dtype, shape = dtype_named(label[0]), label[1]
    if not len(data):
        return torch.empty(shape, dtype=dtype)
    return torch.from_numpy(data if data.flags.writeable else data.copy()).view(dtype).view(shape)


def _nodes(tree: Tree) -> Iterator[Tree]:
    if isinstance(tree, list):
        yield tree
        for child in tree[1]:
            yield from _nodes(child)


def _count(tree: Tree) -> int:
    if not isinstance(tree, list):
        return int(isinstance(tree, int | float))
    return math.prod(tree[2][1]) if tree[0] in _ARRAYS else sum(map(_count, tree[1]))


def _mapped(tree: Tree, number: Callable[[float], Tree], tensor: Callable[[Tree], Tree]) -> Tree:
    if not isinstance(tree, list):
        return number(tree) if isinstance(tree, int | float) else tree
    if tree[0] in _ARRAYS:
        return tensor(tree)
    return [tree[0], [_mapped(child, number, tensor) for child in tree[1]], tree[2]]


class Capture:
    """One walk over some values. What it meets a second time is only named."""

    def __init__(self, seen: Iterable[object] = ()) -> None:
        self._seen = set(map(id, seen))
        self.generators: list[object] = []

    def __call__(self, role: str, value: Any) -> Value:
        if type(value) in PLAIN and value == value:
            return Value(role, value)
        if type(value) is tuple and all(type(item) is int for item in value):
            return Value(role, ["tuple", list(value), None])
        arrays: list[Array] = []
        if role != "attribute" and is_dense(value):
            return Value(role, self._tensor(value, arrays), arrays)
        return Value(role, self._tree(value, arrays, 0), arrays)

    def _tensor(self, tensor: Tensor, arrays: list[Array]) -> Tree:
        arrays.append(mirrored(tensor))
        return ["tensor", [], label_of(tensor)]

    def _tree(self, value: Any, arrays: list[Array], depth: int) -> Tree:
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            value = value.item()
        if type(value) in PLAIN:
            return value if value == value else ["nan", [], None]
        if id(value) in self._seen:
            return ["other", [], "a part of the module"]
        if is_dense(value):
            return self._tensor(value, arrays)
        if isinstance(value, np.ndarray) and hasattr(torch, value.dtype.name):
            arrays.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
            return ["array", [], [value.dtype.name, list(value.shape)]]
        if isinstance(value, GENERATORS):
            self.generators.append(value)
        kind, children, label = _parts(value)
        if len(children) > LARGEST_CONTAINER or depth > _DEEPEST:
            return ["other", [], f"a large {kind}"]
        if kind not in ("other", "tuple") and not _are_names(kind, children):
            self._seen.add(id(value))
        return [kind, [self._tree(child, arrays, depth + 1) for child in children], label]


def _are_names(kind: str, children: Sequence[object]) -> bool:
    """Many layers may share one list of names, and then each another, so it is told in full."""
    return kind == "list" and bool(children) and all(type(child) is str for child in children)


def _is_literal(key: object) -> bool:
    if isinstance(key, tuple):
        return all(map(_is_literal, key))
    return type(key) in PLAIN and (not isinstance(key, float) or math.isfinite(key))


def _parts(value: Any) -> tuple[str, Sequence[Any], Tree]:
    if type(value) in _DICTS and len(value) > LARGEST_CONTAINER:
        return "dict", value, None
    if type(value) in _DICTS and all(map(_is_literal, value)):
        return "dict", list(value.values()), list(map(repr, value))
    if type(value) is set and all(map(_is_literal, value)):
        return "set", sorted(value, key=repr), None
    if isinstance(value, list | tuple | deque):
        return next(k for k, kind in _SEQUENCES.items() if isinstance(value, kind)), value, None
    if isinstance(value, torch.dtype):
        return "dtype", (), str(value).removeprefix("torch.")
    if isinstance(value, torch.device):
        # Each process has its own.
        return "other", (), repr(device.CPU)
    if isinstance(value, _SHOWN):
        return "other", (), repr(value)
    if isinstance(value, _NAMED):
        return "other", (), getattr(value, "__qualname__", value.__name__)
    if isinstance(value, dict | set):
        return "other", (), f"{type(value).__name__} of {len(value)}"
    if isinstance(value, (Tensor, *CLOSED)) or type(getattr(value, "__dict__", 0)) is not dict:
        return "other", (), type(value).__name__
    return "object", list(vars(value).values()), [type(value).__name__, *vars(value)]


def imposed(existing: Any, value: Value, home: torch.device) -> Any:
    """`existing` made to hold `value`, or a new object where that cannot be done in place.

    A tensor that replaces none is put on the device `home`.
    """
    if value.role != "attribute" and is_dense(existing) and fits(existing, value.tree):
        existing.detach().copy_(as_tensor(value.tree[2], value.arrays[0]))
        note_written(existing, value.arrays[0])
        return existing
    return _imposed(existing, value.tree, iter(value.arrays), home)


def fits(tensor: Tensor, tree: Tree) -> bool:
    return bool(tree == ["tensor", [], label_of(tensor)])


def _imposed(existing: Any, tree: Tree, arrays: Iterator[Array], home: torch.device) -> Any:
    if not isinstance(tree, list):
        is_numpy = isinstance(existing, np.generic) and type(existing.item()) is type(tree)
        return type(existing)(tree) if is_numpy else tree
    kind, children, label = tree
    if kind == "dtype":
        return dtype_named(label)
    if kind in ("nan", "other"):
        return math.nan if kind == "nan" else existing
    if kind in _ARRAYS:
        data = next(arrays)
        if Value("attribute", tree, [data]).equals(Capture()("attribute", existing)):
            return existing
        # A new one, as the old may be another name for a parameter.
        new = as_tensor(label, data).clone()
        if kind == "array":
            return new.numpy()
        return new.to(existing.device if isinstance(existing, Tensor) else home)
    if kind in ("dict", "object"):
        keys = list(map(ast.literal_eval, label)) if kind == "dict" else label[1:]
        is_same = type(existing) in _DICTS if kind == "dict" else _parts(existing)[0] == kind
        target = (existing if kind == "dict" else vars(existing)) if is_same else {}
        items = [
            _imposed(target.get(k), c, arrays, home) for k, c in zip(keys, children, strict=True)
        ]
        target.clear()
        for key, item in zip(keys, items, strict=True):
            target[key] = item
        return target if kind == "dict" else existing
    is_same = isinstance(existing, _SEQUENCES[kind]) and not _are_names(kind, children)
    old = list(existing) if is_same and kind != "set" else []
    padded = itertools.chain(old, itertools.repeat(None))
    items = [
        _imposed(was, child, arrays, home) for child, was in zip(children, padded, strict=False)
    ]
    if not is_same:
        return _SEQUENCES[kind](items)
    if kind == "tuple":
        return existing._make(items) if hasattr(existing, "_make") else type(existing)(items)
    existing.clear()
    (existing.update if kind == "set" else existing.extend)(items)
    return existing
