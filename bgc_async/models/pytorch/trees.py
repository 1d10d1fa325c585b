"""Nested containers of tensors as JSON and arrays, so that nothing is pickled."""

import json
from collections import Counter, namedtuple
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import InputError
from ...samples import Array
from ..results import Arrays, Piece

Tree = Any
"""JSON: a plain value, or {kind: content}."""

_EXTRA_STATE = "_extra_state"


class Fields(dict[str, Any]):
    """Stands for a mapping that is not a dict, such as a tokenizer's BatchEncoding."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def to(self, *args: Any, **kwargs: Any) -> "Fields":
        return Fields(
            {k: v.to(*args, **kwargs) if isinstance(v, Tensor) else v for k, v in self.items()}
        )


class Rows(list[Any]):
    """A list in a batch that has one item for each row, whatever the shapes of the items."""


def to_array(tensor: Tensor) -> Array:
    """NumPy has no bfloat16, and float32 holds it exactly."""
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()


def as_piece(tensor: Tensor) -> Piece:
    """Flat. On a device it stays there."""
    if tensor.is_cpu:
        return to_array(tensor).ravel()
    return tensor.detach().reshape(-1).to(torch.promote_types(tensor.dtype, torch.float32))


def flatten(
    value: object, arrays: Arrays, what: str, place: Callable[[Tensor], Tree] | None = None
) -> Tree:
    """The tree of `value`, whose tensors go into `arrays` unless `place` takes them.

    `what` names it in an error.
    """

    def each(items: Any) -> list[Tree]:
        return [flatten(item, arrays, what, place) for item in items]

    if isinstance(value, Tensor) and place:
        return place(value)
    if isinstance(value, Tensor) and value.layout is torch.strided:
        arrays[name := str(len(arrays))] = to_array(value)
        return {"bfloat16" if value.dtype == torch.bfloat16 else "tensor": name}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if isinstance(value, Mapping):
        kind = "dict" if isinstance(value, dict) else "fields"
        kind = "counter" if isinstance(value, Counter) else kind
        return {kind: [each(pair) for pair in value.items()]}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {"named": [each(pair) for pair in zip(value._fields, value, strict=True)]}
    if isinstance(value, Rows):
        return {"rows": each(value)}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": each(value)}
    if value is None or isinstance(value, str | int | float | np.generic):
        return value.item() if isinstance(value, np.generic) else value
    raise InputError(
        f"{what} holds a {type(value).__name__}, which can be neither stored nor sent. "
        "Keep only dense tensors, numbers, text, tuples, lists and dicts in it."
    )


def rebuild(tree: Tree, arrays: Mapping[str, Array], inputs: Sequence[Tensor] = ()) -> Any:
    """Undo `flatten`. Each tensor is a new copy, or one of the `inputs` that were placed."""
    if not isinstance(tree, dict):
        return tree
    ((kind, content),) = tree.items()
    if kind == "input":
        return inputs[content]
    if kind == "array":
        return arrays[content].copy()
    if kind in ("tensor", "bfloat16"):
        return torch.tensor(arrays[content], dtype=torch.bfloat16 if kind == "bfloat16" else None)
    if sequence := {"list": list, "tuple": tuple, "rows": Rows}.get(kind):
        return sequence(rebuild(item, arrays, inputs) for item in content)
    mapping = {rebuild(key, arrays): rebuild(item, arrays, inputs) for key, item in content}
    if kind == "named":
        return _named_tuple(tuple(mapping))(**mapping)
    return {"counter": Counter, "dict": dict, "fields": Fields}[kind](mapping)


def moved(value: Any, device: torch.device) -> Any:
    """With each tensor on the device."""
    if device.type == "cpu":
        return value
    tensors: list[Tensor] = []

    def place(tensor: Tensor) -> Tree:
        tensors.append(tensor.to(device))
        return {"input": len(tensors) - 1}

    arrays: Arrays = {}
    return rebuild(flatten(value, arrays, "the batch", place), arrays, tensors)


@cache
def _named_tuple(fields: tuple[str, ...]) -> Any:
    return namedtuple("Batch", fields)


def from_state_dict(state: Mapping[str, object]) -> Arrays:
    """An entry that is no tensor, from `get_extra_state`, is its tree as text, and NAME/0, ..."""
    arrays: Arrays = {}
    for name, value in state.items():
        if isinstance(value, Tensor):
            arrays[name] = to_array(value.to_dense())
        else:
            inner: Arrays = {}
            arrays[name] = np.array(json.dumps(flatten(value, inner, f"the module's {name}")))
            arrays |= {f"{name}/{number}": array for number, array in inner.items()}
    return arrays


def to_state_dict(arrays: Mapping[str, Array]) -> dict[str, Any]:
    state: dict[str, Any] = {}
    for name, array in arrays.items():
        if array.dtype.kind == "U":
            inner = {k.rpartition("/")[2]: v for k, v in arrays.items() if k.startswith(f"{name}/")}
            state[name] = rebuild(json.loads(str(array)), inner)
        elif f"{_EXTRA_STATE}/" not in name:
            state[name] = torch.from_numpy(array)
    return state


def trainable_in(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def scaled(integers: Array, factor: float, like: Tensor) -> Tensor:
    """The product is taken in float64, though never stored so for a float32 parameter."""
    out = np.empty(integers.shape, np.float32 if like.dtype == torch.float32 else np.float64)
    np.multiply(integers, factor, out=out, dtype=np.float64, casting="same_kind")
    return torch.from_numpy(out).to(like)
