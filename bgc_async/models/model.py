"""A model is what every machine of a run computes alike: a backend, a task and an encoding.

The main node has a `Learner` as well, which owns the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np

from ..coding.field import MODULUS, Integers
from ..errors import PluginError
from ..host.allocator import untouched, zeros
from ..protocol.answers import Partials
from ..samples import Array
from .backend import Backend, ResultShapes, State
from .encoding import Encoding
from .executor import Executor, StepInput
from .fingerprints import FAILED, digest_of, is_telling
from .partials import Share, Sum
from .results import UnitResult
from .task import Task, Tick
from .units import Units


@dataclass(eq=False)
class Model(Executor, Generic[State]):
    """It computes in the process that calls it."""

    backend: Backend[State]
    task: Task
    encoding: Encoding

    @property
    def traits(self) -> Backend[State]:
        return self.backend

    def shapes(self, state: State) -> ResultShapes:
        return self.task.shapes(self.backend, state)

    def pack(self, state: State) -> StepInput[State]:
        """By way of the bytes, so that the main node computes on just what the workers get."""
        return self.unpack(self.encoding.pack(self.shapes(state), *self.backend.write(state)))

    def pack_step(
        self, state: State, previous: Array | None = None, values: Integers | None = None
    ) -> StepInput[State]:
        """`pack`, for a step that follows the one `previous`, or redoes it if it has no sum."""
        shapes = self.shapes(state)
        exact = self.encoding.pack(shapes, *self.backend.write(state))
        packed, patch = self.encoding.for_workers(shapes, exact, previous, values)
        return replace(self.unpack(packed), patch=patch)

    def unpack(self, packed: Array) -> StepInput[State]:
        layout, header, arrays = self.encoding.unpack(packed)
        return StepInput(self.backend.read(header, arrays), layout, packed)

    def run(
        self, state: State, unit: Units, step: int, is_trial: bool = False, tick: Tick | None = None
    ) -> UnitResult:
        return self.task.run(self.backend, state, unit, step, is_trial, tick)

    def partials(
        self, step_input: StepInput[State], units: Units, step: int, tick: Tick | None = None
    ) -> Partials:
        exact = self.task.exact_partials(self.backend, step_input.state, units)
        return exact or super().partials(step_input, units, step, tick)

    def add_up(
        self, step_input: StepInput[State], step: int, tick: Tick | None, shares: Sequence[Share]
    ) -> list[Sum]:
        (share,), layout, bound = shares, step_input.layout, 0
        if share.coordinate is None:
            total = zeros(8 * layout.dimension).view(np.int64)
        else:
            total = untouched(layout.dimension)
        into = self.backend.gradient_sum(total, share.coordinate)
        for unit, times in zip(share.units.each(), share.times.tolist(), strict=True):
            with self.backend.handing_over(layout.early_sum(into, times)):
                result = self.run(step_input.state, unit, step, tick=tick)
            bound += abs(times) * layout.add(into, result, times, self.task.seed_of(unit, step))
            del result
        into.close()
        values = total if share.coordinate is None else total[[share.coordinate]]
        return [Sum(values, min(bound, MODULUS))]

    def fingerprint(self, step_input: StepInput[State], units: Units) -> str:
        """Of a state nearby, since zeros in the first hide much. If that shows little, of both."""
        found = ""
        for state in (self.backend.perturbed(step_input.state), step_input.state):
            if state is None or not len(units.numbers):
                continue
            try:
                digest = digest_of(self.run(state, units, 0, is_trial=True))
            except PluginError as error:
                if state is step_input.state:
                    return f"{FAILED}{error}"
                continue
            found = digest + found
            if is_telling(found):
                break
        return found

    def shortened(self, unit: Units) -> Units | None:
        return self.backend.shortened(unit)

    def check_state(self, step_input: StepInput[State], units: int) -> None:
        self.backend.check_state(step_input.state, units)

    def check_units(self, units: Units) -> None:
        self.backend.check_units(units)

    def unlike(self) -> str:
        return self.backend.unlike()

    def rest(self) -> None:
        self.backend.rest()

    def use_cores(self, count: int) -> None:
        self.backend.use_threads(count)


AnyModel = Model[Any]
