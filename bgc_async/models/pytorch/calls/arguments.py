"""A call's arguments: their form, their rows, and their bytes in a unit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....errors import InputError
from ....samples import Array
from ...packing import pack, unpack
from ...results import Arrays
from .. import device
from ..batches import TARGET_KEYS
from ..memory import is_dense, raw
from ..trees import Tree, flatten, rebuild
from ..values import PLAIN, as_tensor, label_of
from .later import Later
from .structure import UnfitError, short_digest

Axes = tuple[int | None, ...]
"""For each tensor, the axis along which it has rows, or None if all rows share it."""


@dataclass(frozen=True, eq=False)
class Arguments:
    tree: Tree
    tensors: Sequence[Tensor]
    arrays: Sequence[Array] = ()
    """NumPy's, which are never cut."""
    on_host: Collection[int] = ()
    """The tensors that are on the CPU although the module is not, such as lengths."""

    @classmethod
    def of(cls, args: Sequence[object], kwargs: Mapping[str, object]) -> "Arguments":
        places: dict[int, int] = {}
        tensors: list[Tensor] = []

        def place(tensor: Tensor) -> Tree:
            if not is_dense(Later.read(tensor)):
                raise UnfitError("takes a tensor that is not a plain, dense one")
            if places.setdefault(id(tensor), len(tensors)) == len(tensors):
                tensors.append(tensor)
            return {"input": places[id(tensor)]}

        arrays: Arrays = {}
        try:
            tree = flatten([args, kwargs], arrays, "it", place)
        except InputError:
            raise UnfitError("takes an object that cannot be sent") from None
        return cls(tree, tensors, list(arrays.values()))

    @classmethod
    def exactly(cls, args: Sequence[object], kwargs: Mapping[str, object]) -> "Arguments":
        """`of`, unless a container would arrive as another class, which the module might tell."""
        _check_classes([args, kwargs])
        return cls.of(args, kwargs)

    def beside(self, home: torch.device) -> "Arguments":
        """As they are given to a module on that device."""
        on_host = [at for at, one in enumerate(self.tensors) if one.is_cpu and home.type != "cpu"]
        return replace(self, on_host=on_host)

    def on(self, home: torch.device) -> "Arguments":
        """Each tensor is a new leaf in fresh memory, whose alignment may choose a kernel."""
        moved = [
            one.detach()
            .to(
                "cpu" if at in self.on_host else home,
                memory_format=torch.contiguous_format,
                copy=True,
            )
            .requires_grad_(one.requires_grad)
            for at, one in enumerate(self.tensors)
        ]
        return replace(self, tensors=moved)

    def build(self) -> Any:
        """The positional arguments and the keywords."""
        arrays = {str(number): array for number, array in enumerate(self.arrays)}
        return rebuild(self.tree, arrays, self.tensors)

    @cached_property
    def form(self) -> str:
        """Equal for calls that differ only in sizes and in numbers other than zero."""
        kinds = [(str(one.dtype), one.ndim, one.requires_grad) for one in self.tensors]
        return short_digest([_form(self.tree), kinds, *self.on_host])

    @cached_property
    def cuts(self) -> list[Axes]:
        """The ways in which it may have rows, the likeliest first."""
        first = next((one for one in self.tensors if one.ndim), None)
        found: list[Axes] = []
        for order in [] if first is None else [(0,), (0, 1), (1, 0)]:
            if first is not None and order[0] < first.ndim:
                rows = first.shape[order[0]]
                found.append(tuple(_axis(one, order, rows) for one in self.tensors))
        return list(dict.fromkeys(found))

    def rows(self, axes: Axes) -> int:
        return next(iter(self._with_rows(axes))).shape[0]

    def _with_rows(self, axes: Axes) -> list[Tensor]:
        pairs = zip(self.tensors, axes, strict=True)
        return [one.detach().movedim(axis, 0) for one, axis in pairs if axis is not None]

    def odd_rows(self, axes: Axes) -> list[int]:
        """For each tensor, a row that differs from its first, or 0 if none does."""
        differing = ((one != one[:1])[..., None].flatten(1).any(1) for one in self._with_rows(axes))
        return [int(one.byte().argmax()) for one in differing]

    def take(self, axes: Axes, rows: Sequence[int]) -> "Arguments":
        """Some rows. Each tensor is a new leaf on the CPU."""

        def part(tensor: Tensor, axis: int | None) -> Tensor:
            whole = tensor.detach().cpu()
            taken = whole.clone() if axis is None else whole.index_select(axis, torch.tensor(rows))
            return taken.contiguous().requires_grad_(tensor.requires_grad)

        return replace(self, tensors=list(map(part, self.tensors, axes)))

    def split(self, axes: Axes, sizes: list[int]) -> list["Arguments"]:
        """Into runs of rows. Their tensors are views, so autograd joins their gradients."""
        columns = [
            [one] * len(sizes) if axis is None else torch.split(one, sizes, axis)
            for one, axis in zip(self.tensors, axes, strict=True)
        ]
        return [replace(self, tensors=tensors) for tensors in zip(*columns, strict=True)]

    def joined(self, other: "Arguments", axes: Axes) -> "Arguments":
        triples = zip(self.tensors, other.copied().tensors, axes, strict=True)
        tensors = [
            one if axis is None else torch.cat([one, more], axis) for one, more, axis in triples
        ]
        return replace(self, tensors=tensors)

    @property
    def size(self) -> int:
        return max(1, sum(one.numel() for one in self.tensors))

    def copied(self) -> "Arguments":
        return self.on(torch.device("cpu"))

    def pack(self, axes: Axes = ()) -> Array:
        """With `axes`, a probe can take one row. An attack may edit `features` and `targets`."""
        labels = [[*label_of(one), one.requires_grad] for one in self.tensors]
        arrays = [*map(_array, self.tensors), *self.arrays] or [np.zeros(0)]
        keywords = dict(self.tree["list"][1]["dict"])
        named = (keywords.get(key) for key in TARGET_KEYS)
        inputs = [one["input"] for one in named if isinstance(one, dict) and "input" in one]
        header = {"tree": self.tree, "tensors": labels, "axes": axes}
        header |= {"on_host": self.on_host} if self.on_host else {}
        return pack(header | {"features": 0, "targets": [*inputs, len(arrays) - 1][0]}, arrays)

    @classmethod
    def unpack(cls, packed: Array) -> "Arguments":
        header, arrays = unpack(packed)
        tensors = [
            as_tensor(label, array.reshape(-1).view(np.uint8)).requires_grad_(label[2])
            for label, array in zip(header["tensors"], arrays, strict=False)
        ]
        parts = header["tree"], tensors, arrays[len(tensors) :], header.get("on_host", ())
        return cls(*parts).on(device.current())


def _check_classes(value: Any) -> None:
    if type(value) in (list, tuple, dict):
        for item in [*value, *value.values()] if type(value) is dict else value:
            _check_classes(item)
    elif type(value) not in PLAIN and not isinstance(value, Tensor | np.ndarray | np.number):
        raise UnfitError(f"takes a {type(value).__name__}, which cannot be sent")


def _array(tensor: Tensor) -> Array:
    return (
        tensor.detach().cpu().numpy(force=True) if tensor.dtype != torch.bfloat16 else raw(tensor)
    )


def _axis(tensor: Tensor, order: Sequence[int], rows: int) -> int | None:
    return next((axis for axis in order if tensor.shape[axis : axis + 1] == (rows,)), None)


def _form(tree: Tree) -> object:
    """The items of a list count by their kinds alone, as they may be one text for each row."""
    if isinstance(tree, dict):
        ((kind, content),) = tree.items()
        if kind == "list" and not any(isinstance(item, dict) for item in content):
            return sorted({type(item).__name__ for item in content})
        return kind, _form(content) if isinstance(content, list) else content
    if isinstance(tree, list):
        return list(map(_form, tree))
    return tree if tree is None or isinstance(tree, str) else bool(tree)
