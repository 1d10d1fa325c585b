"""Local steps. A unit is then an island: some optimiser steps on its own data, giving their change.

The inner optimiser starts afresh in each step, so a unit stays a pure function of the step's
parameters and its samples, and any machine can compute it. The main node applies the islands' mean
change with Nesterov momentum, as DiLoCo does.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..samples import Array
from .seeding import derived_seed
from .specs import LocalSpec, Spec
from .units import Units

TRIAL_STEPS = 2
"""Of an island that only tries the model out."""

Tick = Callable[[], None]
"""Called after each inner step. It may raise, to give the work up."""


def island_sizes(samples: int, islands: int) -> Array:
    return np.diff(np.arange(islands + 1, dtype=np.int64) * samples // islands)


@dataclass(frozen=True)
class Island:
    spec: Spec
    unit: Units
    step: int
    is_trial: bool = False
    tick: Tick | None = None

    @property
    def local(self) -> LocalSpec:
        return self.spec["local"]

    def batches(self) -> Iterator[Units]:
        """The micro-batches of each inner step."""
        steps = min(self.local["steps"], TRIAL_STEPS) if self.is_trial else self.local["steps"]
        source = self.unit.inner_batches(self.spec, self.step)
        for _ in range(steps):
            yield next(source)
            if self.tick:
                self.tick()

    def micro_batches(self) -> Iterator[list[tuple[Units, int]]]:
        """The same, each micro-batch apart and with a seed of its own."""
        own = derived_seed(self.spec["seed"], f"island {self.unit.numbers[0]}", self.step)
        for inner, batch in enumerate(self.batches()):
            yield [
                (batch.take(number), derived_seed(own, f"unit {number[0]}", inner))
                for number in batch.numbers[:, None]
            ]
