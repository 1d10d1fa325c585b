"""A task says what a unit is. Here it is one gradient; `tasks/` has the other kinds."""

from collections.abc import Callable
from typing import Generic

import numpy as np

from ..protocol.answers import Compute, Partials
from ..samples import Array, Samples
from .backend import Backend, ResultShapes, State
from .results import UnitResult
from .seeding import derived_seed
from .specs import micro_batch_of
from .units import HeldUnits, StepUnits, Units, unit_sizes

Tick = Callable[[], None]
"""Called after each inner step of a unit. It may raise, to give the work up."""

_TRIAL_SAMPLES = 32


class Task(Generic[State]):
    inner_steps = 0
    """How often a unit ticks."""
    trials_a_unit = 1.0
    """How many times as long as its trial a unit takes."""

    def __init__(self, backend: Backend[State]) -> None:
        self.backend, self.unit_size = backend, micro_batch_of(backend.spec)

    def unit_sizes(self, samples: int) -> Array:
        return unit_sizes(samples, self.unit_size)

    def held(self, samples: Samples) -> HeldUnits:
        """All the training samples, as units."""
        sizes = self.unit_sizes(len(samples))
        return HeldUnits(np.arange(len(sizes)), sizes, samples, self.inner_steps > 0)

    def shapes(self, state: State) -> ResultShapes:
        return self.backend.shapes(state)

    def seed_of(self, unit: Units, step: int) -> int:
        return derived_seed(self.backend.spec["seed"], f"unit {unit.numbers[0]}", step)

    def run(
        self, state: State, unit: Units, step: int, is_trial: bool = False, tick: Tick | None = None
    ) -> UnitResult:
        """A trial only tries the model out, and may be cut short."""
        seed = self.seed_of(unit, self.backend.seeding_step(state, step))
        return self.backend.compute(state, unit, seed)

    def exact_partials(self, state: State, units: Units) -> Partials | None:
        return self.backend.exact_partials(state, units)

    def cached(self, compute: Compute, dimension: int) -> Compute:
        """`compute` for one step, with what is worth keeping for a dispute."""
        return compute

    def trials(self, units: StepUnits) -> list[Units]:
        """Parts of a step on which to probe and to time a worker, the cheapest first."""
        count = _TRIAL_SAMPLES if self.backend.spec["kind"] == "network" else 1
        first = units.source.take(units.numbers[:count])
        return [short, first] if (short := self.backend.shortened(first)) else [first]

    def micro_batches(self, units: StepUnits) -> StepUnits:
        """Some of those on which this step's gradients are taken."""
        return units
