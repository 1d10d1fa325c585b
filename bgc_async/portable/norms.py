"""Batch, instance, group, layer and weight normalisation. Statistics are in float64."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import kernels
from .pointwise import from_float64, to_float64
from .reductions import mean_and_squares, moments, norm, running_sum, total
from .registry import Array, operator, require
from .threads import share

Gradients = tuple[Tensor | None, ...]


def _affine(a: Tensor | None, b: Tensor, shape: tuple[int, ...], *terms: Any) -> Tensor:
    """a · t₀ + (b − t₁) · t₂ + t₃, where the terms broadcast to `shape`, one for each row."""
    table, out = np.empty((4, *shape)), torch.empty_like(b)
    table[0], table[1], table[2], table[3] = terms
    rows = math.prod(shape)
    given = (
        0 if a is None else a.data_ptr(),
        b.data_ptr(),
        out.data_ptr(),
        b.numel() // max(rows, 1),
    )
    share(lambda i, j: kernels.row_affine(*given, table.reshape(4, rows), i, j), rows, b.numel())
    return out


def _dense(x: Tensor) -> Tensor:
    require(x.dtype == torch.float32, "a norm needs a floating-point tensor")
    return x.contiguous()


def _or(x: Tensor | None, default: float, size: int) -> Array:
    require(x is None or x.numel() == size, f"expected a weight or statistic of {size} elements")
    return np.full(size, default) if x is None else to_float64(x).ravel()


def _wanted(flags: Sequence[bool], *values: Any) -> Gradients:
    return tuple(value() if flag else None for flag, value in zip(flags, values, strict=True))


@operator("native_batch_norm")
@np.errstate(all="ignore")
def batch_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
) -> tuple[Tensor, Tensor, Tensor]:
    x, shape, channels = _dense(x), tuple(x.shape[:2]), x.shape[1]
    centre, variance = _or(running_mean, 0, channels), _or(running_var, 1, channels)
    if training:
        count, rows, old = (
            np.float64(x.numel() // max(channels, 1)),
            math.prod(shape),
            (centre, variance),
        )
        centre = running_sum(moments(x, x, rows)[0].reshape(shape)) / count
        centres = np.tile(centre, len(x))
        variance = running_sum(moments(x, x, rows, centres, centres)[1].reshape(shape)) / count
        new = centre, variance * (count / (count - 1))
        for running, before, now in zip((running_mean, running_var), old, new, strict=True):
            if running is not None:
                running.copy_(from_float64((1 - momentum) * before + momentum * now))
    scale = 1 / np.sqrt(variance + eps)
    out = _affine(
        None, x, shape, 0, centre, scale * _or(weight, 1, channels), _or(bias, 0, channels)
    )
    return out, *(from_float64(saved if training else saved[:0]) for saved in (centre, scale))  # type: ignore[return-value]


@operator()
def _native_batch_norm_legit(x: Tensor, weight: Any, bias: Any, *rest: Any) -> Any:
    """One of its forms has no running statistics."""
    given: Any = (None, None, *rest)[-5:]
    return batch_norm(x, weight, bias, *given)


@operator()
@np.errstate(all="ignore")
def native_batch_norm_backward(
    grad: Tensor,
    x: Tensor,
    weight: Tensor | None,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    saved_mean: Tensor | None,
    saved_scale: Tensor | None,
    training: bool,
    eps: float,
    wanted: Sequence[bool],
) -> Gradients:
    grad, x, shape, channels = _dense(grad), _dense(x), tuple(x.shape[:2]), x.shape[1]
    centre = _or(saved_mean if training else running_mean, 0, channels)
    scale = (
        _or(saved_scale, 1, channels)
        if training
        else 1 / np.sqrt(_or(running_var, 1, channels) + eps)
    )
    both = moments(grad, x, math.prod(shape), 0, np.tile(centre, len(x))).reshape(2, *shape)
    (sums, products), count = running_sum(both, 1), np.float64(x.numel() // max(channels, 1))
    factor = scale * _or(weight, 1, channels)
    slope, shift = -factor * scale * scale * products / count, -factor * sums / count
    return _wanted(
        wanted,
        lambda: (
            _affine(grad, x, shape, factor, centre, slope, shift)
            if training
            else _affine(None, grad, shape, 0, 0, factor, 0)
        ),
        lambda: from_float64(products * scale),
        lambda: from_float64(sums),
    )


@operator()
@np.errstate(all="ignore")
def native_group_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    n: int,
    c: int,
    area: int,
    groups: int,
    eps: float,
) -> tuple[Tensor, Tensor, Tensor]:
    require(x.numel() == n * c * area and c % groups == 0, "the channels must divide into groups")
    x, shape = _dense(x), (n, groups, c // groups)
    centre, squares = (v.reshape(n, groups, 1) for v in mean_and_squares(x, n * groups))
    scale = 1 / np.sqrt(squares / np.float64(area * shape[2]) + eps)
    gain, shift = _or(weight, 1, c).reshape(shape[1:]), _or(bias, 0, c).reshape(shape[1:])
    out = _affine(None, x, shape, 0, centre, scale * gain, shift)
    return out, from_float64(centre[..., 0]), from_float64(scale[..., 0])


@operator()
@np.errstate(all="ignore")
def native_group_norm_backward(
    grad: Tensor,
    x: Tensor,
    saved_mean: Tensor,
    saved_scale: Tensor,
    weight: Tensor | None,
    n: int,
    c: int,
    area: int,
    groups: int,
    wanted: Sequence[bool],
) -> Gradients:
    grad, x, shape = _dense(grad), _dense(x), (n, groups, c // groups)
    centre, scale = (to_float64(saved).reshape(n, groups, 1) for saved in (saved_mean, saved_scale))
    both = moments(grad, x, n * c, 0, np.repeat(centre, shape[2])).reshape(2, *shape)
    gain = _or(weight, 1, c).reshape(shape[1:])
    sums, products = running_sum(both * gain, 3)[..., None] / np.float64(area * shape[2])
    return _wanted(
        wanted,
        lambda: _affine(
            grad, x, shape, scale * gain, centre, -scale * scale * scale * products, -scale * sums
        ),
        lambda: from_float64(running_sum(both[1] * scale).ravel()),
        lambda: from_float64(running_sum(both[0]).ravel()),
    )


def _layers(x: Tensor, shape: Sequence[int]) -> tuple[int, int]:
    outer = x.ndim - len(shape)
    require(
        outer >= 0 and list(x.shape[outer:]) == list(shape),
        f"expected an input of shape [*, {shape}]",
    )
    return outer, math.prod(x.shape[:outer])


@operator()
@np.errstate(all="ignore")
def native_layer_norm(
    x: Tensor, shape: Sequence[int], weight: Tensor | None, bias: Tensor | None, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    x, (outer, rows) = _dense(x), _layers(x, shape)
    centre, squares = mean_and_squares(x, rows)
    scale = 1 / np.sqrt(squares / np.float64(math.prod(shape)) + eps)
    out = _affine(None, x, (rows,), 0, centre, scale, 0)
    out = out if weight is None else out.mul_(weight)
    saved = (*x.shape[:outer], *[1] * len(shape))
    return (
        out if bias is None else out.add_(bias),
        from_float64(centre).view(saved),
        from_float64(scale).view(saved),
    )


@operator()
@np.errstate(all="ignore")
def native_layer_norm_backward(
    grad: Tensor,
    x: Tensor,
    shape: Sequence[int],
    saved_mean: Tensor,
    saved_scale: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    wanted: Sequence[bool],
) -> Gradients:
    grad, x, (_, rows) = _dense(grad), _dense(x), _layers(x, shape)
    centre, scale = _or(saved_mean, 0, rows), _or(saved_scale, 1, rows)
    scaled = grad if weight is None else (grad * weight).contiguous()
    sums, products = moments(scaled, x, rows, 0, centre) / np.float64(math.prod(shape))
    return _wanted(
        wanted,
        lambda: _affine(
            scaled, x, (rows,), scale, centre, -scale * scale * scale * products, -scale * sums
        ),
        lambda: total(
            _affine(None, x, (rows,), 0, centre, scale, 0).mul_(grad).view(rows, *shape), 0
        ),
        lambda: total(grad.view(rows, *shape), 0),
    )


def _others(x: Tensor, dim: int) -> list[int]:
    return [d for d in range(x.ndim) if d != dim % x.ndim]


@operator()
def _weight_norm_interface(
    direction: Tensor, length: Tensor, dim: int = 0
) -> tuple[Tensor, Tensor]:
    sizes = (
        norm(direction, 2, _others(direction, dim), True) if direction.ndim > 1 else direction.abs()
    )
    return direction * (length / sizes), sizes


@operator()
def _weight_norm_interface_backward(
    grad: Tensor, direction: Tensor, length: Tensor, sizes: Tensor, dim: int
) -> tuple[Tensor, Tensor]:
    along = grad * direction
    along = (total(along, _others(direction, dim), True) if direction.ndim > 1 else along) / sizes
    return length / sizes * (grad - direction * (along / sizes)), along
