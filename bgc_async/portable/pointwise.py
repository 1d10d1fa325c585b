"""Operators on single values: arithmetic that might be fused, elementary functions, activations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import UnportableError
from . import elementary as f
from . import kernels
from .registry import Array, operator, require
from .threads import share

Number = Tensor | float
_PIECE = 1 << 13
_PASSES_OF_AN_EXP = 8


def to_float64(x: Number) -> Array:
    return x.numpy(force=True).astype(np.float64) if isinstance(x, Tensor) else np.array(float(x))


def from_float64(values: Array) -> Tensor:
    return torch.from_numpy(np.asarray(values, order="C")).float()


def mapped(function: Callable[..., Array], *inputs: Number | Array) -> Tensor:
    """A function of float64 arrays, in runs that stay in the cache, rounded once at the end."""
    wide = np.broadcast_arrays(
        *(x.numpy(force=True) if isinstance(x, Tensor) else x for x in inputs)
    )
    out, flat = torch.empty(wide[0].shape, dtype=torch.float32), [array.ravel() for array in wide]
    target = out.numpy().reshape(-1)
    with np.errstate(all="ignore"):
        for at in range(0, len(target), _PIECE):
            target[at : at + _PIECE] = function(
                *(a[at : at + _PIECE].astype(np.float64) for a in flat)
            )
    return out


def _asinh(x: Array) -> Array:
    size = np.abs(x)
    value = np.where(
        size > 1e8, f.log(size) + f.LN_2, f.log1p(size + x * x / (1 + np.sqrt(1 + x * x)))
    )
    return np.asarray(np.copysign(value, x))


def _mish_slope(x: Array) -> Array:
    gate = f.tanh(f.softplus(x))
    return np.asarray(gate + x * f.sigmoid(x) * (1 - gate * gate))


def _log_add_exp(x: Array, y: Array) -> Array:
    return np.where(np.isinf(x) & (x == y), x, np.maximum(x, y) + f.log1p(f.exp(-np.abs(x - y))))


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "expm1": f.expm1,
    "exp2": lambda x: f.exp(x * f.LN_2),
    "log": f.log,
    "log1p": f.log1p,
    "log2": lambda x: f.log(x) / f.LN_2,
    "log10": lambda x: f.log(x) / f.LN_10,
    "sin": f.sin,
    "cos": f.cos,
    "tan": lambda x: f.sin(x) / f.cos(x),
    "asin": lambda x: f.atan2(x, np.sqrt((1 - x) * (1 + x))),
    "acos": lambda x: f.atan2(np.sqrt((1 - x) * (1 + x)), x),
    "atan": f.atan,
    "atan2": f.atan2,
    "sinh": lambda x: (f.expm1(x) - f.expm1(-x)) / 2,
    "cosh": lambda x: (f.exp(x) + f.exp(-x)) / 2,
    "asinh": _asinh,
    "acosh": lambda x: np.where(x < 1, np.nan, f.log(x + np.sqrt((x - 1) * (x + 1)))),
    "atanh": lambda x: (f.log1p(x) - f.log1p(-x)) / 2,
    "erf": f.erf,
    "erfc": f.erfc,
    "erfinv": f.erfinv,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "hypot": lambda x, y: np.where(np.isinf(x) | np.isinf(y), np.inf, np.sqrt(x * x + y * y)),
    "logaddexp": _log_add_exp,
    "xlogy": lambda x, y: np.where((x == 0) & ~np.isnan(y), 0, x * f.log(y)),
    "mish": lambda x: x * f.tanh(f.softplus(x)),
    "mish_backward": lambda grad, x: grad * _mish_slope(x),
    "log_sigmoid_backward": lambda grad, x: grad * f.sigmoid(-x),
    "fmod": np.fmod,
    "remainder": np.remainder,
    "floor_divide": np.floor_divide,
}


def _register(name: str, function: Callable[..., Array]) -> None:
    arity = getattr(function, "nin", None) or function.__code__.co_argcount - len(
        function.__defaults__ or ()
    )
    operator(name)(lambda *inputs: mapped(function, *map(_as_float32, inputs[:arity])))


def _as_float32(x: Number) -> Tensor:
    """As PyTorch rounds a number, or a whole tensor, before it meets a float32 one."""
    return torch.as_tensor(x, dtype=torch.float32)


for _name, _function in _FUNCTIONS.items():
    _register(_name, _function)


@operator()
def sqrt(x: Tensor) -> Tensor:
    """The vendor libraries' roots are not correctly rounded, and NumPy's are."""
    with np.errstate(invalid="ignore"):
        return torch.from_numpy(np.asarray(np.sqrt(x.float().numpy(force=True))))


@operator("pow")
def power(base: Number, exponent: Number) -> Tensor:
    if isinstance(base, Tensor) and not isinstance(exponent, Tensor):
        base = base.float()
        if exponent in (1, 2, 3):
            return (
                base.clone()
                if exponent == 1
                else base * base
                if exponent == 2
                else base * base * base
            )
        if abs(exponent) == 0.5:
            return sqrt(base) if exponent > 0 else mapped(_FUNCTIONS["rsqrt"], base)
    return mapped(f.power, base, exponent)


def _scaled(x: Number, alpha: float) -> Number:
    return x if alpha == 1 else x * alpha


@operator(any_dtype=True)
def add(x: Tensor, other: Number, alpha: float = 1) -> Tensor:
    return torch.add(x, _scaled(other, alpha))


@operator("add_", any_dtype=True)
def add_in_place(x: Tensor, other: Number, alpha: float = 1) -> Tensor:
    return x.add_(_scaled(other, alpha))


@operator("div_", any_dtype=True)
def div_in_place(x: Tensor, other: Number, rounding_mode: str | None = None) -> Tensor:
    return div(x, other, rounding_mode) if rounding_mode else x.div_(other)


@operator(any_dtype=True)
def sub(x: Tensor, other: Number, alpha: float = 1) -> Tensor:
    return torch.sub(x, _scaled(other, alpha))


@operator(any_dtype=True)
def rsub(x: Tensor, other: Number, alpha: float = 1) -> Tensor:
    return torch.rsub(x if alpha == 1 else x * alpha, other)


@operator(any_dtype=True)
def div(x: Tensor, other: Number, rounding_mode: str | None = None) -> Tensor:
    if rounding_mode != "floor" or not (dtype := torch.result_type(x, other)).is_floating_point:
        return torch.div(x, other, rounding_mode=rounding_mode)
    if dtype != torch.float32:
        raise UnportableError(f"floor division in {dtype}")
    return mapped(np.floor_divide, _as_float32(x), _as_float32(other))


@operator(any_dtype=True)
def addcmul(x: Tensor, left: Tensor, right: Tensor, value: float = 1) -> Tensor:
    return x + _scaled(left, value) * right


@operator(any_dtype=True)
def addcdiv(x: Tensor, top: Tensor, bottom: Tensor, value: float = 1) -> Tensor:
    return x + _scaled(top, value) / bottom


@operator()
def lerp(start: Tensor, end: Tensor, weight: Number) -> Tensor:
    """From the nearer end, so that both ends are exact."""
    gap = end - start
    if isinstance(weight, Tensor):
        return torch.where(weight.abs() < 0.5, start + gap * weight, end - gap * (1 - weight))
    return gap.mul_(weight).add_(start) if abs(weight) < 0.5 else end - gap.mul_(1 - weight)


@operator("round", any_dtype=True)
def rounded(x: Tensor, decimals: int = 0) -> Tensor:
    scale = float(10 ** abs(decimals))
    if not decimals:
        return x.round()
    return (x * scale).round() / scale if decimals > 0 else (x / scale).round() * scale


def _flat_like(x: Tensor) -> tuple[Tensor, Tensor]:
    """`x` with no gaps in its memory, and room for a result that is laid out alike."""
    out = torch.empty_like(x := x.float())
    return x if out.stride() == x.stride() else torch.empty_like(out).copy_(x), out


def activated(kind: int, x: Tensor) -> Tensor:
    x, out = _flat_like(x)
    given, passes = (
        (kind, x.data_ptr(), out.data_ptr()),
        1 if kind == kernels.RELU else _PASSES_OF_AN_EXP,
    )
    share(lambda start, stop: kernels.activate(*given, start, stop), x.numel(), passes * x.numel())
    return out


def _backpropagated(kind: int, grad: Tensor, x: Tensor) -> Tensor:
    x, out = _flat_like(x)
    if (grad.shape, grad.stride(), grad.dtype) != (x.shape, x.stride(), x.dtype):
        grad = torch.empty_like(out).copy_(grad)
    given, work = (
        (kind, grad.data_ptr(), x.data_ptr(), out.data_ptr()),
        _PASSES_OF_AN_EXP * x.numel(),
    )
    share(lambda start, stop: kernels.backpropagate(*given, start, stop), x.numel(), work)
    return out


for _name in ("relu", "exp", "sigmoid", "tanh", "silu"):
    operator(_name)(partial(activated, getattr(kernels, _name.upper())))
operator("silu_backward")(partial(_backpropagated, kernels.SILU))


def _gelu_kind(approximate: str) -> int:
    require(approximate in ("none", "tanh"), "approximate must be 'none' or 'tanh'")
    return kernels.GELU if approximate == "none" else kernels.GELU_TANH


@operator()
def gelu(x: Tensor, approximate: str = "none") -> Tensor:
    return activated(_gelu_kind(approximate), x)


@operator()
def gelu_backward(grad: Tensor, x: Tensor, approximate: str = "none") -> Tensor:
    return _backpropagated(_gelu_kind(approximate), grad, x)


@operator()
def sigmoid_backward(grad: Tensor, output: Tensor) -> Tensor:
    return grad * (1 - output) * output


@operator()
def tanh_backward(grad: Tensor, output: Tensor) -> Tensor:
    return grad * ((1 - output) * (1 + output))


@operator()
def softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    return mapped(lambda v: np.where(v * beta > threshold, v, f.softplus(v * beta) / beta), x)


@operator()
def softplus_backward(grad: Tensor, x: Tensor, beta: float, threshold: float) -> Tensor:
    return grad * mapped(lambda v: np.where(v * beta > threshold, 1, f.sigmoid(v * beta)), x)


@operator()
def log_sigmoid_forward(x: Tensor) -> tuple[Tensor, Tensor]:
    return mapped(lambda v: -f.softplus(-v), x), x.new_empty(0)


@operator()
def elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    return mapped(lambda v: scale * np.where(v > 0, v, alpha * f.expm1(v * input_scale)), x)


@operator()
def celu(x: Tensor, alpha: float = 1) -> Tensor:
    return elu(x, alpha, 1, 1 / alpha)


def _built(values: Array, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    return torch.from_numpy(values).to(dtype or torch.get_default_dtype())


@operator(any_dtype=True)
def arange(*bounds: float, **options: Any) -> Tensor:
    native = torch.arange(*bounds, **options)
    if not native.is_floating_point() or native.is_meta:
        return native
    start, step = bounds[0] if bounds[1:] else 0, bounds[2] if bounds[2:] else 1
    return _built(start + step * np.arange(len(native), dtype=np.float64), native.dtype)


@operator(any_dtype=True)
def linspace(start: Number, end: Number, steps: int, **options: Any) -> Tensor:
    low, high, places = float(start), float(end), np.arange(steps, dtype=np.float64)
    step = (high - low) / max(steps - 1, 1)
    return _built(
        np.where(2 * places < steps, low + step * places, high - step * places[::-1]), **options
    )
