"""Arithmetic that gives the same bits on every CPU, BLAS and number of threads.

Values are float64 multiples of 2^−16. While a sum of their products stays below 2^53 steps of
2^−32, every partial sum is exact, so neither its order nor fused multiply-adds can change it.
Everything else here uses only operations with a single IEEE result.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..coding.field import Integers
from ..samples import GRID_BITS, Array

ONE = float(1 << GRID_BITS)
PRODUCT_ONE = ONE * ONE
EXACT_LIMIT = 2.0**53

_BLOCK_VALUES = 1 << 15
_LN_2 = 0.6931471805599453
_EXP_SERIES = [1 / math.factorial(power) for power in reversed(range(9))]
_ATANH_SERIES = [2 / power for power in reversed(range(1, 18, 2))]


def snap(values: Array, bits: int = GRID_BITS, plus: Array | float = 0.0) -> Array:
    """Round `values` + `plus` to multiples of 2^−bits, in place. `plus` is on the grid.

    Next to 1.5 · 2^(52 − bits), neighbouring floats are one grid step apart, so adding it rounds.
    """
    shift = math.ldexp(1.5, 52 - bits)
    values += plus + shift
    values -= shift
    return values


def magnitude(values: Array) -> float:
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))


def blocks(values: Array) -> Iterator[slice]:
    """Runs of rows that stay in the cache through several element-wise passes."""
    stride = max(1, _BLOCK_VALUES // values.shape[1])
    return (slice(start, start + stride) for start in range(0, len(values), stride))


def integer_product(left: Array, right: Array, term_limit: float, out: Integers) -> None:
    """`left @ right` of grid values in steps of 2^−32, where no term passes `term_limit`.

    A long inner dimension is split, and its exact parts are added as integers.
    """
    stride = int(EXACT_LIMIT // max(term_limit * PRODUCT_ONE, 1.0))
    # The floats take the place of their integers, so a long product needs no second array.
    floats = np.matmul(left[:, :stride], right[:stride], out=out.view(np.float64))
    for rows in blocks(out):
        out[rows] = floats[rows] * PRODUCT_ONE
    for start in range(stride, len(right), stride):
        part = left[:, start : start + stride] @ right[start : start + stride]
        out += (part * PRODUCT_ONE).astype(np.int64)


def product(left: Array, right: Array, term_limit: float) -> Array:
    """The exact `left @ right` of grid values, where no term is larger than `term_limit`."""
    if len(right) * term_limit * PRODUCT_ONE <= EXACT_LIMIT:
        exact: Array = left @ right
        return exact
    out = np.empty((len(left), right.shape[1]), dtype=np.int64)
    integer_product(left, right, term_limit, out)
    return out / PRODUCT_ONE


def _horner(coefficients: list[float], point: Array) -> Array:
    value = np.full_like(point, coefficients[0])
    for coefficient in coefficients[1:]:
        value *= point
        value += coefficient
    return value


def exp(values: Array) -> Array:
    """e^x to a relative 1e-9. NumPy's own differs between CPUs."""
    powers = np.rint(values / _LN_2)
    result: Array = np.ldexp(_horner(_EXP_SERIES, values - powers * _LN_2), powers.astype(np.intc))
    return result


def log(values: Array) -> Array:
    """ln x to within 1e-9, for x > 0."""
    mantissas, powers = np.frexp(values)
    ratio = (mantissas - 1) / (mantissas + 1)
    result: Array = ratio * _horner(_ATANH_SERIES, ratio * ratio) + powers * _LN_2
    return result
