"""Elementary functions of float64, from + − × ÷, square roots and bit operations alone.

Their error is far below float32's last place, so their results are nearly always correctly rounded.
They work on NumPy arrays. Those marked `_compilable` also work on one value in a compiled kernel.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numba.extending import register_jitable

from .registry import Array

Function = TypeVar("Function", bound=Callable[..., Any])

LN_2, LN_10 = 0.6931471805599453, 2.302585092994046
ROOT_HALF, TWO_OVER_ROOT_PI = 0.7071067811865476, 1.1283791670955126
_ROUNDER = 6755399441055744.0
"""1.5 · 2^52: adding it rounds to a whole number, which is then in the low bits."""
_TWO_OVER_PI = 0xA2F9836E4E441529FC2757D1F534DDC0DB6295993C439041FE5163ABDEBBC561
"""Times 2^256."""
_HALF_PI = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
"""In parts of 33 bits, whose products with up to 2^20 quarter turns are exact."""


def _compilable(function: Function) -> Function:
    register_jitable(inline="always", error_model="numpy")(function)
    return function


@_compilable
def _exp_parts(x: Any) -> tuple[Any, Any]:
    """2^k and e^r − 1, where x = k · ln 2 + r. Beyond ±700, float32 has only 0 and infinity."""
    x = np.minimum(np.maximum(x, -700.0), 700.0)
    shifted = np.float64(x * (1 / LN_2) + _ROUNDER)
    r = x - (shifted - _ROUNDER) * LN_2
    square = r * r
    high = (1 / 720 + r * (1 / 5040)) + square * (1 / 40320 + r * (1 / 362880))
    low = (1 / 2 + r * (1 / 6)) + square * (1 / 24 + r * (1 / 120))
    power = np.int64((shifted.view(np.int64) + 1023) << 52).view(np.float64)
    return power, r + square * (low + square * square * high)


@_compilable
def exp(x: Any) -> Any:
    power, rest = _exp_parts(x)
    return (power + power * rest) * (x > -700)


@_compilable
def expm1(x: Any) -> Any:
    power, rest = _exp_parts(x)
    return (power - 1) + power * rest


@_compilable
def sigmoid(x: Any) -> Any:
    return (x > -700) / (1 + exp(-x))


@_compilable
def tanh(x: Any) -> Any:
    grown = expm1(2 * x)
    return grown / (grown + 2)


@_compilable
def scaled_erfc(z: Any) -> Any:
    """e^(z²) · erfc z for z from 0 to 28, as a least-squares fit to a relative 3e-10."""
    t = 1 / (1 + z * (1 / 3))
    u = t * t
    low = (0.18806328081133325 + t * 0.18805964093676242) + u * (
        0.17767779936257153 + t * 0.15609839860663863
    )
    middle = (0.13097152313835533 + t * 0.07664622735486218) + u * (
        0.09876483178112962 - t * 0.044329688252175266
    )
    high = (0.06734254484213563 - t * 0.007253011344998981) + u * (
        (t * 0.054008480461607146 - 0.07453619137965338) - u * 0.011513836545472346
    )
    return t * (low + u * u * (middle + u * u * high))


@_compilable
def bell(x: Any) -> tuple[Any, Any]:
    """The normal distribution's Φ and φ."""
    density = exp(-0.5 * x * x)
    tail = 0.5 * density * scaled_erfc(np.abs(x) * ROOT_HALF)
    return tail + (x >= 0) * (1 - 2 * tail), density * 0.3989422804014327


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    """The lowest power comes first."""
    value = np.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value *= x
        value += coefficient
    return value


_ATANH = [2 / (2 * n + 1) for n in range(10)]
_ATAN = [(-1) ** n / (2 * n + 1) for n in range(11)]
_SIN = [(-1) ** n / math.factorial(2 * n + 1) for n in range(8)]
_COS = [(-1) ** n / math.factorial(2 * n) for n in range(9)]
_ERF = [(-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(10)]


def log(x: Array) -> Array:
    mantissa, power = np.frexp(x)
    is_low = mantissa < ROOT_HALF
    mantissa = mantissa * (1 + is_low)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = ratio * _horner(_ATANH, ratio * ratio) + (power - is_low) * LN_2
    return np.where(x > 0, np.where(x == np.inf, x, value), np.where(x == 0, -np.inf, np.nan))


def log1p(x: Array) -> Array:
    ratio = x / (x + 2)
    return np.where(np.abs(x) < 0.25, ratio * _horner(_ATANH, ratio * ratio), log(1 + x))


def softplus(x: Array) -> Array:
    value: Array = np.maximum(x, 0) + log1p(exp(-np.abs(x)))
    return value


def power(base: Array, exponent: Array) -> Array:
    value = exp(exponent * log(size := np.abs(base)))
    is_whole = exponent == np.floor(exponent)
    is_odd = is_whole & (np.abs(exponent) < 2**53) & (np.floor(exponent / 2) * 2 != exponent)
    value = np.where((size == 1) & np.isinf(exponent), 1, value)
    value = np.where((base < 0) & ~is_whole & np.isfinite(base), np.nan, value)
    return np.where(
        (exponent == 0) | (base == 1), 1, np.where(is_odd, np.copysign(value, base), value)
    )


def sin(x: Array, quarters: int = 0) -> Array:
    """sin(x + quarters · π/2)."""
    turns = np.rint(x * (2 / math.pi))
    rest = ((x - turns * _HALF_PI[0]) - turns * _HALF_PI[1]) - turns * _HALF_PI[2]
    for at in np.flatnonzero((np.abs(x) > 2**20) & np.isfinite(x)):
        top, bottom = float(x[at]).as_integer_ratio()
        whole, part = divmod(top * _TWO_OVER_PI + (bottom << 255), bottom << 256)
        turns[at], rest[at] = whole % 4, (part - (bottom << 255)) / (bottom << 256) * (math.pi / 2)
    quadrant, square = (
        np.nan_to_num(turns, posinf=0, neginf=0).astype(np.int64) + quarters,
        rest * rest,
    )
    value = np.where(quadrant & 1, _horner(_COS, square), rest * _horner(_SIN, square))
    return np.where(quadrant & 2, -value, value)


def cos(x: Array) -> Array:
    return sin(x, quarters=1)


def atan(x: Array) -> Array:
    is_steep = np.abs(x) > 1
    t = np.where(is_steep, 1 / np.abs(x), np.abs(x))
    for _ in range(2):
        t = t / (1 + np.sqrt(1 + t * t))
    angle = 4 * t * _horner(_ATAN, t * t)
    value: Array = np.copysign(np.where(is_steep, math.pi / 2 - angle, angle), x)
    return value


def atan2(y: Array, x: Array) -> Array:
    ratio = np.where(np.isinf(x) & np.isinf(y), 1, np.where((y == 0) & (x == 0), 0, np.abs(y / x)))
    value: Array = np.copysign(np.where(np.signbit(x), math.pi - atan(ratio), atan(ratio)), y)
    return value


def erfc(x: Array) -> Array:
    tail: Array = exp(-x * x) * scaled_erfc(np.abs(x))
    return np.where(x < 0, 2 - tail, tail)


def erf(x: Array) -> Array:
    near = TWO_OVER_ROOT_PI * x * _horner(_ERF, x * x)
    return np.where(np.abs(x) < 0.5, near, np.copysign(1 - erfc(np.abs(x)), x))


def erfinv(y: Array) -> Array:
    """Two of Halley's steps from Winitzki's approximation."""
    size = np.abs(y)
    logarithm = log1p(-size) + log1p(size)
    centre = 2 / (math.pi * 0.147) + logarithm / 2
    x = np.sqrt(np.abs(np.sqrt(centre * centre - logarithm / 0.147) - centre))
    for _ in range(2):
        miss = np.where(size < 0.5, erf(x) - size, (1 - size) - erfc(x))
        x = x - miss / (TWO_OVER_ROOT_PI * exp(-x * x) + x * miss)
    value: Array = np.copysign(np.where(size == 1, np.inf, x), y)
    return value
