"""A task says what a unit is. Here it is one gradient; `local_steps` has the other kind."""

from collections.abc import Callable

import numpy as np

from ..protocol.answers import Compute, Partials
from ..samples import Array, Samples
from .backend import Backend, ResultShapes, State
from .results import UnitResult
from .seeding import derived_seed
from .specs import Spec, micro_batch_of
from .units import HeldUnits, StepUnits, Units, unit_sizes

Tick = Callable[[], None]
"""Called after each inner step of a unit. It may raise, to give the work up."""

_TRIAL_SAMPLES = 32


class Task:
    inner_steps = 0
    """How often a unit ticks."""
    trials_a_unit = 1.0
    """How many times as long as its trial a unit takes."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.unit_size = spec, micro_batch_of(spec)

    def unit_sizes(self, samples: int) -> Array:
        return unit_sizes(samples, self.unit_size)

    def held(self, samples: Samples) -> HeldUnits:
        """All the training samples, as units."""
        sizes = self.unit_sizes(len(samples))
        return HeldUnits(np.arange(len(sizes)), sizes, samples, self.inner_steps > 0)

    def shapes(self, backend: Backend[State], state: State) -> ResultShapes:
        return backend.shapes(state)

    def seed_of(self, unit: Units, step: int) -> int:
        return derived_seed(self.spec["seed"], f"unit {unit.numbers[0]}", step)

    def run(
        self,
        backend: Backend[State],
        state: State,
        unit: Units,
        step: int,
        is_trial: bool = False,
        tick: Tick | None = None,
    ) -> UnitResult:
        """A trial only tries the model out, and may be cut short."""
        seed = self.seed_of(unit, backend.seeding_step(state, step))
        return backend.compute(state, unit, seed)

    def exact_partials(
        self, backend: Backend[State], state: State, units: Units
    ) -> Partials | None:
        return backend.exact_partials(state, units)

    def cached(self, compute: Compute, dimension: int) -> Compute:
        """`compute` for one step, with what is worth keeping for a dispute."""
        return compute

    def trial(self, units: StepUnits) -> Units:
        """A part of a step on which to probe and to time a worker."""
        count = _TRIAL_SAMPLES if self.spec["kind"] == "network" else 1
        return units.source.take(units.numbers[:count])

    def micro_batches(self, units: StepUnits) -> StepUnits:
        """Some of those on which this step's gradients are taken."""
        return units
