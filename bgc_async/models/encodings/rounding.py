"""Adding floats to a fixed-point total, for short pieces with NumPy and for long ones compiled."""

from collections.abc import Sequence
from dataclasses import dataclass, field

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
        sizes, start = [], 0
        for piece in map(on_host, pieces):
            sizes.append(self.add_at(start, piece, factor, times, limit))
            start += len(piece)
        return sizes

    def add_at(self, start: int, piece: Array, factor: float, times: int, limit: float) -> float:
        if self.coordinate is None:
            is_long = len(self.total) >= COMPILED_FROM
            return add_rounded(self.total[start:], piece, factor, times, limit, is_long)
        if (size := arithmetic.magnitude(piece)) * factor <= limit:
            part, _ = self.part_of(piece, start)
            add_rounded(self.total[self.coordinate :], part, factor, times, limit, False)
        return size

    def part_of(self, piece: Piece, start: int) -> tuple[Piece, int]:
        """What is wanted of a piece, and its place among all that is wanted."""
        if self.coordinate is None:
            return piece, start
        return piece[max(self.coordinate - start, 0) : max(self.coordinate - start + 1, 0)], 0

    def close(self) -> None: ...


@dataclass
class EarlySum:
    """Takes the pieces of one unit as its backward pass gives them, so that none need be kept."""

    into: GradientSum
    factor: float
    times: int
    limit: float
    sizes: list[float] = field(default_factory=list)
    """As from `GradientSum.add`."""
    _so_far: dict[int, float] = field(default_factory=dict)

    def take(self, start: int, piece: Array) -> None:
        """A reentrant checkpoint gives a piece in several terms. They share one limit."""
        if not len(piece):
            return
        # The further step of the grid is for the rounding of one more term.
        before = self._so_far[start] + 1 / self.factor if start in self._so_far else 0.0
        left = self.limit - before * self.factor
        size = self.into.add_at(start, piece, self.factor, self.times, left)
        is_left_out = size * self.factor > left
        self._so_far[start] = before + size + is_left_out * self.limit / self.factor
        self.sizes.append(self._so_far[start])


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
