"""`field.combine` compiled, for the main node's long vectors."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from ..portable.compiling import compiled, pointer_to
from . import field
from .field import LOW_BITS, LOW_MASK, Integers, Vector

_TILE = 512
_rotate = numba.njit(inline="always")(field.rotate)
_reduce = numba.njit(inline="always")(field.reduce)
_pointer = pointer_to(numba.int64)


def _combine_tile(
    limbs: Any, width: int, addresses: Any, start: int, low: Any, high: Any, out: Any
) -> None:
    size = len(out)
    for i in range(size):
        out[i] = 0
    for limb in range(len(limbs)):
        for i in range(size):
            low[i] = 0
        for i in range(size):
            high[i] = 0
        for row in range(len(addresses)):
            # The casts and masks tell the compiler that 32 × 32-bit vector products will do.
            weight = np.int64(np.int32(limbs[limb, row]))
            if weight:
                values = numba.carray(_pointer(addresses[row] + 8 * start), size)
                for i in range(size):
                    value = values[i]
                    low[i] += weight * (value & LOW_MASK)
                    high[i] += weight * ((value >> LOW_BITS) & LOW_MASK)
        for i in range(size):
            out[i] = _reduce(_rotate(out[i], width) + low[i] + _rotate(high[i], LOW_BITS))


_tile = numba.njit(nogil=True)(_combine_tile)


@compiled
def _first_nonzero(limbs: Any, width: int, addresses: Any, length: int) -> int:
    # Apart, not rows of one array: the compiler vectorises only what it can tell does not overlap.
    low, high = np.empty(_TILE, np.int64), np.empty(_TILE, np.int64)
    values = np.empty(_TILE, np.int64)
    for start in range(0, length, _TILE):
        tile, first = values[: length - start], _TILE
        for check in range(len(limbs)):
            _tile(limbs[check], width, addresses, start, low, high, tile)
            seen = 0
            for i in range(len(tile)):
                seen |= tile[i]
            if seen:
                first = min(first, int(np.argmax(tile != 0)))
        if first < _TILE:
            return start + first
    return -1


@compiled
def _fill(
    limbs: Any, width: int, factor: int, addresses: Any, offset: int, is_signed: bool, out: Any
) -> None:
    low, high = np.empty(_TILE, np.int64), np.empty(_TILE, np.int64)
    for start in range(0, len(out), _TILE):
        tile = out[start : start + _TILE]
        _tile(limbs, width, addresses, offset + start, low, high, tile)
        if factor != 1:
            f_low, f_high = factor & LOW_MASK, (factor >> LOW_BITS) & LOW_MASK
            for i in range(len(tile)):
                t_low, t_high = tile[i] & LOW_MASK, (tile[i] >> LOW_BITS) & LOW_MASK
                middle = _rotate(t_low * f_high + t_high * f_low, LOW_BITS)
                tile[i] = _reduce(t_low * f_low + middle + 2 * t_high * f_high)
        if is_signed:
            for i in range(len(tile)):
                tile[i] -= ((field.SIGNED_LIMIT - tile[i]) >> 63) & field.MODULUS


def _limbs(weights: Sequence[Sequence[int]]) -> tuple[Integers, int]:
    limbs, width = field.split_weights(weights)
    return np.ascontiguousarray(limbs.transpose(1, 0, 2)), width


def _laid_out(rows: Sequence[Vector]) -> tuple[list[Vector], Integers]:
    """The rows must be kept for as long as their addresses are used."""
    kept = [np.ascontiguousarray(row, dtype=np.uint64) for row in rows]
    if any(row.shape != kept[0].shape for row in kept):
        raise ValueError("rows differ in length")
    return kept, np.array([row.ctypes.data for row in kept], dtype=np.int64)


def first_nonzero(weights: Sequence[Sequence[int]], rows: Sequence[Vector]) -> int:
    rows, addresses = _laid_out(rows)
    coordinate: int = _first_nonzero(*_limbs(weights), addresses, len(rows[0]))
    return coordinate


class Combiner:
    """`factor` · Σ weight · row."""

    def __init__(self, weights: Sequence[int], factor: int, rows: Sequence[Vector]) -> None:
        self._rows, addresses = _laid_out(rows)
        (limbs,), width = _limbs([weights])
        self._terms = limbs, width, factor, addresses

    def fill(self, out: Integers, start: int, is_signed: bool) -> Integers:
        if not 0 <= start <= len(self._rows[0]) - len(out):
            raise IndexError("the run is outside the rows")
        _fill(*self._terms, start, is_signed, out)
        return out
