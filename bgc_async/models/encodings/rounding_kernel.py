"""`rounding.add_rounded` in one pass over the piece."""

from typing import Any

import numpy as np

from ...coding.field import Integers
from ...portable.compiling import compiled
from ...samples import Array

_BOUND = 2.0**62


@compiled
def _add(total: Any, piece: Any, bits: Any, mask: Any, factor: float, times: int) -> Any:
    """Returns the bits of the largest magnitude. As integers, NaN's are above infinity's."""
    largest = mask & 0
    for i in range(len(piece)):
        largest = max(largest, bits[i] & mask)
        value = np.float64(piece[i]) * factor
        total[i] += times * np.int64(np.rint(value if abs(value) < _BOUND else 0.0))
    return largest


def add(total: Integers, piece: Array, factor: float, times: int, limit: float) -> float:
    piece = np.require(piece, requirements=["C", "W"])
    bits = piece.view(f"i{piece.itemsize}")
    terms = total, piece, bits, np.iinfo(bits.dtype).max, factor
    size = float(np.array(_add(*terms, times), dtype=bits.dtype).view(piece.dtype))
    if not size * factor <= limit:
        # Integers wrap, so this takes out exactly what went in.
        _add(*terms, -times)
    return size


# Loaded at once, so that the forks of a server that has imported this share it.
add(np.zeros(1, np.int64), np.zeros(1, np.float32), 1.0, 1, 1.0)
