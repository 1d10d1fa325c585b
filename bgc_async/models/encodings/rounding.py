"""Adding floats to a fixed-point total, for short pieces with NumPy and for long ones compiled."""

from collections.abc import Sequence

import numpy as np

from ...coding.field import Integers
from ...samples import Array
from .. import arithmetic
from ..results import Piece, on_host

COMPILED_FROM = 1 << 20
"""Coordinates from which the kernel repays the half second that it takes to load."""
_RUN = 1 << 15


class GradientSum:
    """Rounds the gradients of some units into the start of `total`, which is whole once closed."""

    def __init__(self, total: Integers, coordinate: int | None = None) -> None:
        """If only one `coordinate` is wanted, the rest of the gradient is left untouched."""
        self.total, self.coordinate = total, coordinate

    def add(self, pieces: Sequence[Piece], factor: float, times: int, limit: float) -> list[float]:
        """Returns each piece's magnitude. One that does not fit is left out."""
        sizes, start, is_long = [], 0, len(self.total) >= COMPILED_FROM
        for piece in map(on_host, pieces):
            if self.coordinate is None:
                size = add_rounded(self.total[start:], piece, factor, times, limit, is_long)
            elif (size := arithmetic.magnitude(piece)) * factor <= limit:
                part, _ = self.part_of(piece, start)
                add_rounded(self.total[self.coordinate :], part, factor, times, limit, False)
            sizes.append(size)
            start += len(piece)
        return sizes

    def part_of(self, piece: Piece, start: int) -> tuple[Piece, int]:
        """What is wanted of a piece, and its place among all that is wanted."""
        if self.coordinate is None:
            return piece, start
        return piece[max(self.coordinate - start, 0) : max(self.coordinate - start + 1, 0)], 0

    def close(self) -> None: ...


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
