"""Gradients that autograd can differentiate again, computed by the main node's executor.

A *function* here takes the replica and some tensors, and gives tensors. Its derivative is another
such function, so one autograd node serves for every order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ....samples import Array
from ...model import AnyModel
from .. import device
from .arguments import Arguments
from .backend import CallBackend
from .merging import Merge
from .stage import Call
from .structure import UnfitError

Tensors = Sequence[Any]
"""None stands for a gradient that there is not."""
Function = Callable[[AnyModel, Tensors], Tensors]
Compute = Callable[..., Any]
"""Calls its first argument in the executor."""
HAS_CHANGED = "something that the call depends on has changed since its forward pass"


@dataclass(frozen=True, eq=False)
class Repeat:
    """A call that went out. Its functions take the inputs of each unit, and then the parameters."""

    call: Call
    units: Sequence[Array]
    seeds: Sequence[int]
    parameters: Sequence[str]
    paths: Sequence[str]
    merges: Sequence[Merge]

    def _outputs(self, model: AnyModel, tensors: Tensors) -> list[list[Tensor]]:
        """Each output of each unit."""
        start, inputs, outputs = len(tensors) - len(self.parameters), iter(tensors), []
        moved = (one.to(device.current()) for one in tensors[start:])
        parameters = dict(zip(self.parameters, moved, strict=True))
        for packed, seed in zip(self.units, self.seeds, strict=True):
            part = Arguments.unpack(packed)
            part = replace(part, tensors=[next(inputs).to(one.device) for one in part.tensors])
            stage = cast(CallBackend, model.backend).load(self.call)
            try:
                done = stage.differentiable(part, seed, parameters)
            except UnfitError as error:
                raise RuntimeError(f"this gradient cannot be taken: {HAS_CHANGED}.") from error
            outputs.append(dict(zip(done.skeleton.paths, done.outputs, strict=True)))
        return [[one[path] for one in outputs] for path in self.paths]

    def values(self, model: AnyModel, tensors: Tensors) -> Tensors:
        pairs = zip(self.merges, self._outputs(model, tensors), strict=True)
        return [merge.value(parts) for merge, parts in pairs]

    def flows(self, at: int, earlier: Sequence[int], model: AnyModel, tensors: Tensors) -> Tensors:
        """What one output's gradient, which is the last tensor, gives to earlier outputs."""
        outputs, count = self._outputs(model, tensors[:-1]), len(self.units)
        value = self.merges[at].value(outputs[at])
        wanted = [one for source in earlier for one in outputs[source]]
        found = torch.autograd.grad(
            value, wanted, tensors[-1].to(value.device), create_graph=True, materialize_grads=True
        )
        return [
            self.merges[source].gradient(found[count * place :][:count])
            for place, source in enumerate(earlier)
        ]


def _needs_gradient(tensor: Tensor | None) -> bool:
    return tensor is not None and tensor.requires_grad


def _derivative(function: Function, count: int, model: AnyModel, tensors: Tensors) -> Tensors:
    """The first `count` tensors are the function's, and the rest the gradients of its results."""
    # Views, so that a gradient which depends on a source does not count as a way to it.
    sources = [one.view_as(one) if _needs_gradient(one) else one for one in tensors[:count]]
    pairs = zip(function(model, sources), tensors[count:], strict=True)
    if not (
        reached := [pair for pair in pairs if _needs_gradient(pair[0]) and pair[1] is not None]
    ):
        return [None] * count
    values, gradients = zip(*((one, g.to(one.device)) for one, g in reached), strict=True)
    wanted = list(filter(_needs_gradient, sources))
    found = iter(
        torch.autograd.grad(values, wanted, gradients, create_graph=True, allow_unused=True)
    )
    return [next(found) if _needs_gradient(one) else None for one in sources]


def _call(model: AnyModel, function: Function, tensors: Tensors) -> Tensors:
    with device.watching_memory():
        return function(model, tensors)


def pulled_back(
    compute: Compute, function: Function, sources: Tensors, incoming: Tensors
) -> list[Tensor | None]:
    """The gradients of the `sources`."""
    derivative = partial(_derivative, function, len(sources))
    pairs = zip(differentiable(compute, derivative, [*sources, *incoming]), sources, strict=True)
    return [None if gradient is None else gradient.to(one.device) for gradient, one in pairs]


def is_batched(tensor: Tensor | None) -> bool:
    inner: Any = torch._C._functorch
    return tensor is not None and (_is_legacy(tensor) or inner.is_batchedtensor(tensor))


def _is_legacy(tensor: Tensor | None) -> bool:
    """Whether it comes of `is_grads_batched`, for which a custom function can have no rule."""
    return tensor is not None and torch._C._functorch.is_legacy_batchedtensor(tensor)


def differentiable(compute: Compute, function: Function, tensors: Tensors) -> Tensors:
    if not any(map(_is_legacy, tensors)):
        return cast(Tensors, _Node.apply(compute, function, *tensors))  # type: ignore[no-untyped-call]
    core: Any = torch._C
    core._vmapmode_increment_nesting()
    level, axes = (
        core._vmapmode_decrement_nesting(),
        [0 if _is_legacy(t) else None for t in tensors],
    )
    plain = [torch._remove_batch_dim(t, level, 1, 0) if _is_legacy(t) else t for t in tensors]
    stacked = _for_each(compute, function, plain, axes)
    return [None if one is None else torch._add_batch_dim(one, 0, level) for one in stacked]


def _for_each(
    compute: Compute, function: Function, tensors: Tensors, axes: Sequence[int | None]
) -> Tensors:
    """Once for each position along the `axes`, and stacked."""
    pairs = list(zip(tensors, axes, strict=True))
    count = next(one.shape[axis] for one, axis in pairs if axis is not None)
    rows = ([t if axis is None else t.select(axis, at) for t, axis in pairs] for at in range(count))
    columns = zip(*(differentiable(compute, function, row) for row in rows), strict=True)
    return [None if column[0] is None else torch.stack(column) for column in columns]


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(compute: Compute, function: Function, *tensors: Any) -> Any:
        # Each becomes a leaf of its own there, even if it is given twice.
        leaves = [t if t is None else t.detach().requires_grad_(t.requires_grad) for t in tensors]
        return tuple(t if t is None else t.detach() for t in compute(_call, function, leaves))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.compute, context.function, *tensors = inputs
        context.save_for_backward(*tensors)
        context.set_materialize_grads(False)

    @staticmethod
    def backward(context: Any, *incoming: Tensor | None) -> Any:
        sources = context.saved_tensors
        return None, None, *pulled_back(context.compute, context.function, sources, incoming)

    @staticmethod
    def vmap(info: Any, axes: Any, compute: Compute, function: Function, *tensors: Any) -> Any:
        stacked = _for_each(compute, function, tensors, axes[2:])
        return tuple(stacked), tuple(None if one is None else 0 for one in stacked)
