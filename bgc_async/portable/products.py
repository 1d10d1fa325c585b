"""Matrix products and convolutions."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import UnportableError
from .gemm import multiply, operand
from .pointwise import from_float64, to_float64
from .reductions import running_sum, total
from .registry import Array, operator, require

Sizes = Sequence[int]


def _product(left: Tensor, right: Tensor) -> Tensor:
    require(
        left.shape[:-2] == right.shape[:-2] and left.shape[-1] == right.shape[-2],
        f"mat1 and mat2 shapes cannot be multiplied ({list(left.shape)} and {list(right.shape)})",
    )
    require(left.dtype == right.dtype == torch.float32, "mat1 and mat2 must have the same dtype")
    out = torch.empty((*left.shape[:-1], right.shape[-1]), dtype=torch.float32)
    if not (out.numel() and left.numel()):
        return out.zero_()
    groups = range(left.ndim - 2), [-2], [-1]
    multiply(*(operand(tensor, *groups) for tensor in (left, right, out)))
    return out


@operator()
def mm(left: Tensor, right: Tensor) -> Tensor:
    require(left.ndim == right.ndim == 2, "both must be matrices")
    return _product(left, right)


@operator()
def bmm(left: Tensor, right: Tensor) -> Tensor:
    require(left.ndim == right.ndim == 3, "both must be 3D tensors")
    return _product(left, right)


@operator()
def mv(matrix: Tensor, vector: Tensor) -> Tensor:
    return mm(matrix, vector[:, None]).view(-1)


@operator("dot", "vdot")
def dot(left: Tensor, right: Tensor) -> Tensor:
    return mm(left[None], right[:, None]).view(())


def _plus(product: Tensor, base: Tensor, beta: float, alpha: float) -> Tensor:
    product = product if alpha == 1 else product.mul_(alpha)
    return product.add_(base if beta == 1 else base * beta) if beta else product


@operator("addmm", "baddbmm")
def addmm(base: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    return _plus((mm if left.ndim < 3 else bmm)(left, right), base, beta, alpha)


@operator()
def addmv(
    base: Tensor, matrix: Tensor, vector: Tensor, beta: float = 1, alpha: float = 1
) -> Tensor:
    return _plus(mv(matrix, vector), base, beta, alpha)


@operator()
def addbmm(base: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    return _plus(total(bmm(left, right), [0]), base, beta, alpha)


@operator()
def _grouped_mm(left: Tensor, right: Tensor, offs: Tensor | None = None, *_: None) -> Tensor:
    """A mixture of experts' product. `offs` cuts each operand that is a matrix into groups."""
    if offs is None:
        return bmm(left, right)
    groups = [slice(*ends) for ends in itertools.pairwise([0, *offs.tolist()])]
    if left.ndim == right.ndim:
        return torch.stack([mm(left[:, group], right[group]) for group in groups])
    if left.ndim == 3:
        return _grouped_mm(right.mT, left.mT, offs).mT
    out = left.new_zeros((len(left), right.shape[2]))
    for group, expert in zip(groups, right, strict=True):
        out[group] = mm(left[group], expert)
    return out


@operator()
def linalg_qr(x: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """For orthogonal first weights: Householder's reflections, with LAPACK's signs."""
    if x.ndim != 2 or mode != "reduced":
        raise UnportableError("aten.linalg_qr, except in the reduced mode and for one matrix")
    upper, rank, mirrors = to_float64(x), min(x.shape), []
    for at in range(rank):
        normal = upper[at:, at].copy()
        if normal[1:].any():
            normal[0] += np.copysign(np.sqrt(running_sum(normal * normal)), normal[0])
            mirrors.append((at, normal[:, None] * np.sqrt(2 / running_sum(normal * normal))))
            _reflect(upper, *mirrors[-1])
    basis = np.eye(len(x), rank)
    for mirror in reversed(mirrors):
        _reflect(basis, *mirror)
    return from_float64(basis), from_float64(np.triu(upper[:rank]))


def _reflect(matrix: Array, at: int, normal: Array) -> None:
    matrix[at:, at:] -= normal * running_sum(normal * matrix[at:, at:])


@operator()
def _trilinear(*args: Tensor | Sizes | int) -> Tensor:
    """Three tensors, the dimensions that each lacks, and those to sum over."""
    factors, (*missing, summed) = [], [arg for arg in args if isinstance(arg, Sequence)]
    for tensor, dimensions in zip(
        (arg for arg in args if isinstance(arg, Tensor)), missing, strict=True
    ):
        for dimension in sorted(dimensions):
            tensor = tensor.unsqueeze(dimension)
        factors.append(tensor)
    return total(factors[0] * factors[1] * factors[2], summed)


class _Geometry:
    """A convolution from (N, groups · C, *sizes) to (N, groups · O, *steps)."""

    def __init__(self, weight: Tensor, stride: Sizes, padding: Sizes, dilation: Sizes, groups: int):
        self.kernel, self.groups = weight.shape[2:], groups
        self.stride, self.padding, self.dilation = (
            list(values) * (len(self.kernel) // len(values))
            for values in (stride, padding, dilation)
        )
        require(min(*self.stride, *self.dilation, groups) > 0, "strides must be positive")
        require(min(self.padding) >= 0 and weight.numel(), "negative padding or an empty weight")
        require(len(weight) % groups == 0, "the weight's first size must divide into groups")
        self._taps = list(range(3, 3 + len(self.kernel)))
        self._places = [tap + len(self.kernel) for tap in self._taps]

    def steps(self, sizes: Sizes) -> list[int]:
        parts = zip(sizes, self.kernel, self.stride, self.padding, self.dilation, strict=True)
        steps = [(size + 2 * p - d * (k - 1) - 1) // s + 1 for size, k, s, p, d in parts]
        require(min(steps) > 0, "Kernel size can't be greater than actual input size")
        return steps

    def _grouped(self, tensor: Tensor, dimension: int) -> Tensor:
        return torch.unflatten(tensor, dimension, (self.groups, -1))

    def _patches(
        self, source: Tensor, kernel: Sizes, steps: Sizes, gaps: Sizes, stride: Sizes
    ) -> Tensor:
        """A view of (N, groups, C, *kernel, *steps)."""
        source = self._grouped(source, 1)
        spatial = source.stride()[3:]
        strides = [
            a * b for factors in (gaps, stride) for a, b in zip(spatial, factors, strict=True)
        ]
        return source.as_strided(
            (*source.shape[:3], *kernel, *steps), (*source.stride()[:3], *strides)
        )

    def _windows(self, source: Tensor, steps: Sizes) -> Tensor:
        padded = _padded(source, [(p, p) for p in self.padding])
        return self._patches(padded, self.kernel, steps, self.dilation, self.stride)

    def _slide(self, patches: Tensor, weight: Tensor, out: Tensor) -> None:
        """`weight` is (groups, outputs, C, *kernel)."""
        multiply(
            operand(patches, [1], [0, *self._places], [2, *self._taps]),
            operand(weight, [0], [2, *self._taps], [1]),
            operand(self._grouped(out, 1), [1], [0, *self._taps], [2]),
        )

    def forward(self, source: Tensor, weight: Tensor, steps: Sizes) -> Tensor:
        channels = weight.shape[1] * self.groups
        require(source.shape[1] == channels, f"expected {channels} channels, not {source.shape[1]}")
        out = torch.empty((len(source), len(weight), *steps), dtype=torch.float32)
        if out.numel():
            self._slide(self._windows(source, steps), self._grouped(weight, 0), out)
        return out

    def to_weight(self, source: Tensor, grad: Tensor, shape: Sizes) -> Tensor:
        out = torch.zeros(shape, dtype=torch.float32)
        if grad.numel():
            patches = self._windows(source, grad.shape[2:])
            multiply(
                operand(patches, [1], [2, *self._taps], [0, *self._places]),
                operand(self._grouped(grad, 1), [1], [0, *self._taps], [2]),
                operand(self._grouped(out, 0), [0], [2, *self._taps], [1]),
            )
        return out

    def to_source(self, grad: Tensor, weight: Tensor, sizes: Sizes) -> Tensor:
        """The places that are alike modulo the stride meet the same taps, as one convolution."""
        require(
            grad.shape[1] == len(weight), f"expected {len(weight)} channels, not {grad.shape[1]}"
        )
        out = torch.zeros((len(grad), weight.shape[1] * self.groups, *sizes), dtype=torch.float32)
        axes = zip(sizes, self.kernel, self.stride, self.padding, self.dilation, strict=True)
        flipped = self._grouped(weight, 0).transpose(1, 2)
        for phases in itertools.product(*(_phases(*axis) for axis in axes)) if out.numel() else ():
            places, taps, firsts, gaps = zip(*phases, strict=True)
            target, kernel = out[(..., *places)], flipped[(..., *taps)].flip(self._taps)
            reach = zip(
                firsts, gaps, kernel.shape[3:], target.shape[2:], grad.shape[2:], strict=True
            )
            padded = _padded(grad, [(-f, f + g * (k - 1) + t - size) for f, g, k, t, size in reach])
            ones = [1] * len(sizes)
            self._slide(
                self._patches(padded, kernel.shape[3:], target.shape[2:], gaps, ones),
                kernel,
                target,
            )
        return out


def _phases(
    size: int, kernel: int, stride: int, pad: int, dilation: int
) -> list[tuple[slice, slice, int, int]]:
    """Each has its places, its taps, the step that its first place reads first, and their gap."""
    period, phases = stride // math.gcd(stride, dilation), []
    for place in range(min(stride, size)):
        if taps := [tap for tap in range(kernel) if (place + pad - tap * dilation) % stride == 0]:
            first = (place + pad - taps[-1] * dilation) // stride
            places = slice(place, None, stride)
            phases.append(
                (places, slice(taps[0], None, period), first, period * dilation // stride)
            )
    return phases


def _padded(tensor: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    flat = [margin for pair in reversed(margins) for margin in pair]
    if min(flat) < 0:
        grown = _padded(tensor, [(max(a, 0), max(b, 0)) for a, b in margins])
        return grown[(..., *(slice(max(-a, 0), b if b < 0 else None) for a, b in margins))]
    return torch.constant_pad_nd(tensor, flat) if any(flat) else tensor


@operator("convolution", "_convolution")
def convolution(
    source: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Sizes,
    padding: Sizes,
    dilation: Sizes,
    transposed: bool,
    output_padding: Sizes,
    groups: int,
    *_: bool,
) -> Tensor:
    require(source.ndim == weight.ndim > 2, "the input and the weight differ in dimensions")
    require(
        source.dtype == weight.dtype == torch.float32, "Input and weight types should be the same"
    )
    require(bias is None or bias.dtype == source.dtype, "Input and bias types should be the same")
    shape = _Geometry(weight, stride, padding, dilation, groups)
    if transposed:
        extra = list(output_padding) * (len(shape.kernel) // len(output_padding))
        parts = source.shape[2:], shape.kernel, shape.stride, shape.padding, shape.dilation, extra
        sizes = [
            (n - 1) * s - 2 * p + d * (k - 1) + e + 1
            for n, k, s, p, d, e in zip(*parts, strict=True)
        ]
        out = shape.to_source(source, weight, sizes)
    else:
        out = shape.forward(source, weight, shape.steps(source.shape[2:]))
    return out if bias is None else out.add_(bias.view(out.shape[1], *[1] * len(shape.kernel)))


@operator()
def convolution_backward(
    grad: Tensor,
    source: Tensor,
    weight: Tensor,
    bias_sizes: Sizes | None,
    stride: Sizes,
    padding: Sizes,
    dilation: Sizes,
    transposed: bool,
    output_padding: Sizes,
    groups: int,
    wanted: Sequence[bool],
) -> tuple[Tensor | None, ...]:
    shape, sizes = _Geometry(weight, stride, padding, dilation, groups), source.shape[2:]
    wide, narrow = (grad, source) if transposed else (source, grad)
    return (
        (shape.forward if transposed else shape.to_source)(grad, weight, sizes)
        if wanted[0]
        else None,
        shape.to_weight(wide, narrow, weight.shape) if wanted[1] else None,
        total(grad, [0, *range(2, grad.ndim)]) if wanted[2] else None,
    )
