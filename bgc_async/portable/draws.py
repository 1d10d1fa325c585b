"""Random numbers, built from integers.

Each operator takes one integer from PyTorch's generator, which is the same everywhere, and seeds
PCG64 with it. NumPy keeps that raw stream stable.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import UnportableError
from . import elementary as f
from .pointwise import Number, mapped, to_float64
from .reductions import topk
from .registry import Array, operator, require

_STEPS = 2.0**32


def _bits(shape: Sequence[int], generator: torch.Generator | None) -> Array:
    seed, count = (
        int(torch.empty((), dtype=torch.int64).random_(generator=generator)),
        math.prod(shape),
    )
    raw = np.random.PCG64(seed).random_raw((count + 1) // 2).astype("<u8", copy=False)
    return raw.view("<u4")[:count].reshape(shape)


def _drawn(x: Tensor, generator: Any, function: Callable[..., Array], uniforms: int = 1) -> Tensor:
    """A function of numbers that are uniform between 0 and 1, and equal to neither."""
    if x.dtype != torch.float32:
        raise UnportableError(f"drawing random numbers in {x.dtype}")
    if x.is_meta:
        return x
    bits = [_bits(x.shape, generator) for _ in range(uniforms)]
    return mapped(lambda *raw: function(*((one + 0.5) / _STEPS for one in raw)), *bits)


def _hits(x: Tensor, chance: Number, generator: Any) -> Tensor:
    limit = (
        to_float64(chance.double()) * _STEPS if isinstance(chance, Tensor) else int(chance * _STEPS)
    )
    require(np.all((limit >= 0) & (limit <= _STEPS)), "a probability must be from 0 to 1")
    return torch.from_numpy(np.asarray(_bits(x.shape, generator) < limit).view(np.uint8))


@operator(any_dtype=True)
def bernoulli(x: Tensor, p: Number | None = None, generator: Any = None) -> Tensor:
    return _hits(x, x if p is None else p, generator).to(x.dtype)


@operator("bernoulli_", any_dtype=True)
def bernoulli_in_place(x: Tensor, p: Number = 0.5, generator: Any = None) -> Tensor:
    return x.copy_(_hits(x, p, generator))


@operator()
def native_dropout(x: Tensor, p: float, train: bool | None) -> tuple[Tensor, Tensor]:
    kept = bernoulli(x, 1 - p if train is not False else 1.0)
    return x * kept * (1 if train is False else 0 if p == 1 else 1 / (1 - p)), kept.bool()


@operator()
def uniform(x: Tensor, low: float = 0, high: float = 1, generator: Any = None) -> Tensor:
    """On a grid of 24 bits, so that rounding does not reach `high` from [0, 1)."""
    return _drawn(x, generator, lambda u: low + (high - low) * (np.floor(u * 2**24) / 2**24))


def _standard(x: Tensor, generator: Any) -> Tensor:
    """Box and Muller."""
    return _drawn(
        x, generator, lambda u, v: np.sqrt(-2 * f.log(u)) * f.sin(2 * math.pi * v), uniforms=2
    )


def _normal_in_place(x: Tensor, mean: float = 0, std: float = 1, generator: Any = None) -> Tensor:
    return _standard(x, generator).mul_(std).add_(mean)


operator("normal_", "normal_functional")(_normal_in_place)


@operator()
def normal(
    mean: Number, std: Number = 1, size: Any = None, generator: Any = None, **options: Any
) -> Tensor:
    shapes = [value.shape for value in (mean, std) if isinstance(value, Tensor)]
    return (
        _standard(torch.empty(size or np.broadcast_shapes(*shapes), **options), generator)
        .mul_(std)
        .add_(mean)
    )


@operator()
def exponential(x: Tensor, rate: float = 1, generator: Any = None) -> Tensor:
    return _drawn(x, generator, lambda u: -f.log(u) / rate)


def _register_factories(name: str, fill: Callable[..., Tensor]) -> None:
    operator(name)(
        lambda size, generator=None, **options: fill(
            torch.empty(size, **options), generator=generator
        )
    )
    operator(f"{name}_like")(
        lambda x, generator=None, **options: fill(
            torch.empty_like(x, **options), generator=generator
        )
    )


_register_factories("rand", uniform)
_register_factories("randn", _standard)


@operator()
def rrelu_with_noise(
    x: Tensor,
    noise: Tensor,
    low: float = 1 / 8,
    high: float = 1 / 3,
    training: bool = False,
    generator: Any = None,
) -> Tensor:
    if not training:
        return torch.where(x > 0, x, x * ((low + high) / 2))
    return x * noise.copy_(torch.where(x <= 0, uniform(x, low, high, generator), 1))


@operator()
def multinomial(
    weights: Tensor, count: int, replacement: bool = False, generator: Any = None
) -> Tensor:
    require(((weights >= 0) & weights.isfinite()).all(), "invalid probabilities")
    if not replacement:
        return topk(weights / exponential(weights, generator=generator), count)[1]  # type: ignore[no-any-return]
    ends = np.cumsum(weights.double().numpy(force=True), axis=-1)
    points = (_bits((*weights.shape[:-1], count), generator) + 0.5) / _STEPS * ends[..., -1:]
    return torch.searchsorted(torch.from_numpy(ends), torch.from_numpy(points))
