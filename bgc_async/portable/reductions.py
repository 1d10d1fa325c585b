"""Sums, extremes and orderings. A result depends on shapes, and never on strides."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import elementary, kernels
from .pointwise import activated, from_float64, power, to_float64
from .registry import OPERATORS, Array, operator, require
from .threads import share

Dimensions = int | Sequence[int] | None
aten = torch.ops.aten


def _dimensions(x: Tensor, dim: Dimensions) -> list[int]:
    given = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    require(all(-max(x.ndim, 1) <= d < max(x.ndim, 1) for d in given), "Dimension out of range")
    return sorted({d % x.ndim for d in given}) if x.ndim else []


def _shaped(values: Array, x: Tensor, dimensions: list[int], keepdim: bool) -> Tensor:
    shape = [
        1 if d in dimensions else n for d, n in enumerate(x.shape) if keepdim or d not in dimensions
    ]
    return from_float64(values).view(shape)


def moments(a: Tensor, b: Tensor, rows: int, first: Any = 0.0, second: Any = 0.0) -> Array:
    """Σ (a − first) and Σ (a − first)(b − second) over each row of two contiguous tensors."""
    require(a.numel() == b.numel() and a.dtype == b.dtype == torch.float32, "sizes must match")
    centres, out = np.empty((2, rows)), np.empty((2, rows))
    centres[0], centres[1] = first, second
    given = a.data_ptr(), b.data_ptr(), a.numel() // max(rows, 1), centres, out
    share(lambda start, stop: kernels.row_moments(*given, start, stop), rows, a.numel())
    return out


def running_sum(values: Array, axis: int = 0) -> Array:
    """In order, which `sum` is not."""
    return np.asarray(values.cumsum(axis).take(-1, axis) if values.size else values.sum(axis))


def wide_total(x: Tensor, dimensions: list[int]) -> Array:
    """Flat float64. The last dimensions are summed in lanes, and then the others in order."""
    x, shape, trailing = x.float().contiguous(), x.shape, x.ndim
    while trailing - 1 in dimensions or (trailing and shape[trailing - 1] == 1):
        trailing -= 1
    leading = [d for d in dimensions if d < trailing]
    if not leading or math.prod(shape[trailing:]) != 1:
        sums = moments(x, x, math.prod(shape[:trailing]))[0].reshape(shape[:trailing])
        for dimension in reversed(leading):
            sums = running_sum(sums, dimension)
        return np.ravel(sums)
    outer = [d for d in range(leading[-1]) if d not in leading]
    x = x.permute(*outer, *leading, *range(leading[-1] + 1, x.ndim)).contiguous()
    out = np.zeros((math.prod(shape[d] for d in outer), math.prod(shape[leading[-1] + 1 :])))
    kernels.column_sums(x.data_ptr(), math.prod(shape[d] for d in leading), out)
    return out.ravel()


@operator("sum")
def total(x: Tensor, dim: Dimensions = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    if dtype not in (None, torch.float32):
        return x.to(dtype).sum(_dimensions(x, dim), keepdim, dtype=dtype)
    return _shaped(wide_total(x, dimensions := _dimensions(x, dim)), x, dimensions, keepdim)


@operator()
def mean(x: Tensor, dim: Dimensions = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    dimensions = _dimensions(x, dim)
    count = math.prod(x.shape[d] for d in dimensions)
    return _shaped(wide_total(x, dimensions) / np.float64(count or np.nan), x, dimensions, keepdim)


def _as_rows(x: Tensor, dimensions: list[int]) -> Tensor:
    kept = [d for d in range(x.ndim) if d not in dimensions]
    sizes = (math.prod(x.shape[d] for d in group) for group in (kept, dimensions))
    return x.float().permute([*kept, *dimensions]).contiguous().view(*sizes)


def mean_and_squares(rows: Tensor, count: int) -> tuple[Array, Array]:
    """Of each of `count` rows: its mean, and the sum of squares about that."""
    centre = moments(rows, rows, count)[0] / (rows.numel() // max(count, 1) or np.nan)
    return centre, moments(rows, rows, count, centre, centre)[1]


def _spread(x: Tensor, dim: Dimensions, correction: float | None, keepdim: bool, root: bool) -> Any:
    rows = _as_rows(x, dimensions := _dimensions(x, dim))
    centre, squares = mean_and_squares(rows, len(rows))
    with np.errstate(all="ignore"):
        variance = squares / max(0, rows.shape[1] - (1 if correction is None else correction))
    return tuple(
        _shaped(v, x, dimensions, keepdim)
        for v in (np.sqrt(variance) if root else variance, centre)
    )


def _register_spread(name: str) -> None:
    def spread(
        x: Tensor, dim: Dimensions = None, *, correction: Any = None, keepdim: bool = False
    ) -> Any:
        both = _spread(x, dim, correction, keepdim, root=name.startswith("std"))
        return both if name.endswith("mean") else both[0]

    OPERATORS[name] = spread


for _name in ("var", "std", "var_mean", "std_mean"):
    _register_spread(_name)


@operator("linalg_vector_norm", "norm")
def norm(
    x: Tensor,
    ord: float | None = 2,
    dim: Dimensions = None,
    keepdim: bool = False,
    dtype: Any = None,
) -> Tensor:
    dimensions = _dimensions(x, dim)
    if ord is None or ord == 2:
        rows = _as_rows(x, dimensions)
        return _shaped(np.sqrt(moments(rows, rows, len(rows))[1]), x, dimensions, keepdim)
    if math.isinf(ord):
        return (x.abs().amax if ord > 0 else x.abs().amin)(dimensions, keepdim)
    if ord in (0, 1):
        return total(x.abs() if ord else (x != 0).float(), dimensions, keepdim)
    return power(total(power(x.abs(), ord), dimensions, keepdim), 1 / ord)


def _scan(function: Any, x: Tensor, dim: int) -> Tensor:
    with np.errstate(all="ignore"):
        return from_float64(function(np.atleast_1d(to_float64(x)), dim)).view(x.shape)


@operator()
def cumsum(x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    if dtype in (None, torch.float32):
        return _scan(np.cumsum, x, dim)
    return x.to(dtype).cumsum(dim, dtype=dtype)


@operator()
def cumprod(x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    if dtype in (None, torch.float32):
        return _scan(np.cumprod, x, dim)
    return x.to(dtype).cumprod(dim, dtype=dtype)


@operator()
def prod(x: Tensor, dim: int | None = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    rows = to_float64(_as_rows(x, dimensions := _dimensions(x, dim)))
    with np.errstate(all="ignore"):
        products = np.cumprod(np.insert(rows, 0, 1, axis=1), axis=1)[:, -1]
    return _shaped(products, x, dimensions, keepdim).to(dtype)


@operator()
def histc(x: Tensor, bins: int = 100, low: float = 0, high: float = 0) -> Tensor:
    values = to_float64(x).ravel()
    if low == high and values.size:
        low, high = values.min(), values.max()
    low, high = (low - 1, high + 1) if low == high else (low, high)
    places = (values[(values >= low) & (values <= high)] - low) * bins / (high - low)
    return from_float64(np.bincount(places.astype(np.int64).clip(0, bins - 1), minlength=bins))


def _register_extreme(name: str) -> None:
    """CPUs differ on which of 0 and −0 is the larger. Adding 0 makes both 0."""

    def extreme(*args: Any, **kwargs: Any) -> Any:
        result = getattr(aten, name)(*args, **kwargs)
        for part in result if isinstance(result, tuple) else [result]:
            if part.is_floating_point():
                part.add_(0)
        return result

    operator(name, any_dtype=True)(extreme)


for _name in "max min amax amin aminmax maximum minimum fmax fmin cummax cummin".split():  # noqa: SIM905
    _register_extreme(_name)
for _name in ("clamp", "clamp_min", "clamp_max", "hardtanh"):
    _register_extreme(_name)


@operator(any_dtype=True)
def sort(x: Tensor, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    return tuple(torch.sort(x, dim=dim, descending=descending, stable=True))


@operator(any_dtype=True)
def topk(x: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
    """Of equal values, the first."""
    ordered = sort(x, dim, largest)
    return tuple(part.narrow(dim, 0, k).contiguous() for part in ordered) if x.ndim else ordered


def _rows_along(x: Tensor, dim: int) -> tuple[Tensor, int]:
    require(x.dtype == torch.float32, "softmax needs a floating-point tensor")
    rows = x.reshape(x.shape or 1).movedim(dim, -1).contiguous()
    return rows, math.prod(rows.shape[:-1])


def _restored(rows: Tensor, x: Tensor, dim: int) -> Tensor:
    return rows.movedim(-1, dim).contiguous().view(x.shape)


def _column(values: Array, rows: Tensor) -> Tensor:
    return from_float64(values).view(*rows.shape[:-1], 1)


def _normalised(x: Tensor, dim: int, is_log: bool, is_safe: bool = False) -> Tensor:
    rows, count = _rows_along(x, dim)
    if not rows.numel():
        return x.clone()
    peaks = rows.amax(-1, keepdim=True)
    shifted = rows - (peaks.masked_fill(peaks == -math.inf, 0) if is_safe else peaks)
    odds = activated(kernels.EXP, shifted)
    sums = moments(odds, odds, count)[0]
    if is_log:
        with np.errstate(all="ignore"):
            return _restored(shifted.sub_(_column(elementary.log(sums), rows)), x, dim)
    return _restored(odds.div_(_column(sums + (sums == 0), rows)), x, dim)


@operator()
def _softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    return _normalised(x, dim, is_log=False)


@operator()
def _safe_softmax(x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    """A row that is all −∞ gives zeros."""
    return _normalised(x, dim, is_log=False, is_safe=True)


@operator()
def _log_softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    return _normalised(x, dim, is_log=True)


@operator()
def _softmax_backward_data(grad: Tensor, output: Tensor, dim: int, dtype: Any) -> Tensor:
    (rows, count), (shares, _) = _rows_along(grad, dim), _rows_along(output, dim)
    inner = _column(moments(rows, shares, count)[1], rows)
    return _restored((rows - inner).mul_(shares), grad, dim)


@operator()
def _log_softmax_backward_data(grad: Tensor, output: Tensor, dim: int, dtype: Any) -> Tensor:
    return grad - activated(kernels.EXP, output).mul_(total(grad, dim, keepdim=True))
