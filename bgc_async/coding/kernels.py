"""`field.combine` compiled, for the main node's long vectors."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from . import field
from .compiling import compiled, pointer_to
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


def _check_and_decode(
    limbs: Any, width: int, factor: Any, factor_width: int, addresses: Any, out: Any
) -> int:
    # Apart, not rows of one array: the compiler vectorises only what it can tell does not overlap.
    low, high = np.empty(_TILE, np.int64), np.empty(_TILE, np.int64)
    values = np.empty(_TILE, np.int64)
    values_address = np.full(1, values.ctypes.data, np.int64)
    for start in range(0, len(out), _TILE):
        target = out[start : start + _TILE]
        tile = values[: len(target)]
        first = _TILE
        for check in range(1, len(limbs)):
            _tile(limbs[check], width, addresses, start, low, high, tile)
            seen = 0
            for i in range(len(tile)):
                seen |= tile[i]
            if seen:
                first = min(first, int(np.argmax(tile != 0)))
        if first < _TILE:
            return start + first
        _tile(limbs[0], width, addresses, start, low, high, tile)
        _tile(factor[0], factor_width, values_address, 0, low, high, target)
        for i in range(len(target)):
            target[i] -= ((field.SIGNED_LIMIT - target[i]) >> 63) & field.MODULUS
    return -1


_compiled = compiled(_check_and_decode)


def check_and_decode(
    weights: Sequence[Sequence[int]], factor: int, rows: Sequence[Vector]
) -> tuple[Integers, int]:
    """As `decoding.check_and_decode`, in one pass over the rows."""

    def by_row(matrix: Sequence[Sequence[int]]) -> tuple[Integers, int]:
        limbs, width = field.split_weights(matrix)
        return np.ascontiguousarray(limbs.transpose(1, 0, 2)), width

    rows = [np.ascontiguousarray(row, dtype=np.uint64) for row in rows]
    if any(row.shape != rows[0].shape for row in rows):
        raise ValueError("rows differ in length")
    addresses = np.array([row.ctypes.data for row in rows], dtype=np.int64)
    out = np.empty(len(rows[0]), dtype=np.int64)
    coordinate: int = _compiled(*by_row(weights), *by_row([[factor]]), addresses, out)
    return out, coordinate
