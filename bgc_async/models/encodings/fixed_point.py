"""The fixed-point vector of a model that computes in floating point.

It has four segments, each with a power-of-two scale of its own: the gradient, the changes to the
module's state, the loss, and the weight by which those means were taken. Flags and tallies follow.
The tallies are verified like the rest, so all honest parties agree when a scale must change.

With p units in a step, each is rounded to a grid of 59 − log2 p bits, whose scale starts with 20
bits of room. If a value does not fit, or rounding would pass 5e-6 of the gradient, the step is
computed again at another scale. Only NaN and infinity are divergence. Metrics share the loss's
scale, so one above a million times the loss costs the loss some digits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...coding.field import Integers
from ...samples import Array
from ..backend import ResultShapes, Shapes, size_of
from ..encoding import Block, Encoding, Layout
from ..packing import Header, pack, unpack
from ..results import METRIC_TERMS, MeanGradient, UnitResult, diverged, runs
from .rounding import GradientSum

GRADIENT, CHANGES, LOSS, WEIGHT = SEGMENTS = range(4)
HEADROOM_BITS = 20
"""A new scale leaves room for values 2^20 times as large as those that set it."""
EXTRA_COORDINATES = 12
"""The loss, the weight and the tallies."""
_COARSER_BITS = 16
_EXPONENT_LIMIT = 900
_ROUNDING_ERROR = 0.3
"""The root mean square of one rounding, in grid steps."""
_LARGEST_ERROR = 5e-6
_TALLIES: Shapes = {"peak": (4,), "clipped": (4,), "strays": (), "non-finite": ()}


@dataclass(frozen=True)
class Scales:
    unit_bits: int
    """No unit passes 2^this, so that the sum of a step's units fits the field."""
    exponents: Sequence[int]
    finest: Sequence[int]

    @staticmethod
    def bits_for(units: int) -> int:
        return 59 - (units - 1).bit_length()

    @classmethod
    def fitting(cls, sizes: Sequence[float], units: int, refines: bool) -> "Scales":
        """For units whose segments reach `sizes`. Only the gradient starts finer than 1.0 needs."""
        room = (bits := cls.bits_for(units)) - HEADROOM_BITS
        sizes = [sizes[GRADIENT] or 1.0, *(max(size, 1.0) for size in sizes[CHANGES:])]
        exponents = [min(room - math.frexp(size)[1], _EXPONENT_LIMIT) for size in sizes]
        finest = [_EXPONENT_LIMIT if refines else exponents[GRADIENT], room - 1]
        return cls(bits, exponents, [*finest, _EXPONENT_LIMIT, _EXPONENT_LIMIT])


class FixedPointLayout(Layout):
    def __init__(self, shapes: ResultShapes, unit_size: int, scales: Scales) -> None:
        losses: Shapes = {"loss": (), **{f"metric {m}": (METRIC_TERMS,) for m in shapes.metrics}}
        self._shapes = [shapes.gradients, shapes.changes, losses, {"weight": ()}]
        self._flags, self._unit_size, self._is_sum = shapes.flags, unit_size, shapes.is_sum
        self.scales, self.scale = scales, math.ldexp(1, scales.exponents[GRADIENT])
        self.gradient_size = size_of(shapes.gradients)
        self._loss_at = self.gradient_size + size_of(shapes.changes)
        self._weight_at = self._loss_at + size_of(losses)
        self._flags_at = self._weight_at + 1
        self._tallies_at = self._flags_at + shapes.flags
        self.dimension = self._tallies_at + size_of(_TALLIES)

    def blocks(self) -> list[Block]:
        scales = [*(math.ldexp(1, exponent) for exponent in self.scales.exponents), 1.0]
        segments = [*self._shapes, {"used": (self._flags,), **_TALLIES}]
        return [
            (name, tuple(shape), scale)
            for shapes, scale in zip(segments, scales, strict=True)
            for name, shape in shapes.items()
        ]

    def add(self, into: GradientSum, result: UnitResult, times: int = 1, seed: int = 0) -> int:
        """A unit of weight 0 adds nothing, though its own mean is NaN."""
        total, limit = into.total[: self.dimension], 2.0**self.scales.unit_bits
        mean, tallies = result.weight / self._unit_size, np.zeros_like(total[self._tallies_at :])
        weights = mean, result.rows / self._unit_size, mean, 1.0
        starts, bound = (0, self.gradient_size, self._loss_at, self._weight_at), 1
        for segment, pieces in enumerate(result.segments()):
            if weights[segment]:
                factor = math.ldexp(weights[segment], self.scales.exponents[segment])
                part = into if segment == GRADIENT else GradientSum(total[starts[segment] :])
                sizes = part.add(pieces, factor, times, limit)
                sizes += result.early_sizes if segment == GRADIENT else ()
                self._tally(tallies, segment, sizes, factor)
                bound = max(
                    [bound, *(math.ceil(s * factor) for s in sizes if self._fits(s * factor))]
                )
        tallies[-2] += result.has_untracked
        total[self._flags_at :] += times * np.append(np.array(result.used, np.int64), tallies)
        return max(bound, int(tallies.max()))

    def _fits(self, value: float) -> bool:
        return value <= 2.0**self.scales.unit_bits

    def _tally(self, tallies: Integers, segment: int, sizes: list[float], factor: float) -> None:
        if not all(map(math.isfinite, sizes)):
            tallies[-1] += 1
        elif self._fits(peak := max(sizes, default=0) * factor):
            tallies[segment] += math.ceil(peak)
        else:
            tallies[len(SEGMENTS) + segment] += 1

    def is_finite(self, values: Integers) -> bool:
        return not values[-1]

    def has_untracked(self, values: Integers) -> bool:
        return self.is_finite(values) and bool(values[-2])

    def rescaled(self, values: Integers, units: int) -> Scales:
        """Coarser where a unit did not fit, and finer where rounding has begun to matter."""
        peaks, clipped = values[self._tallies_at : -2].reshape(2, -1).tolist()
        exponents, room = list(self.scales.exponents), self.scales.unit_bits - HEADROOM_BITS
        for segment, exponent in enumerate(exponents):
            if clipped[segment]:
                exponents[segment] = max(exponent - _COARSER_BITS, -_EXPONENT_LIMIT)
            elif self._is_blurred(values, segment, peaks[segment], units):
                finer = min(
                    exponent + room - peaks[segment].bit_length(), self.scales.finest[segment]
                )
                exponents[segment] = max(exponent, finer)
        return replace(self.scales, exponents=exponents)

    def _is_blurred(self, values: Integers, segment: int, peaks: int, units: int) -> bool:
        """Units that cancel each other do not count, as their own floats are coarser than that."""

        def error(count: int, size: float) -> float:
            return _ROUNDING_ERROR * math.sqrt(units * count) / size

        if peaks <= 0 or segment != GRADIENT:
            return peaks > 0 and error(1, peaks) > _LARGEST_ERROR / 16
        if error(self.gradient_size, peaks) <= _LARGEST_ERROR:
            return False
        gradient = values[: self.gradient_size]
        squares = 0.0
        for run in runs(len(gradient)):
            squares += float(np.square(gradient[run], dtype=np.float64).sum())
            # The norm only grows, and a large model's usually settles it at once.
            if squares and error(len(gradient), math.sqrt(squares)) <= _LARGEST_ERROR:
                return False
        count = max(1, int(np.count_nonzero(gradient)))
        return error(count, max(math.sqrt(squares), peaks)) > _LARGEST_ERROR

    def weight(self, values: Integers, samples: int) -> float:
        if self._is_sum:
            return self._unit_size
        return math.ldexp(int(values[self._weight_at]), -self.scales.exponents[WEIGHT])

    def _factor(self, segment: int, weight: float) -> float:
        return math.ldexp(self._unit_size / weight, -self.scales.exponents[segment])

    def loss(self, values: Integers, samples: int) -> float:
        weight = self.weight(values, samples)
        if weight <= 0 or not self.is_finite(values):
            return math.nan
        return float(values[self._loss_at] * self._factor(LOSS, weight))

    def mean(self, values: Integers, samples: int) -> MeanGradient:
        if not self.is_finite(values):
            raise diverged("the model gave NaN or infinity")
        if values[self._tallies_at + len(SEGMENTS) : -2].any():
            raise diverged(f"values grew beyond 2^{_EXPONENT_LIMIT}")
        weight, used = self.weight(values, samples), values[self._flags_at : self._tallies_at] > 0
        changes = values[self.gradient_size : self._loss_at] * self._factor(CHANGES, samples)
        factor = self._factor(GRADIENT, weight) if weight > 0 else 0.0
        loss = self.loss(values, samples)
        gradient = values[: self.gradient_size]
        return MeanGradient(gradient, factor, loss, changes, used.tolist())


class FixedPoint(Encoding):
    """Each step's input names its layout, so a unit is a function of those bytes."""

    _pack = staticmethod(pack)

    def __init__(self, backend: object, unit_size: int, refines: bool = True) -> None:
        """Unless it `refines`, the gradient's scale never becomes finer than it was at first."""
        self._unit_size, self._refines = unit_size, refines
        self._scales = Scales.fitting([1.0] * len(SEGMENTS), 1, refines)

    def pack(self, shapes: ResultShapes, header: Header, arrays: Sequence[Array]) -> Array:
        """The header's keys are part of the stored format."""
        return self._pack({"ledger": vars(shapes)} | self.saved() | header, arrays)

    def unpack(self, packed: Array) -> tuple[Layout, Header, Sequence[Array]]:
        header, arrays = unpack(packed)
        shapes, scales = ResultShapes(**header["ledger"]), Scales(**header["scales"])
        return FixedPointLayout(shapes, self._unit_size, scales), header, arrays

    def fit(self, sizes: Sequence[float], units: int) -> None:
        self._scales = Scales.fitting(sizes, units, self._refines)

    def make_room(self, units: int) -> None:
        bits = min(self._scales.unit_bits, Scales.bits_for(units))
        self._scales = replace(self._scales, unit_bits=bits)

    def rescale(self, layout: Layout, values: Integers, units: int) -> bool:
        assert isinstance(layout, FixedPointLayout)
        scales = layout.rescaled(values, units)
        if is_new := layout.is_finite(values) and scales != layout.scales:
            self._scales = scales
        return is_new

    def saved(self) -> Header:
        return {"scales": vars(self._scales)}

    def resume(self, saved: Header) -> None:
        self._scales = Scales(**saved["scales"])
