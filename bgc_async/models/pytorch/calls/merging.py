"""How the outputs of a call's units make up the outputs of the whole call.

Each output has a rule, which a trial has confirmed. All that the rule assumes is checked again in
every call, so a batch that breaks it is computed in another way.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import device
from ..memory import raw, same_bytes
from .structure import UnfitError

SAME, ZERO, SUM, MEAN, AVERAGE = "same", "zero", "sum", "mean", "average"
"""A mean is weighed by its divisor, and an average, as of BatchNorm's statistics, by rows."""
Rule = int | str
"""One of those, or the axis along which the parts are joined."""

_MEAN_REDUCTION, _SUM_REDUCTION = 1, 2
_UNCHANGING = {"Add", "Sub", "Neg", "ToCopy", "View", "Clone", "Squeeze", "Unsqueeze", "Alias"}
TIES = "ties rows together"


@dataclass(frozen=True, eq=False)
class Output:
    """Of one unit."""

    dtype: torch.dtype
    shape: Sequence[int]
    requires_grad: bool
    divisor: float | None
    tensor: Tensor | None
    """None if it has stayed behind."""
    is_on_host: bool = False
    """Whether it was made on the CPU, in a run on a device."""

    @classmethod
    def of(cls, tensor: Tensor) -> "Output":
        divisor = _divisor(tensor) if tensor.numel() == 1 else None
        facts = tensor.dtype, list(tensor.shape), tensor.requires_grad, divisor
        return cls(*facts, tensor.detach(), tensor.is_cpu and device.current() != device.CPU)


def _divisor(scalar: Tensor) -> float | None:
    """If it is one sum over a divisor. Autograd keeps each divisor for the backward pass."""
    node: Any = scalar.grad_fn
    divisor = 1.0
    while node is not None:
        kind = node.name().partition("Backward")[0]
        sources = [at for at, (source, _) in enumerate(node.next_functions) if source]
        reduction = getattr(node, "_saved_reduction", None)
        if reduction == _MEAN_REDUCTION:
            if kind.startswith("NllLoss"):
                return divisor * float(node._saved_total_weight)
            inputs = node._saved_self
            return divisor * (len(inputs) if kind.startswith("Multi") else int(inputs.numel()))
        if reduction == _SUM_REDUCTION or kind == "Dot":
            return divisor
        if kind in ("Sum", "Mean"):
            if sizes := node._saved_self_sym_sizes:
                return divisor * math.prod(sizes) if kind == "Mean" else divisor
        elif kind == "Div" and sources == [0]:
            divisor *= float(node._saved_other)
        elif kind == "Mul" and len(sources) == 1:
            if not (other := float(node._saved_self if sources[0] else node._saved_other)):
                return None
            divisor /= other
        elif kind not in _UNCHANGING or len(sources) != 1:
            return None
        node = node.next_functions[sources[0]][0]
    return None


def rule_for(whole: Output, parts: Sequence[Output]) -> Rule:
    """The only one that can fit. The trial goes on to compare values and gradients."""
    first = parts[0].shape
    if any(len(part.shape) != len(whole.shape) for part in parts):
        raise UnfitError(TIES)
    if first != whole.shape:
        return next(axis for axis, size in enumerate(first) if size != whole.shape[axis])
    divisors = [part.divisor for part in parts if part.divisor is not None]
    if whole.divisor is not None and len(divisors) == len(parts) and not _are_equal(whole, *parts):
        return MEAN if math.isclose(sum(divisors), whole.divisor, rel_tol=1e-5) else SUM
    assert whole.tensor is not None
    return SAME if whole.tensor.any() else ZERO


def _are_equal(first: Output, *others: Output) -> bool:
    def data(output: Output) -> Any:
        assert output.tensor is not None
        return raw(output.tensor)

    return all(
        (one.shape, one.divisor) == (first.shape, first.divisor)
        and same_bytes(data(one), data(first))
        for one in others
    )


class Merge:
    """One output of all the units. Raises UnfitError unless they bear out its rule."""

    def __init__(self, rule: Rule, parts: Sequence[Output], rows: Sequence[int]) -> None:
        first = parts[0]
        self._axis = rule if isinstance(rule, int) and parts[1:] else None
        self._parts = parts
        self.dtype, self.shape = first.dtype, list(first.shape)
        self.requires_grad = any(part.requires_grad for part in parts)
        self.is_here = all(part.tensor is not None for part in parts)
        if self._axis is None:
            shapes = {tuple(part.shape) for part in parts}
        else:
            axis = self._axis
            if any(len(part.shape) <= axis for part in parts):
                raise UnfitError(TIES)
            shapes = {(*part.shape[:axis], *part.shape[axis + 1 :]) for part in parts}
            self.shape[axis] = sum(part.shape[axis] for part in parts)
        if len(shapes) > 1 or any(part.dtype != first.dtype for part in parts):
            raise UnfitError("gives outputs whose shapes depend on the other rows")
        self._weights = _weights(rule, parts, rows) if parts[1:] else [1.0]

    def place(self, home: torch.device) -> torch.device:
        """For a module on the device `home`."""
        return device.CPU if self._parts[0].is_on_host else home

    def value(self, tensors: Sequence[Tensor] | None = None) -> Tensor:
        """Of the units' own tensors, or of these in their place."""
        if tensors is None:
            tensors = [part.tensor for part in self._parts if part.tensor is not None]
        if self._axis is not None:
            return torch.cat(list(tensors), self._axis)
        terms = [(w, tensor) for w, tensor in zip(self._weights, tensors, strict=True) if w]
        if len(terms) == 1 and terms[0][0] == 1:
            return terms[0][1].clone()
        total = sum(
            (w * tensor.double() for w, tensor in terms), torch.zeros((), dtype=torch.double)
        )
        return (total if self.dtype.is_floating_point else total.round()).to(self.dtype)

    def gradient(self, shares: Sequence[Tensor]) -> Tensor:
        """The reverse of `shares`."""
        if self._axis is not None:
            return torch.cat(list(shares), self._axis)
        return torch.stack(list(shares)).sum(0) / sum(self._weights)

    def shares(self, gradient: Tensor | None) -> list[Tensor | None]:
        """Each unit's part of the gradient that has come back to this output."""
        if gradient is None:
            return [None] * len(self._parts)
        if self._axis is not None:
            return list(
                torch.split(gradient, [part.shape[self._axis] for part in self._parts], self._axis)
            )
        return [gradient * weight if weight else None for weight in self._weights]


def _weights(rule: Rule, parts: Sequence[Output], rows: Sequence[int]) -> list[float]:
    divisors = [math.nan if part.divisor is None else part.divisor for part in parts]
    if isinstance(rule, int) or (rule == SUM and all(one == divisors[0] for one in divisors)):
        return [1.0] * len(parts)
    if rule == AVERAGE:
        return [count / sum(rows) for count in rows]
    if rule == MEAN and math.isfinite(total := math.fsum(divisors)):
        # Where there is nothing to count, a count that is kept from zero would pass for 1.
        if any(
            part.divisor and part.tensor is not None and not part.tensor.any() for part in parts
        ):
            raise UnfitError("gives a loss of 0 for some rows, whose weight cannot be told")
        # With nothing to average, each unit has what the whole has, which is NaN.
        return [divisor / total for divisor in divisors] if total else [1.0] * len(parts)
    if rule in (SAME, ZERO) and _are_equal(*parts):
        assert parts[0].tensor is not None
        if rule == SAME or not parts[0].tensor.any():
            return [1.0] + [0.0] * len(parts[1:])
    raise UnfitError(TIES)
