"""Pooling, interpolation and the backward pass of padding.

All but the maxima are linear, and act on each axis alone: each output is a weighted sum of a few
inputs, and the backward pass is the same with the two exchanged.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .pointwise import from_float64, to_float64
from .reductions import running_sum
from .registry import Array, operator, require

Sizes = Sequence[int]
Taps = tuple[Array, Array]
"""For each output of an axis, the inputs it reads and their weights. Index −1 reads nothing."""
aten = torch.ops.aten


def _resampled(x: Tensor, axes: Sequence[Taps]) -> Tensor:
    values = to_float64(x)
    for axis, (index, weights) in enumerate(axes, start=x.ndim - len(axes)):
        moved = np.moveaxis(values, axis, 0)
        # The last row is what index −1 reads, so that no infinity meets a weight of 0.
        moved = np.concatenate([moved, np.zeros((1, *moved.shape[1:]))])
        out = np.zeros((len(index), *moved.shape[1:]))
        with np.errstate(invalid="ignore"):
            for places, factors in zip(index.T, weights.T, strict=True):
                out += moved[places] * factors.reshape(-1, *[1] * (x.ndim - 1))
        values = np.moveaxis(out, 0, axis)
    return from_float64(values)


def _exchanged(taps: Taps, size: int) -> Taps:
    outputs, columns = np.nonzero(taps[0] >= 0)
    order = np.argsort(inputs := taps[0][outputs, columns], kind="stable")
    inputs, outputs, columns = inputs[order], outputs[order], columns[order]
    ranks = np.arange(len(inputs)) - np.searchsorted(inputs, inputs)
    index = np.full((size, ranks.max(initial=0) + 1), -1)
    weights = np.zeros(index.shape)
    index[inputs, ranks], weights[inputs, ranks] = outputs, taps[1][outputs, columns]
    return index, weights


def _backward(grad: Tensor, axes: Sequence[Taps], shape: Sizes) -> Tensor:
    return _resampled(grad, list(map(_exchanged, axes, shape[-len(axes) :])))


def _windows(starts: Array, stops: Array, divisors: Array) -> Taps:
    index = starts[:, None] + np.arange((stops - starts).max(initial=0))
    return np.where(index < stops[:, None], index, -1), np.ones(index.shape) / divisors[:, None]


def _averages(
    x: Tensor,
    axes: int,
    kernel: Sizes,
    stride: Sizes = (),
    padding: Sizes = (0,),
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor: int | None = None,
) -> list[Taps]:
    settings = (list(given) * (axes // len(given)) for given in (kernel, stride or kernel, padding))
    taps: list[Taps] = []
    for size, width, step, pad in zip(x.shape[-axes:], *settings, strict=True):
        require(0 <= 2 * pad <= width and step > 0, "pad should be at most half of the kernel size")
        count = (size + 2 * pad - width + (step - 1) * ceil_mode) // step + 1
        count -= ceil_mode and (count - 1) * step >= size + pad
        require(count > 0, "Output size is too small")
        starts = np.arange(count) * step - pad
        stops = np.minimum(starts + width, size + pad)
        inside = np.maximum(starts, 0), np.minimum(stops, size)
        divisors = stops - starts if count_include_pad else inside[1] - inside[0]
        taps.append(
            _windows(*inside, np.full(count, 1 if taps else divisor) if divisor else divisors)
        )
    return taps


def _adaptive(sizes: Sizes, counts: Sizes) -> list[Taps]:
    taps = []
    for size, count in zip(sizes[-len(counts) :], counts, strict=True):
        starts, stops = (
            np.arange(count) * size // max(count, 1),
            -(np.arange(-1, -count - 1, -1) * size // max(count, 1)),
        )
        taps.append(_windows(starts, stops, stops - starts))
    return taps


def _register_pools(axes: int) -> None:
    @operator(f"avg_pool{axes}d")
    def pool(x: Tensor, *settings: Any) -> Tensor:
        return _resampled(x, _averages(x, axes, *settings))

    @operator(f"avg_pool{axes}d_backward")
    def pool_backward(grad: Tensor, x: Tensor, *settings: Any) -> Tensor:
        return _backward(grad, _averages(x, axes, *settings), x.shape)

    @operator(f"_adaptive_avg_pool{axes}d")
    def adaptive(x: Tensor, counts: Sizes) -> Tensor:
        return _resampled(x, _adaptive(x.shape, counts))

    @operator(f"_adaptive_avg_pool{axes}d_backward")
    def adaptive_backward(grad: Tensor, x: Tensor) -> Tensor:
        return _backward(grad, _adaptive(x.shape, grad.shape[-axes:]), x.shape)

    # These select, and their backward passes add in the order of the outputs, in one layout.
    for name in (
        f"max_pool{axes}d_with_indices",
        f"adaptive_max_pool{axes}d",
        f"fractional_max_pool{axes}d",
    ):
        for form in (name, f"{name}_backward"):
            operator(form)(partial(_contiguously, getattr(aten, form)))


def _contiguously(native: Callable[..., Any], *args: Any) -> Any:
    return native(*(arg.contiguous() if isinstance(arg, Tensor) else arg for arg in args))


def _ratio(size: int, count: int, scale: float | None) -> float:
    return 1 / scale if scale else size / count


def _nearest(size: int, count: int, corners: bool, scale: float | None, shift: float = 0) -> Taps:
    """In float32, as PyTorch chooses."""
    places = (np.arange(count, dtype=np.float32) + shift) * np.float32(_ratio(size, count, scale))
    if not shift and count in (size, 2 * size):
        places = np.arange(count, dtype=np.float32) / (count // size)
    return np.minimum(places.astype(np.int64), size - 1)[:, None], np.ones((count, 1))


def _places(size: int, count: int, corners: bool, scale: float | None) -> Array:
    if corners:
        return np.arange(count) * ((size - 1) / max(count - 1, 1))
    return (np.arange(count) + 0.5) * _ratio(size, count, scale) - 0.5


def _triangle(distance: Array) -> Array:
    return np.asarray(np.maximum(1 - np.abs(distance), 0))


def _cubic(distance: Array, a: float) -> Array:
    """Keys' kernel."""
    d = np.abs(distance)
    return np.where(
        d < 1, ((a + 2) * d - (a + 3)) * d * d + 1, a * (((d - 5) * d + 8) * d - 4) * (d < 2)
    )


def _interpolating(size: int, count: int, corners: bool, scale: float | None, reach: int) -> Taps:
    if count == size and reach == 1:
        return np.arange(size)[:, None], np.ones((size, 1))
    places = _places(size, count, corners, scale)[:, None]
    places = np.maximum(places, 0) if reach == 1 else places
    index = np.floor(places).astype(np.int64) + np.arange(1 - reach, reach + 1)
    weights = _triangle(index - places) if reach == 1 else _cubic(index - places, -0.75)
    return index.clip(0, size - 1), weights


def _antialiased(size: int, count: int, corners: bool, scale: float | None, reach: int) -> Taps:
    ratio = (size - 1) / max(count - 1, 1) * (count > 1) if corners else _ratio(size, count, scale)
    centres, width = (np.arange(count) + 0.5) * ratio, max(ratio, 1)
    starts, stops = (
        (centres + side * width + 0.5).astype(np.int64).clip(0, size) for side in (-reach, reach)
    )
    index, _ = _windows(starts, stops, np.ones(count))
    distance = (index + 0.5 - centres[:, None]) / width
    weights = (_triangle(distance) if reach == 1 else _cubic(distance, -0.5)) * (index >= 0)
    return index, weights / running_sum(weights, 1)[:, None]


def _register_upsampling(name: str, build: Callable[..., Taps]) -> None:
    def taps(sizes: Sizes, counts: Sizes, settings: Sequence[Any]) -> list[Taps]:
        corners, *scales = (False, *settings) if "nearest" in name else settings
        scales += [None] * (len(counts) - len(scales))
        require(min(*sizes[2:], *counts) > 0, "Input and output sizes should be greater than 0")
        return [
            build(*pair, corners, scale)
            for *pair, scale in zip(sizes[2:], counts, scales, strict=True)
        ]

    @operator(name)
    def forward(x: Tensor, counts: Sizes, *settings: Any) -> Tensor:
        return _resampled(x, taps(x.shape, counts, settings))

    @operator(f"{name}_backward")
    def backward(grad: Tensor, counts: Sizes, sizes: Sizes, *settings: Any) -> Tensor:
        return _backward(grad, taps(sizes, counts, settings), sizes)


def _pad_backward(reflects: bool, grad: Tensor, x: Tensor, padding: Sizes) -> Tensor:
    taps = []
    for size, before, after in zip(reversed(x.shape), padding[::2], padding[1::2], strict=False):
        index = np.arange(-before, size + after)[:, None]
        index = size - 1 - np.abs(size - 1 - np.abs(index)) if reflects else index.clip(0, size - 1)
        taps.append((index, np.ones(index.shape)))
    return _backward(grad, taps[::-1], x.shape)


for _axes, _linear in enumerate(("linear", "bilinear", "trilinear"), start=1):
    if _axes > 1:
        _register_pools(_axes)
    _register_upsampling(f"upsample_nearest{_axes}d", _nearest)
    _register_upsampling(f"_upsample_nearest_exact{_axes}d", partial(_nearest, shift=0.5))
    _register_upsampling(f"upsample_{_linear}{_axes}d", partial(_interpolating, reach=1))
    operator(f"reflection_pad{_axes}d_backward")(partial(_pad_backward, True))
    operator(f"replication_pad{_axes}d_backward")(partial(_pad_backward, False))
_register_upsampling("upsample_bicubic2d", partial(_interpolating, reach=2))
_register_upsampling("_upsample_bilinear2d_aa", partial(_antialiased, reach=1))
_register_upsampling("_upsample_bicubic2d_aa", partial(_antialiased, reach=2))
