"""Adding values into places that may repeat, in the order of the values."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import UnportableError
from . import kernels
from .reductions import norm, total
from .registry import operator, require

aten = torch.ops.aten
_SUM, _MEAN, _MAX = range(3)


def _add_rows(target: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    """Into a contiguous `target`, in place. Index −1 is left out."""
    index, rows = index.reshape(-1).long().contiguous(), rows.contiguous()
    if target.dtype != torch.float32 or rows.dtype != torch.float32:
        raise UnportableError(f"adding {rows.dtype} values by index")
    if rows.numel():
        width = rows.numel() // len(index)
        require(
            index.min() >= -1 and (int(index.max()) + 1) * width <= target.numel(),
            "index out of range",
        )
        kernels.add_rows(target.data_ptr(), index.numpy(), rows.data_ptr(), width)
    return target


def _places(x: Tensor) -> Tensor:
    """Reading from these, as the operator's counterpart would, tells where each value goes."""
    return torch.arange(x.numel()).view(x.shape)


def _added(x: Tensor, places: Tensor, values: Tensor) -> Tensor:
    values = values.reshape(values.shape[max(0, values.ndim - places.ndim) :]).to(x.dtype)
    return _add_rows(
        x.clone(memory_format=torch.contiguous_format), places, values.expand(places.shape)
    )


@operator("index_put", "_index_put_impl", "_unsafe_index_put", any_dtype=True)
def index_put(
    x: Tensor, indices: Sequence[Tensor | None], values: Tensor, accumulate: bool = False, *_: bool
) -> Any:
    if accumulate and x.is_floating_point():
        return _added(x, aten.index(_places(x), indices), values)
    return aten.index_put(x, indices, values, accumulate)


@operator()
def put(x: Tensor, index: Tensor, values: Tensor, accumulate: bool = False) -> Tensor:
    return (
        _added(x, _places(x).take(index), values.reshape(index.shape))
        if accumulate
        else x.put(index, values)
    )


@operator()
def index_add(x: Tensor, dim: int, index: Tensor, values: Tensor, alpha: float = 1) -> Tensor:
    return _added(x, _places(x).index_select(dim, index), values if alpha == 1 else values * alpha)


@operator()
def scatter_add(x: Tensor, dim: int, index: Tensor, values: Tensor) -> Tensor:
    if not index.numel():
        return x.clone()
    return _added(
        x, _places(x).gather(dim, index), values[tuple(map(slice, index.shape[: values.ndim]))]
    )


@operator(any_dtype=True)
def scatter(x: Tensor, dim: int, index: Tensor, values: Any, reduce: str | None = None) -> Any:
    if reduce == "add" and x.is_floating_point():
        full = values if isinstance(values, Tensor) else x.new_full(index.shape, values)
        return scatter_add(x, dim, index, full)
    return x.scatter(dim, index, values, **({"reduce": reduce} if reduce else {}))


@operator()
def scatter_reduce(
    x: Tensor, dim: int, index: Tensor, values: Tensor, reduce: str, include_self: bool = True
) -> Tensor:
    if reduce not in ("sum", "mean"):
        # One place at a time, in order, with one rounding or none.
        return x.scatter_reduce(
            dim, index.contiguous(), values, reduce, include_self=include_self
        ).add_(0)
    base = x if include_self else x.scatter(dim, index, 0)
    sums = scatter_add(base, dim, index, values)
    if reduce == "sum":
        return sums
    counts = scatter_add(torch.full_like(x, include_self), dim, index, torch.ones_like(values))
    return sums / counts.clamp(min=1)


@operator()
def index_reduce(
    x: Tensor, dim: int, index: Tensor, values: Tensor, reduce: str, include_self: bool = True
) -> Tensor:
    shape = [-1 if d == dim % values.ndim else 1 for d in range(values.ndim)]
    return scatter_reduce(
        x, dim, index.long().view(shape).expand(values.shape), values, reduce, include_self
    )


@operator()
def unfold_backward(grad: Tensor, sizes: Sequence[int], dim: int, size: int, step: int) -> Tensor:
    return _added(out := grad.new_zeros(sizes), _places(out).unfold(dim, size, step), grad)


@operator()
def col2im(columns: Tensor, sizes: Sequence[int], kernel: Sequence[int], *settings: Any) -> Tensor:
    area = math.prod(kernel) if len(kernel) > 1 else kernel[0] ** 2
    out = columns.new_zeros((*columns.shape[:-2], columns.shape[-2] // area, *sizes))
    # Padding reads 0, which becomes the index that is left out.
    places = aten.im2col(_places(out).double() + 1, kernel, *settings).long() - 1
    require(places.shape == columns.shape, "the columns do not fit the output size")
    return _add_rows(out, places, columns)


def _by_frequency(rows: Tensor, index: Tensor) -> Tensor:
    return rows / torch.bincount(index)[index, None]


@operator()
def embedding_dense_backward(
    grad: Tensor, index: Tensor, count: int, padding: int, by_frequency: bool
) -> Tensor:
    index = index.reshape(-1).long()
    rows = grad.reshape(len(index), grad.shape[-1])
    rows = _by_frequency(rows, index) if by_frequency else rows
    return _add_rows(
        grad.new_zeros((count, rows.shape[1])), index.masked_fill(index == padding, -1), rows
    )


@operator()
def embedding_renorm(weight: Tensor, index: Tensor, max_norm: float, norm_type: float) -> Tensor:
    used = torch.unique(index.long())
    sizes = norm(rows := weight[used], norm_type, [1], keepdim=True)
    return weight.index_put(
        (used,), torch.where(sizes > max_norm, rows * (max_norm / (sizes + 1e-7)), rows)
    )


@operator("_embedding_bag", "_embedding_bag_forward_only")
def _embedding_bag(
    weight: Tensor,
    index: Tensor,
    offsets: Tensor,
    by_frequency: bool = False,
    mode: int = _SUM,
    sparse: bool = False,
    factors: Tensor | None = None,
    has_last_offset: bool = False,
    padding: int = -1,
) -> tuple[Tensor, ...]:
    index, count = index.long(), len(offsets) - has_last_offset
    require(
        count >= 0 and not offsets[:1].any() and ((offsets >= 0) & (offsets <= len(index))).all(),
        "a bag's offsets must start at 0 and stay within the indices",
    )
    bags = torch.bucketize(torch.arange(len(index)), offsets.long(), right=True) - 1
    kept = bags.masked_fill((index == padding) | (bags >= count), -1)
    rows, sizes = weight.index_select(0, index), torch.bincount(kept + 1, minlength=count + 1)[1:]
    out, winners = weight.new_zeros((count, weight.shape[1])), sizes.clone()
    if mode == _MAX:
        winners = torch.zeros(out.shape, dtype=torch.long)
        for bag in sizes.nonzero().view(-1).tolist():
            out[bag], places = rows[kept == bag].max(0)
            winners[bag] = index[kept == bag][places]
    else:
        _add_rows(out, kept, rows if factors is None else rows * factors[:, None])
    return out / sizes.clamp(min=1)[:, None] if mode == _MEAN else out, kept, sizes, winners


@operator()
def _embedding_bag_backward(
    grad: Tensor,
    index: Tensor,
    offsets: Tensor,
    bags: Tensor,
    sizes: Tensor,
    winners: Tensor,
    count: int,
    by_frequency: bool,
    mode: int,
    sparse: bool,
    factors: Tensor | None,
    padding: int = -1,
) -> Tensor:
    out, index = grad.new_zeros((count, grad.shape[1])), index.long()
    if mode == _MAX:
        return scatter_add(out, 0, winners[sizes > 0], grad[sizes > 0])
    rows = (grad / sizes.clamp(min=1)[:, None] if mode == _MEAN else grad)[bags]
    rows = rows if factors is None else rows * factors[:, None]
    return _add_rows(
        out, index.masked_fill(bags < 0, -1), _by_frequency(rows, index) if by_frequency else rows
    )


@operator()
def _embedding_bag_per_sample_weights_backward(
    grad: Tensor, weight: Tensor, index: Tensor, offsets: Tensor, bags: Tensor, *_: int
) -> Tensor:
    return total(grad[bags] * weight[index.long()], 1).masked_fill(bags < 0, 0)
