"""Local steps. A unit is then an island: some optimiser steps on its own data, giving their change.

The inner optimiser starts afresh in each step, so a unit stays a pure function of the step's
parameters and its samples, and any machine can compute it. The main node applies the islands' mean
change with Nesterov momentum, as DiLoCo does.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..samples import Array, Samples
from .packing import pack, unpack
from .seeding import derived_seed
from .specs import LocalSpec
from .units import HeldUnits, StreamedUnits, Units, epoch_slice, unit_sizes

TRIAL_STEPS = 2
"""Of an island that only tries the model out."""

Tick = Callable[[], None]
"""Called after each inner step. It may raise, to give the work up."""


def island_sizes(samples: int, islands: int) -> Array:
    return np.diff(np.arange(islands + 1, dtype=np.int64) * samples // islands)


def packed_island(batches: Sequence[StreamedUnits]) -> Array:
    """The parcel of an island whose samples travel: the micro-batches of each inner step."""
    sizes = [batch.sizes.tolist() for batch in batches]
    return pack({"inner": sizes}, [parcel for batch in batches for parcel in batch.packed])


@dataclass(frozen=True)
class Island:
    local: LocalSpec
    seed: int
    """The run's."""
    unit: Units
    step: int
    is_trial: bool = False
    tick: Tick | None = None

    def batches(self, micro_batch: int) -> Iterator[Units]:
        """The micro-batches of each inner step."""
        steps = min(self.local["steps"], TRIAL_STEPS) if self.is_trial else self.local["steps"]
        source = self._drawn(micro_batch) if isinstance(self.unit, HeldUnits) else self._unpacked()
        for _ in range(steps):
            yield next(source)
            if self.tick:
                self.tick()

    def micro_batches(self, micro_batch: int) -> Iterator[list[tuple[Units, int]]]:
        """The same, each micro-batch apart and with a seed of its own."""
        own = derived_seed(self.seed, f"island {self.unit.units[0]}", self.step)
        for inner, batch in enumerate(self.batches(micro_batch)):
            yield [
                (batch.take(number), derived_seed(own, f"unit {number[0]}", inner))
                for number in batch.units[:, None]
            ]

    def _drawn(self, micro_batch: int) -> Iterator[Units]:
        assert isinstance(self.unit, HeldUnits)
        samples: Samples = self.unit.samples
        own, steps = derived_seed(self.seed, "island", int(self.unit.units[0])), self.local["steps"]
        size = min(self.local["batch"], len(samples))
        sizes = unit_sizes(size, micro_batch)
        for inner in range(self.step * steps, (self.step + 1) * steps):
            rows = epoch_slice(len(samples), size, own, inner)
            yield HeldUnits(np.arange(len(sizes)), sizes, samples.take(rows))

    def _unpacked(self) -> Iterator[Units]:
        assert isinstance(self.unit, StreamedUnits)
        facts, arrays = unpack(self.unit.packed[0])
        streamed = iter(arrays)
        for sizes in facts["inner"]:
            yield StreamedUnits(
                np.arange(len(sizes)), np.array(sizes), [next(streamed) for _ in sizes]
            )
