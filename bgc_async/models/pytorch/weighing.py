"""The weight behind a mean.

The mean of a batch is Σ wᵢ·mᵢ / Σ wᵢ over its micro-batches. wᵢ is the number of rows only if every
row counts alike, which `ignore_index`, class weights and masks undo. PyTorch keeps the divisor of
each mean for the backward pass, so it is read from the graph, at no cost to the forward pass.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..results import Piece, UnitResult, on_host, runs

BY_WEIGHT, BY_ROWS, SUMMED = "weight", "rows", "sum"
"""How the micro-batches of a step are put together."""

_MEAN = 1
_LINEAR = ("Add", "Sub", "Neg", "Mul", "Div", "ToCopy", "View", "Clone", "Squeeze", "Unsqueeze")
_SUMS = ("SumBackward", "DotBackward")
_BY_CLASS, _BY_LOSS, _BY_HAND = range(3)


@dataclass(frozen=True)
class PassResult:
    """One forward and backward pass. `gradient` has None for a parameter that was not used."""

    gradient: Sequence[Piece | None]
    loss: float
    rows: int
    weight: float | None = None
    is_weight_given: bool = False
    nodes: Sequence[Any] = ()
    """Its graph, in a trial."""
    is_random: bool = False
    has_thawed: bool = False
    """Whether it gave a gradient to a parameter for which `gradient` has no place."""
    metrics: Mapping[str, float] = field(default_factory=dict)

    def share(self, others_have_weights: bool) -> float | None:
        """A masked loss often returns a bare zero where nothing is left to average."""
        return 0 if self.weight is None and others_have_weights and not self.loss else self.weight


def distance(terms: Sequence[tuple[float, PassResult | UnitResult]]) -> float:
    """The size of Σ factor · gradient, beside that of its largest term."""
    squares = np.zeros(1 + len(terms))
    for pieces in zip(*(done.gradient for _, done in terms), strict=True):
        present = [
            (at, np.float64(factor), on_host(piece))
            for at, ((factor, _), piece) in enumerate(zip(terms, pieces, strict=True), start=1)
            if factor and piece is not None
        ]
        for run in runs(len(present[0][2]) if present else 0):
            scaled = {at: factor * piece[run] for at, factor, piece in present}
            for at, values in ((0, sum(scaled.values())), *scaled.items()):
                squares[at] += np.square(values).sum()
    return math.sqrt(squares[0] / squares[1:].max()) if squares[0] else 0.0


@dataclass
class Trial:
    """What passes on some rows, whole and in parts, show of how the loss adds up."""

    fitting: list[str] = field(default_factory=lambda: [BY_WEIGHT, BY_ROWS, SUMMED])
    passes: list[PassResult] = field(default_factory=list)
    is_decisive: bool = False
    """Beside a part with no loss, a mean is also the sum of its parts."""
    is_uneven: bool = False
    """Whether rows were seen to weigh unequally."""
    is_additive: bool = True
    """Whether the divisors could be read, and those of the parts made up the whole's."""
    is_compiled: bool = False
    """Whether torch.compile hides the divisor."""
    error: str = ""
    """What the module raised, where it could not be tried."""

    def add(self, whole: PassResult, parts: Sequence[PassResult]) -> None:
        allowed = [BY_WEIGHT] if whole.is_weight_given else self.fitting
        self.fitting = [r for r in self.fitting if r in allowed and _adds_up(r, whole, parts)]
        self.is_decisive |= all(abs(one.loss) > 0 for one in parts)
        self.is_uneven |= len({(one.weight or 0) / one.rows for one in parts}) > 1
        divisor = sum(one.weight or math.nan for one in parts)
        self.is_additive &= math.isclose(divisor, whole.weight or math.nan, rel_tol=1e-2)
        is_compiled = any(node.name().startswith("CompiledFunction") for node in whole.nodes)
        self.is_compiled |= is_compiled and whole.weight is None
        self.passes.append(replace(whole, gradient=(), nodes=()))


def _adds_up(rule: str, whole: PassResult, parts: Sequence[PassResult]) -> bool:
    shares = [p.share(whole.weight is not None) if rule == BY_WEIGHT else None for p in parts]
    weights = [p.rows if share is None else share for p, share in zip(parts, shares, strict=True)]
    if not any(weights):
        return True
    factors = [1.0 if rule == SUMMED else weight / sum(weights) for weight in weights]
    if whole.is_random:
        # Noise differs between the passes, so only a sum can be told from a mean.
        mean = sum(p.loss * p.rows for p in parts) / whole.rows
        is_sum = abs(sum(p.loss for p in parts) - whole.loss) < abs(mean - whole.loss) / 4
        return is_sum == (rule == SUMMED)
    dtypes = {output.dtype for node in whole.nodes for output in node._input_metadata}
    tolerance = 5e-2 if dtypes & {torch.bfloat16, torch.float16} else 1e-3
    return not distance([(-1.0, whole), *zip(factors, parts, strict=True)]) > tolerance


def weight_of(loss: Tensor) -> float | None:
    """What the loss was divided by, as far as that can be told.

    In a sum of means, cross-entropy comes first and PyTorch's other losses second, since the rest
    are mostly penalties on the parameters.
    """
    terms = sorted(_terms(loss.grad_fn, depth=0), key=lambda term: term[0])
    if not terms or (terms[0][0] == _BY_HAND and len(set(terms)) > 1):
        return None
    return terms[0][1] if 0 <= terms[0][1] < math.inf else None


def _terms(node: Any, depth: int) -> Iterator[tuple[int, float]]:
    if node is None or depth > 8:
        return
    name, inputs = node.name(), [source for source, _ in node.next_functions if source]
    if getattr(node, "_saved_reduction", None) == _MEAN:
        if name.startswith("NllLoss"):
            yield _BY_CLASS, float(node._saved_total_weight)
        else:
            # Margin losses take their mean over rows, and the others over elements.
            output = node._saved_self
            yield _BY_LOSS, len(output) if name.startswith("Multi") else output.numel()
    elif name == "MeanBackward0":
        yield _BY_HAND, math.prod(node._saved_self_sym_sizes)
    elif name.startswith("DivBackward") and len(inputs) == 1 and _is_sum(node.next_functions[0][0]):
        yield _BY_HAND, float(node._saved_other)
    elif name.partition("Backward")[0] in _LINEAR and (len(inputs) == 1 or name[:3] in _LINEAR[:2]):
        for source in inputs:
            yield from _terms(source, depth + 1)


def _is_sum(node: Any) -> bool:
    if node is not None and node.name().startswith("NegBackward"):
        return _is_sum(node.next_functions[0][0])
    return node is not None and (
        node.name().startswith(_SUMS) or getattr(node, "_saved_reduction", None) == _MEAN + 1
    )


def is_a_sum(loss: Tensor) -> bool:
    """Whether it adds up its rows, and nothing in it is a mean."""
    return _has_sum(loss.grad_fn) and not any(_terms(loss.grad_fn, depth=0))


def _has_sum(node: Any) -> bool:
    if node is None or _is_sum(node):
        return node is not None
    is_linear = node.name().partition("Backward")[0] in _LINEAR
    return is_linear and any(_has_sum(source) for source, _ in node.next_functions)


def graph(*tensors: Tensor) -> Iterator[Any]:
    """Every node behind them, once."""
    return behind(tensor.grad_fn for tensor in tensors)


def behind(nodes: Iterable[Any]) -> Iterator[Any]:
    seen, waiting = set(), list(nodes)
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [source for source, _ in node.next_functions]
            yield node
