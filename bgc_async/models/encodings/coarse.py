"""The way up under --compress: each unit is rounded to a coarse grid, so sums are small integers.

The rounding is at random, up or down with the chances that make its mean exact. The dither follows
from the unit's seed, and nothing is carried over to later steps, so a unit stays a pure function.
The loss, the counts and a module's buffers keep their fine grid.

A tensor's grid is half the root mean square of its last mean change. The first comes from a trial
of two inner steps, and a tensor that does not move in that gets the finest of the others. Digests
and signatures are of the integers. A code that is damaged, or holds more than was due, convicts its
sender as malformed.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...coding.field import Integers
from ...samples import Array, random_bits
from ..encoding import Block, Layout
from ..results import MeanGradient, UnitResult, runs
from .rounding import GradientSum

_WIDEST = 1 << 46
"""Of a coarse step, in fine ones. Rounding up then takes no sum of 4,096 islands past the field."""


def root_mean_square(values: Array) -> float:
    """Summed strictly in order, which gives the same bits on any CPU."""
    sums = (np.square(values[run], dtype=np.float64).cumsum()[-1] for run in runs(len(values)))
    return math.sqrt(math.fsum(sums) / max(1, len(values)))


def tensors_of(layout: Layout) -> Iterator[tuple[str, slice]]:
    """The name and the coordinates of each tensor in the gradient."""
    start = 0
    for name, shape, _ in layout.blocks():
        if start >= layout.gradient_size:
            return
        yield name, slice(start, start := start + math.prod(shape))


class CoarseLayout(Layout):
    """A `fine` layout with a step of its own for each tensor, given in the parameters' units."""

    is_coarse = True

    def __init__(self, fine: Layout, steps: Sequence[float]) -> None:
        self.fine, self.steps = fine, steps
        self.dimension, self.gradient_size = fine.dimension, fine.gradient_size
        self._tensors = [
            (coordinates, round(min(max(step * fine.scale, 1), _WIDEST)))
            for (_, coordinates), step in zip(tensors_of(fine), steps, strict=True)
        ]
        """Each with its width: how many fine steps make one of its own."""
        _, width = max(self._tensors, key=lambda one: one[0].stop - one[0].start, default=(0, 1))
        self.scale = fine.scale / width

    def blocks(self) -> list[Block]:
        blocks = self.fine.blocks()
        for at, (_, width) in enumerate(self._tensors):
            name, shape, scale = blocks[at]
            blocks[at] = name, shape, scale / width
        return blocks

    def add(self, into: GradientSum, result: UnitResult, times: int = 1, seed: int = 0) -> int:
        unit = self.fine.rounded(result)
        for at, (coordinates, width) in enumerate(self._tensors):
            dither = random_bits(coordinates.stop - coordinates.start, seed, "dither", at)
            unit[coordinates] += (dither % np.uint64(width)).view(np.int64)
            unit[coordinates] //= width
        into.total += times * unit
        return max(int(unit.max()), -int(unit.min()))

    def refined(self, values: Integers) -> Integers:
        """The same sum in the fine layout."""
        fine = values.copy()
        for coordinates, width in self._tensors:
            fine[coordinates] *= width
        return fine

    def loss(self, values: Integers, samples: int) -> float:
        return self.fine.loss(values, samples)

    def weight(self, values: Integers, samples: int) -> float:
        return self.fine.weight(values, samples)

    def has_untracked(self, values: Integers) -> bool:
        return self.fine.has_untracked(values)

    def mean(self, values: Integers, samples: int) -> MeanGradient:
        return self.fine.mean(self.refined(values), samples)
