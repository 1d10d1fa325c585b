"""Half precision: widen to float32, use the float32 kernel, and round once."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .arguments import tensors_in

HALVES = torch.float16, torch.bfloat16
_WITH_STATISTICS = ("norm", "nll_loss")
"""What these give beside their result is for their backward pass alone, and stays wide."""
_UPDATED = "running_mean", "running_var", "noise"


def has_halves(args: Any, kwargs: dict[str, Any]) -> bool:
    values = [*args, *kwargs.values()]
    dtypes = [one for one in values if isinstance(one, torch.dtype)]
    return any(dtype in HALVES for dtype in (*dtypes, *(x.dtype for x in tensors_in(values))))


def _widened(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.float() if value.dtype in HALVES else value
    if isinstance(value, list | tuple):
        return type(value)(map(_widened, value))
    return torch.float32 if isinstance(value, torch.dtype) and value in HALVES else value


def _result_type(op: Any, values: list[Any]) -> torch.dtype:
    """The one that is asked for, else by promotion if it is pointwise, else its input's."""
    if asked := [one for one in values if isinstance(one, torch.dtype)]:
        return asked[0]
    floats = [x for x in tensors_in(values) if x.is_floating_point()]
    is_promoted = torch.Tag.pointwise in op.tags or ("loss" in op.name() and "nll" not in op.name())
    if not is_promoted:
        return floats[0].dtype
    dtypes = {x.dtype for x in floats if x.ndim} or {x.dtype for x in floats} - {torch.float64}
    return dtypes.pop() if len(dtypes) == 1 else torch.float32


def in_float32(op: Any, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    wide, wide_kwargs = _widened(args), {name: _widened(one) for name, one in kwargs.items()}
    result = function(*wide, **wide_kwargs)
    for argument, given, used in zip(op._schema.arguments, args, wide, strict=False):
        if argument.name in _UPDATED and used is not given and "backward" not in op.name():
            given.copy_(used)
    if "backward" in op.name() and isinstance(result, tuple):
        # Autograd rounds each gradient to the dtype of what it belongs to.
        return result
    dtype = _result_type(op, [*args, *kwargs.values()])

    def rounded(x: Tensor) -> Tensor:
        return x.to(dtype) if x.dtype == torch.float32 else x

    if isinstance(result, tuple) and any(word in op.name() for word in _WITH_STATISTICS):
        return rounded(result[0]), *result[1:]
    return tree_map_only(Tensor, rounded, result)
