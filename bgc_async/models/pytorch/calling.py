"""Giving a batch to a module and its loss."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..specs import WHOLE_BATCH
from .batches import TARGET_KEYS

SPREAD = "loss(module(*inputs), targets)"
_KEYWORDS = "loss(module(**inputs), targets)"
_AS_ONE = "loss(module(inputs), targets)"
_OWN = "module(**batch).loss"


@dataclass(frozen=True)
class Pass:
    loss: Tensor
    weight: float | None = None
    """If the loss function gave one."""
    output: Any = None
    targets: Any = None
    metrics: Mapping[str, float] = field(default_factory=dict)


def possible_calls(batch: Any, has_loss: bool) -> list[str]:
    """The forms in which a sample of this kind is usually meant, the likeliest first."""
    is_named = isinstance(_split(batch)[0], Mapping)
    calls = [_KEYWORDS, _AS_ONE, SPREAD] if is_named else [SPREAD, _AS_ONE]
    if has_loss:
        return [*calls, WHOLE_BATCH]
    return [_OWN, *calls] if isinstance(batch, Mapping) else calls


def _split(batch: Any) -> tuple[Any, Any]:
    """Inputs and targets. A batch without targets is its own."""
    if isinstance(batch, Mapping):
        for key in filter(batch.__contains__, TARGET_KEYS):
            return {name: value for name, value in batch.items() if name != key}, batch[key]
    elif isinstance(batch, list | tuple):
        return batch[0] if len(batch) <= 2 else tuple(batch[:-1]), batch[-1]
    return batch, batch


def scores_of(output: Any) -> Tensor | None:
    """The predictions among a module's outputs."""
    if isinstance(output, Mapping):
        output = output.get("logits", next(iter(output.values())) if len(output) == 1 else None)
    elif isinstance(output, list | tuple):
        output = getattr(output, "logits", output[0] if output else None)
    output = getattr(output, "logits", output)
    return output if isinstance(output, Tensor) else None


def call(
    form: str,
    module: nn.Module,
    loss: Callable[..., object] | None,
    batch: Any,
    classes: int | None,
) -> Pass:
    """`classes` chooses the default loss. If it is None, the dtype of the targets does."""
    if form == WHOLE_BATCH and loss:
        return checked(loss(module, batch))
    inputs, targets = _split(batch)
    if form == _OWN:
        output = module(**batch)
        return checked(
            output["loss"] if isinstance(output, Mapping) else output.loss, output, targets
        )
    if form == _KEYWORDS:
        output = module(**inputs)
    elif form == SPREAD and not isinstance(inputs, Tensor):
        output = module(*(inputs.values() if isinstance(inputs, Mapping) else inputs))
    else:
        output = module(inputs)
    if loss:
        return checked(loss(output, targets), output, targets)
    return Pass(_default_loss(output, targets, classes), None, output, targets)


def _default_loss(output: Any, targets: Tensor, classes: int | None) -> Tensor:
    if (scores := scores_of(output)) is None:
        raise TypeError(f"it returns a {type(output).__name__}, so it needs a loss of your own")
    if classes or (classes is None and not targets.is_floating_point()):
        return nn.functional.cross_entropy(scores, targets)
    return nn.functional.mse_loss(scores, targets.to(scores.dtype).reshape(scores.shape))


def checked(result: Any, output: Any = None, targets: Any = None) -> Pass:
    loss, weight, metrics = result, None, {}
    if isinstance(result, Mapping):
        if "loss" not in result:
            raise TypeError('the loss function gave a dict without "loss". Put the mean there')
        loss, weight = result["loss"], result.get("weight")
        others = (name for name in result if name not in ("loss", "weight"))
        metrics = {str(name): _number(result[name]) for name in others if _is_scalar(result[name])}
    elif isinstance(result, tuple | list) and len(result) == 2:
        loss, weight = result
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        found = f"of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise TypeError(f"the loss is {found}. Return the mean as a tensor, or (mean, weight)")
    if weight is not None:
        weight = _number(weight)
        if not 0 <= weight < torch.inf:
            raise ValueError(f"the weight of the loss is {weight}. Return a count, 0 or more")
    return Pass(loss, weight, output, targets, metrics)


def _is_scalar(value: object) -> bool:
    is_array = isinstance(value, Tensor | np.ndarray | np.bool_)
    return isinstance(value, Real) or (is_array and getattr(value, "shape", None) in ((), (1,)))


def _number(value: Any) -> float:
    return float(value.item() if isinstance(value, Tensor | np.ndarray) else value)
