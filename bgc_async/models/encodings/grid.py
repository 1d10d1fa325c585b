"""The vector of a built-in model: its gradient, its loss, and how many samples were clipped.

Under local steps each island counts as one sample, clipped by the fraction that its own were.
"""

import numpy as np

from ...coding.field import Integers
from ..arithmetic import ONE, PRODUCT_ONE, magnitude
from ..backend import ArrayBackend, size_of
from ..encoding import Block, Encoding, Layout
from ..results import MeanGradient, UnitResult
from .rounding import GradientSum


class Grid(Encoding, Layout):
    """The backend's values are on the grid already, so the layout never changes."""

    scale = PRODUCT_ONE

    def __init__(self, backend: ArrayBackend, unit_size: int) -> None:
        self.layout, self._shapes = self, backend.result_shapes.gradients
        self.gradient_size, self.dimension = size_of(self._shapes), backend.largest_dimension
        self._islands = backend.spec["local"]["islands"] if "local" in backend.spec else 0

    def blocks(self) -> list[Block]:
        weights = [(name, tuple(shape), PRODUCT_ONE) for name, shape in self._shapes.items()]
        return [*weights, ("loss", (), ONE), ("clipped", (), 1.0)]

    def add(self, into: GradientSum, result: UnitResult, times: int = 1, seed: int = 0) -> int:
        extras = np.array([result.loss, *result.changes[0]]) * ONE
        values = np.rint(np.append(result.gradient[0] * PRODUCT_ONE, extras))
        into.total += times * values.astype(np.int64)
        return int(magnitude(values))

    def loss(self, values: Integers, samples: int) -> float:
        return int(values[-2]) / (ONE * (self._islands or samples))

    def mean(self, values: Integers, samples: int) -> MeanGradient:
        most = ONE * self._islands / 2 or max(samples / 2, 3)
        factor, loss = 1 / (PRODUCT_ONE * (self._islands or samples)), self.loss(values, samples)
        return MeanGradient(values[:-2], factor, loss, values[-1:], is_saturated=values[-1] > most)
