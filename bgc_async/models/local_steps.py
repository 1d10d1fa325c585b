"""Local steps. A unit is then an island: some optimiser steps on its own data, giving their change.

The inner optimiser starts afresh in each step, so a unit stays a pure function of the step's
state and its samples, and any machine can compute it. The main node applies the islands' mean
change with Nesterov momentum, as DiLoCo does.
"""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ..coding.code import Indices
from ..coding.field import Integers
from ..protocol.answers import Compute, Separate
from ..samples import Array
from .backend import Backend, InnerBatch, ResultShapes, State
from .results import UnitResult
from .seeding import derived_seed
from .specs import Spec
from .task import Task, Tick
from .units import StepUnits, Units

TRIAL_STEPS = 2
"""The inner steps of an island that only tries the model out."""


def island_sizes(samples: int, islands: int) -> Array:
    return np.diff(np.arange(islands + 1, dtype=np.int64) * samples // islands)


class LocalSteps(Task):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._local = local = spec["local"]
        self.unit_size, self.inner_steps = local["size"], local["steps"]
        self.trials_a_unit = max(1, local["steps"] / TRIAL_STEPS)

    def unit_sizes(self, samples: int) -> Array:
        return island_sizes(samples, self._local["islands"])

    def shapes(self, backend: Backend[State], state: State) -> ResultShapes:
        """Islands are averaged, even if the loss is a sum."""
        return replace(super().shapes(backend, state), is_sum=False)

    def run(
        self,
        backend: Backend[State],
        state: State,
        unit: Units,
        step: int,
        is_trial: bool = False,
        tick: Tick | None = None,
    ) -> UnitResult:
        spec = self.spec
        steps = min(self.inner_steps, TRIAL_STEPS) if is_trial else self.inner_steps
        seed = derived_seed(spec["seed"], f"island {unit.numbers[0]}", step)
        with backend.local_copy(state, self.seed_of(unit, step)) as copy:
            for number, units in enumerate(islice(unit.inner_batches(spec, step), steps)):
                copy.step(InnerBatch(number, units, seed))
                if tick:
                    tick()
            return copy.result(int(unit.sizes[0]))

    def exact_partials(self, backend: Backend[State], state: State, units: Units) -> None:
        return None

    def cached(self, compute: Compute, dimension: int) -> Compute:
        """An island takes long, so each is kept."""
        kept: dict[int, Integers] = {}

        def vector(units: Indices, unit: int) -> Integers:
            if unit not in kept:
                new = [one for one in units.tolist() if one not in kept]
                kept.update(zip(new, compute(np.array(new)).each(len(new)), strict=True))
            return kept[unit]

        return lambda units: Separate(dimension, units, partial(vector, units))

    def trial(self, units: StepUnits) -> Units:
        return units.take([0]).head(TRIAL_STEPS * self._local["batch"])

    def micro_batches(self, units: StepUnits) -> StepUnits:
        first = next(units.take([0]).inner_batches(self.spec, units.step))
        return first.as_step(units.step)
