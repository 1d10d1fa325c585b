"""GF(2^61 − 1) on NumPy vectors. Scalars are Python integers, vectors are uint64 below the prime.

Because 2^61 ≡ 1, multiplying by a power of two is a rotation of 61 bits. A linear combination
therefore splits each element into two halves and each weight into limbs, sums the products as
plain int64, and rotates the sums back together.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.uint64]
Integers = NDArray[np.int64]
Weights = Sequence[Sequence[int]] | Vector
Rows = Sequence[Vector] | Vector

MODULUS = 2**61 - 1
SIGNED_LIMIT = MODULUS // 2
"""The largest magnitude of a signed integer that survives the trip through the field."""

LOW_BITS = 31
LOW_MASK = (1 << LOW_BITS) - 1
_TILE = 1 << 15
_VALUES_AT_ONCE = 1 << 18


@lru_cache(maxsize=1024)
def inverse(value: int) -> int:
    return pow(value, -1, MODULUS)


def signed(value: int) -> int:
    """The integer of least magnitude that is congruent to `value`."""
    return (value + SIGNED_LIMIT) % MODULUS - SIGNED_LIMIT


def from_signed(values: Integers) -> Vector:
    """Field elements for integers of magnitude below the modulus."""
    # Unsigned, a negative value is huge until adding the modulus wraps it to its residue.
    unsigned = values.view(np.uint64)
    wrapped = unsigned + np.uint64(MODULUS)
    np.minimum(unsigned, wrapped, out=wrapped)
    return wrapped


def wrap(values: Integers) -> Vector:
    """`from_signed` in place, in runs that stay in the cache."""
    unsigned = values.view(np.uint64)
    for start in range(0, len(values), _TILE):
        run = unsigned[start : start + _TILE]
        np.minimum(run, run + np.uint64(MODULUS), out=run)
    return unsigned


def to_signed(vector: Vector) -> Integers:
    values = vector.view(np.int64)
    excess = SIGNED_LIMIT - values
    excess >>= 63
    excess &= MODULUS
    return np.subtract(values, excess, out=excess)


def add(left: Vector, right: Vector) -> Vector:
    total = left + right
    # Below the modulus the subtraction wraps to a huge value, so the minimum is the residue.
    np.minimum(total, total - np.uint64(MODULUS), out=total)
    return total


def rotate(values: Any, bits: int) -> Any:
    """`values` · 2^bits for signed integers, not yet reduced. Also compiled for scalars."""
    return ((values & (MODULUS >> bits)) << bits) + (values >> (61 - bits))


def reduce(values: Any) -> Any:
    """The residue of any int64. Also compiled for scalars."""
    folded = (values & MODULUS) + (values >> 61)
    folded += (folded >> 63) & MODULUS
    folded -= MODULUS
    return folded + ((folded >> 63) & MODULUS)


def multiply(left: Vector, right: Vector) -> Vector:
    """The element-wise product."""
    a, b = left.view(np.int64), right.view(np.int64)
    a_low, a_high, b_low, b_high = a & LOW_MASK, a >> LOW_BITS, b & LOW_MASK, b >> LOW_BITS
    middle = rotate(a_low * b_high + a_high * b_low, LOW_BITS)
    product: Integers = reduce(a_low * b_low + middle + 2 * a_high * b_high)
    return product.view(np.uint64)


def split_weights(weights: Weights) -> tuple[Integers, int]:
    """Signed limbs, most significant first, and their width in bits.

    The limbs of one row add up to at most 2^31 in magnitude, so that their products with 31-bit
    halves cannot overflow. Small weights need one limb.
    """
    if not isinstance(weights, np.ndarray):
        weights = np.array([[w % MODULUS for w in row] for row in weights], dtype=np.uint64)
    values = to_signed(weights)
    magnitudes, signs = np.abs(values), np.sign(values)
    width = LOW_BITS - values.shape[1].bit_length()
    length = max(1, int(magnitudes.max(initial=0)).bit_length())
    shifts = reversed(range(0, length, width))
    return np.stack([signs * ((magnitudes >> s) & ((1 << width) - 1)) for s in shifts]), width


def combine(weights: Weights, rows: Rows) -> Vector:
    """The matrix product (m × k) · (k × d), for k ≥ 1."""
    limbs, width = split_weights(weights)
    length = len(rows[0])
    result = np.empty((limbs.shape[1], length), dtype=np.int64)
    stride = max(64, _TILE // len(rows))
    for start in range(0, length, stride):
        span = slice(start, start + stride)
        block = rows[:, span] if isinstance(rows, np.ndarray) else np.array([r[span] for r in rows])
        values = block.view(np.int64)
        lows = np.einsum("lmk,kd->lmd", limbs, values & LOW_MASK)
        highs = np.einsum("lmk,kd->lmd", limbs, values >> LOW_BITS)
        first, *rest = reduce(lows + rotate(highs, LOW_BITS))
        for part in rest:
            first = reduce(rotate(first, width) + part)
        result[:, span] = first
    return result.view(np.uint64)


def accumulate(total: Vector, terms: Iterable[tuple[int, Vector]]) -> Vector:
    """Add Σ weight · row to `total` in place. Only a few rows are held at a time."""
    remaining = iter(terms)
    while some := list(islice(remaining, max(1, _VALUES_AT_ONCE // len(total)))):
        weights, rows = [weight for weight, _ in some], [row for _, row in some]
        block = (
            np.array(rows, dtype=np.uint64) if rows[1:] else np.asarray(rows[0], np.uint64)[None]
        )
        is_sparse = np.count_nonzero(block) < len(total) // 2
        at = np.flatnonzero(block.any(axis=0)) if is_sparse else slice(None)
        total[at] = add(total[at], combine([weights], block[:, at])[0])
    return total


def scale(vector: Vector, factor: int) -> Vector:
    """Plus or minus a power of two, as in the smallest pools, is only a rotation."""
    for is_negative, size in enumerate((factor % MODULUS, -factor % MODULUS)):
        if size.bit_count() == 1:
            rotated: Vector = rotate(vector, size.bit_length() - 1) if size > 1 else vector
            return from_signed(-rotated.view(np.int64)) if is_negative else rotated
    scaled: Vector = combine([[factor]], [vector])[0]
    return scaled
