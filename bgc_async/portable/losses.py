"""The losses that PyTorch does not decompose for every batch, and the classifiers' own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import elementary as f
from .pointwise import from_float64, mapped, to_float64
from .reductions import mean, norm, running_sum, total
from .registry import Array, operator, require

_NONE, _MEAN, _SUM = range(3)


def _reduced(losses: Tensor, reduction: int) -> Tensor:
    return losses if reduction == _NONE else (mean if reduction == _MEAN else total)(losses)


def _spread(grad: Tensor, slopes: Tensor, reduction: int) -> Tensor:
    return slopes * (grad / slopes.numel() if reduction == _MEAN else grad)


@operator()
def mse_loss_backward(grad: Tensor, x: Tensor, target: Tensor, reduction: int) -> Tensor:
    return _spread(grad, 2 * (x - target), reduction)


@operator()
def huber_loss_backward(
    grad: Tensor, x: Tensor, target: Tensor, reduction: int, delta: float
) -> Tensor:
    return _spread(grad, (x - target).clamp(-delta, delta), reduction)


@operator()
def smooth_l1_loss_backward(
    grad: Tensor, x: Tensor, target: Tensor, reduction: int, beta: float
) -> Tensor:
    gap = x - target
    return _spread(grad, (gap / beta).clamp(-1, 1) if beta else gap.sign(), reduction)


def _picked(x: Tensor, target: Tensor, weight: Tensor | None, ignored: int) -> tuple[Tensor, ...]:
    """Each target as an index into the classes, its weight, and whether it counts."""
    dim, counts = min(1, x.ndim - 1), target != ignored
    target = (
        target.long()
        .masked_fill(~counts, 0)
        .reshape(x.shape[:dim] + x.shape[dim + 1 :] if x.ndim < 2 else target.shape)
    )
    require(
        target.shape == x.shape[:dim] + x.shape[dim + 1 :],
        "Expected input batch_size to match target batch_size",
    )
    if (stray := target[(target < 0) | (target >= x.shape[dim])]).numel():
        raise IndexError(f"Target {int(stray[0])} is out of bounds.")
    counts = counts.reshape(target.shape)
    weights = counts.float() if weight is None else weight[target].masked_fill(~counts, 0)
    return target.unsqueeze(dim), weights, counts


@operator("nll_loss_forward", "nll_loss2d_forward")
def nll_loss(
    x: Tensor, target: Tensor, weight: Tensor | None, reduction: int, ignored: int
) -> tuple[Tensor, Tensor]:
    index, weights, counts = _picked(x, target, weight, ignored)
    losses = torch.where(
        counts, -x.gather(min(1, x.ndim - 1), index).view(counts.shape) * weights, 0
    )
    summed = total(weights)
    return total(losses) / summed if reduction == _MEAN else _reduced(losses, reduction), summed


@operator("nll_loss_backward", "nll_loss2d_backward")
def nll_loss_backward(
    grad: Tensor,
    x: Tensor,
    target: Tensor,
    weight: Tensor | None,
    reduction: int,
    ignored: int,
    summed: Tensor,
) -> Tensor:
    index, weights, counts = _picked(x, target, weight, ignored)
    slopes = torch.where(counts, -(grad / summed if reduction == _MEAN else grad) * weights, 0)
    return x.new_zeros(x.shape).scatter_(min(1, x.ndim - 1), index, slopes.reshape(index.shape))


def _per_row(grad: Tensor, slopes: Tensor, x: Tensor, reduction: int) -> Tensor:
    """For a loss that is a mean over the classes of each row."""
    count = slopes.numel() if reduction == _MEAN else slopes.shape[1]
    return (slopes * grad.reshape(-1, 1) / count).view(x.shape)


@operator()
def multi_margin_loss_backward(
    grad: Tensor,
    x: Tensor,
    target: Tensor,
    p: int,
    margin: float,
    weight: Tensor | None = None,
    reduction: int = _MEAN,
) -> Tensor:
    rows, index = x.reshape(-1, x.shape[-1] if x.ndim else 1), target.reshape(-1, 1)
    excess = margin - rows.gather(1, index) + rows
    slopes = torch.where(excess > 0, 2 * excess if p == 2 else 1.0, 0).scatter(1, index, 0)
    slopes = slopes if weight is None else slopes * weight[index]
    return _per_row(grad, slopes.scatter(1, index, -total(slopes, 1, True)), x, reduction)


def _label_pairs(x: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The listed labels, which classes they are, and the margin of each over each other class."""
    rows, target = (one.reshape(-1, x.shape[-1] if x.ndim else 1) for one in (x, target))
    is_listed = (target < 0).cumsum(1) == 0
    index = target.masked_fill(~is_listed, 0)
    is_label = torch.zeros_like(target).scatter_add(1, index, is_listed.long()) > 0
    excess = 1 - rows.gather(1, index)[:, :, None] + rows[:, None]
    return (
        index,
        is_label,
        torch.where(is_listed[:, :, None] & ~is_label[:, None] & (excess > 0), excess, 0),
    )


@operator()
def multilabel_margin_loss_forward(
    x: Tensor, target: Tensor, reduction: int
) -> tuple[Tensor, Tensor]:
    _, is_label, excess = _label_pairs(x, target)
    losses = (total(excess, [1, 2]) / excess.shape[2]).view(x.shape[:-1])
    return _reduced(losses, reduction), is_label.float().view(target.shape)


@operator()
def multilabel_margin_loss_backward(
    grad: Tensor, x: Tensor, target: Tensor, reduction: int, _: Tensor
) -> Tensor:
    index, _, excess = _label_pairs(x, target)
    slopes = (excess > 0).sum(1).scatter_add(1, index, -(excess > 0).sum(2))
    return _per_row(grad, slopes.float(), x, reduction)


@operator()
def _cdist_forward(left: Tensor, right: Tensor, p: float, compute_mode: int | None) -> Tensor:
    return norm(left.unsqueeze(-2) - right.unsqueeze(-3), p, -1)


@operator()
def _cdist_backward(
    grad: Tensor, left: Tensor, right: Tensor, p: float, distances: Tensor
) -> Tensor:
    def slope(gap: Array, distance: Array) -> Array:
        size = (
            np.abs(gap) == distance
            if np.isinf(p)
            else f.power(np.abs(gap) / distance, np.array(p - 1))
        )
        return np.where((gap == 0) | (p == 0), 0, np.sign(gap) * size)

    slopes = mapped(slope, left.unsqueeze(-2) - right.unsqueeze(-3), distances.unsqueeze(-1))
    return total(slopes * grad.unsqueeze(-1), -2)


def _log_sum(terms: Array) -> Array:
    peak = np.nan_to_num(terms.max(axis=0), neginf=0)
    return np.asarray(f.log(running_sum(f.exp(terms - peak))) + peak)


def _alignments(scores: Array, labels: Array) -> Array:
    """For each time and each label or blank, the log of the sum over the paths that reach it."""
    may_skip = np.append([False, False], labels[2:] != labels[:-2])[: len(labels)]
    reached = np.full((len(scores) + 1, len(labels) + 2), -np.inf)
    reached[0, 2] = 0
    for time, row in enumerate(scores[:, labels]):
        last = reached[time]
        terms = np.stack([last[2:], last[1:-1], np.where(may_skip, last[:-2], -np.inf)])
        reached[time + 1, 2:] = _log_sum(terms) + row
    return reached[:, 2:]


def _sequences(scores: Tensor, targets: Tensor, times: Any, lengths: Any, blank: int) -> Any:
    """Each sample's scores, and its labels with a blank before, between and after them."""
    wide, start = to_float64(scores), 0
    for sample, (time, length) in enumerate(zip(map(int, times), map(int, lengths), strict=True)):
        labels = np.full(2 * length + 1, blank)
        labels[1::2] = (
            targets[sample, :length] if targets.ndim > 1 else targets[start : start + length]
        ).numpy()
        require(0 <= labels.min() <= labels.max() < wide.shape[2], "a CTC label is not a class")
        start += length
        yield wide[:time, sample], labels


@operator()
@np.errstate(all="ignore")
def _ctc_loss(
    scores: Tensor,
    targets: Tensor,
    times: Sequence[int],
    lengths: Sequence[int],
    blank: int = 0,
    *_: bool,
) -> tuple[Tensor, Tensor]:
    require(scores.numel(), "log_probs tensor must not be empty")
    ends = [
        _alignments(*one)[-1, -2:, None]
        for one in _sequences(scores, targets, times, lengths, blank)
    ]
    return from_float64(-np.concatenate(list(map(_log_sum, ends)))), scores.new_empty(0)


@operator()
@np.errstate(all="ignore")
def _ctc_loss_backward(
    grad: Tensor,
    scores: Tensor,
    targets: Tensor,
    times: Sequence[int],
    lengths: Sequence[int],
    losses: Tensor,
    saved: Tensor,
    blank: int,
    zero_infinity: bool = False,
) -> Tensor:
    """As PyTorch's, it includes the term that the log-softmax before it takes out again."""
    out = np.zeros(scores.shape)
    for sample, (rows, labels) in enumerate(_sequences(scores, targets, times, lengths, blank)):
        forward, backward = _alignments(rows, labels), _alignments(rows[::-1], labels[::-1])
        likelihood = _log_sum(forward[-1, -2:, None])
        if not (zero_infinity and np.isinf(likelihood)):
            shares = f.exp(forward[1:] + backward[:0:-1, ::-1] - rows[:, labels] - likelihood)
            out[: len(rows), sample] = f.exp(rows)
            for label, column in zip(labels, shares.T, strict=True):
                out[: len(rows), sample, label] -= column
    return from_float64(out) * grad[:, None]
