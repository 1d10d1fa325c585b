"""Adding floats to a fixed-point total, for short pieces with NumPy and for long ones compiled."""

import numpy as np

from ...coding.field import Integers
from ...samples import Array
from .. import arithmetic

COMPILED_FROM = 1 << 20
"""Coordinates from which the kernel repays the half second that it takes to load."""
_RUN = 1 << 15


def add_rounded(
    total: Integers, piece: Array, factor: float, times: int, limit: float, is_compiled: bool
) -> float:
    """Add `times` · rint(`factor` · piece), unless some of that passes `limit` or is no number.

    Returns the piece's magnitude.
    """
    if is_compiled and piece.dtype in (np.float32, np.float64) and len(piece) <= len(total):
        from . import rounding_kernel

        return rounding_kernel.add(total, piece, factor, times, limit)
    size = arithmetic.magnitude(piece)
    if size and size * factor <= limit:
        scaled, whole = np.empty(min(_RUN, len(piece))), np.empty(min(_RUN, len(piece)), np.int64)
        # In runs that stay in the cache through all the passes.
        for at in range(0, len(piece), _RUN):
            count = len(part := piece[at : at + _RUN])
            np.multiply(part, factor, out=scaled[:count], dtype=np.float64)
            np.rint(scaled[:count], out=whole[:count], casting="unsafe")
            if times != 1:
                whole[:count] *= times
            total[at : at + count] += whole[:count]
    return size
