"""Models that compute in floating point, a micro-batch a unit, and are then rounded to fixed point.

Such a model repeats its bits only on like hardware and software, which the joining probe checks.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..coding.code import Indices
from ..coding.field import Integers
from ..errors import BgcError, InputError, PluginError
from ..protocol.answers import Partials
from ..samples import Array, Samples, random_bits
from ..text import describe
from . import grid
from .model import Block, Model, Parameters, UserSpec, diverged
from .units import Shard

Shapes = dict[str, tuple[int, ...]]

HEADROOM_BITS = 20
"""Values may grow to 2^20 times the largest that the first micro-batch gives."""


@dataclass(frozen=True)
class UnitResult:
    """Flat pieces of one micro-batch's mean gradient and loss, and of its changes to buffers."""

    gradient: Sequence[Array]
    loss: float
    changes: Sequence[Array] = ()
    flags: Sequence[bool] = ()

    def segments(self) -> tuple[Sequence[Array], ...]:
        return self.gradient, self.changes, [np.array([self.loss])]


class FloatingModel(Model[Parameters]):
    """The vector is the gradient, the buffers' changes, the loss, the flags, and two counts.

    Each of the first three segments has a fixed-point scale of its own, set by `calibrate`.
    """

    spec: UserSpec
    layout: str
    """Equal for two models whose parameters have the same names and shapes."""

    def __init__(self, spec: UserSpec, parameters: Shapes, buffers: Shapes, flags: int) -> None:
        self.spec, self.unit_size = spec, spec["micro_batch"]
        self._shapes: list[Shapes] = [parameters, buffers, {"loss": ()}]
        self._flags = flags
        self.gradient_size = sum(map(math.prod, parameters.values()))
        self._loss_at = self.gradient_size + sum(map(math.prod, buffers.values()))
        self.dimension = self._loss_at + 1 + flags + 2

    def blocks(self) -> list[Block]:
        values = [
            (name, shape, math.ldexp(1, exponent))
            for shapes, exponent in zip(self._shapes, self.spec["exponents"], strict=True)
            for name, shape in shapes.items()
        ]
        return [
            *values,
            ("used", (self._flags,), 1.0),
            ("clipped", (), 1.0),
            ("non-finite", (), 1.0),
        ]

    @abstractmethod
    def compute(self, encoded: Array, samples: Samples, seed: int) -> UnitResult: ...

    @property
    def scale(self) -> float:
        return math.ldexp(1, self.spec["exponents"][0])

    def calibrate(self, shard: Shard, units_per_step: int) -> None:
        """Choose the scales, and refuse a model that does not repeat its own numbers."""
        encoded = self.encode(self.initial())
        first = shard.take(shard.units[:1])
        try:
            segments = self._guarded(encoded, first.samples, 0, 0).segments()
        except PluginError as error:
            features = first.samples.features
            raise InputError(
                f"{error}, on the first micro-batch ({features.dtype} features of shape "
                f"{features.shape}). Check that the model and its loss fit the data."
            ) from error
        largest = [max(map(grid.magnitude, pieces), default=0) for pieces in segments]
        if not all(np.isfinite(piece).all() for pieces in segments for piece in pieces):
            raise diverged("the model gives NaN or infinity before the first step")
        self.spec["unit_bits"] = 59 - (units_per_step - 1).bit_length()
        # Buffers and the loss may start at almost nothing, so they always get room for 2^20.
        sizes = largest[0] or 1.0, max(largest[1], 1.0), max(largest[2], 1.0)
        room = self.spec["unit_bits"] - HEADROOM_BITS
        self.spec["exponents"] = [room - math.frexp(size)[1] for size in sizes]
        totals = [self.partials(encoded, first, 0).sum() for _ in range(3)]
        if any((total != totals[0]).any() for total in totals[1:]):
            raise InputError(
                "the model is not deterministic: one micro-batch gave two different gradients, so "
                "honest workers would contradict each other. Draw random numbers only from "
                "PyTorch's default generator or the given seed, and keep all state in buffers."
            )

    def partials(self, encoded: Array, shard: Shard, step: int) -> Partials:
        return Recomputed(self, encoded, shard, step)

    def add_unit(self, total: Integers, encoded: Array, unit: Shard, step: int) -> None:
        result = self._guarded(encoded, unit.samples, step, int(unit.units[0]))
        weight, limit = len(unit.samples) / self.unit_size, 2.0 ** self.spec["unit_bits"]
        start = 0
        for pieces, exponent in zip(result.segments(), self.spec["exponents"], strict=True):
            factor = math.ldexp(weight, exponent)
            for piece in pieces:
                if grid.magnitude(piece) * factor <= limit:
                    scaled = np.multiply(piece, factor, dtype=np.float64)
                    total[start : start + len(piece)] += np.rint(scaled, out=scaled).astype(
                        np.int64
                    )
                else:
                    total[-2 if np.isfinite(piece).all() else -1] += 1
                start += len(piece)
        total[start:-2] += np.array(result.flags, dtype=np.int64)

    def _guarded(self, encoded: Array, samples: Samples, step: int, unit: int) -> UnitResult:
        seed = int(random_bits(1, self.spec["seed"], f"unit {unit}", step)[0]) >> 32
        try:
            return self.compute(encoded, samples, seed)
        except BgcError:
            raise
        except Exception as error:
            raise PluginError(f"the model raised {describe(error)}") from error

    def loss(self, total: Integers, samples: int) -> float:
        return float(self._mean(total[self._loss_at], 2, samples))

    def unpack(self, total: Integers, samples: int) -> tuple[Array, Array, Array]:
        """The mean gradient, the mean change to buffers, and the flags that any unit set."""
        if total[-1]:
            raise diverged("the model gave NaN or infinity")
        if total[-2]:
            raise diverged(f"values grew to over 2^{HEADROOM_BITS} times their first size")
        gradient, changes = np.split(total[: self._loss_at], [self.gradient_size])
        flags = total[self._loss_at + 1 : -2] > 0
        return self._mean(gradient, 0, samples), self._mean(changes, 1, samples), flags

    def _mean(self, values: Integers, segment: int, samples: int) -> Array:
        return values * math.ldexp(self.unit_size / samples, -self.spec["exponents"][segment])


class Recomputed(Partials):
    """Keeps no gradient. Each question runs its units once, so memory is O(d)."""

    def __init__(self, model: FloatingModel[Any], encoded: Array, shard: Shard, step: int) -> None:
        self._model, self._encoded, self._shard, self._step = model, encoded, shard, step
        self.dimension = model.dimension

    def _each(self, members: Indices | None) -> Iterator[Shard]:
        for unit in self._shard.units if members is None else self._shard.units[members]:
            yield self._shard.take(np.array([unit]))

    def sum(self, members: Indices | None = None) -> Integers:
        total = np.zeros(self.dimension, dtype=np.int64)
        for unit in self._each(members):
            self._model.add_unit(total, self._encoded, unit, self._step)
        return total

    def column(self, coordinate: int) -> Integers:
        positions = np.arange(len(self._shard.units))[:, None]
        return np.array([self.sum(one)[coordinate] for one in positions], dtype=np.int64)
