"""A model is what every machine of a run computes alike: a backend, a task and an encoding.

The main node has a `Learner` as well, which owns the parameters.
"""

import threading
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic

import numpy as np

from ..coding.field import Integers
from ..protocol.answers import Compute, Partials
from ..samples import Array
from ..sandbox import Sandbox
from .backend import Backend, State
from .encoding import Encoding, Layout, RoundedPartials
from .isolation import Isolation
from .results import MeanGradient, UnitResult
from .specs import Spec
from .task import Task, Tick
from .units import StepUnits, Units


@dataclass(frozen=True, eq=False)
class StepInput(Generic[State]):
    """All that a step's units depend on, beside their own samples and the constants."""

    state: State
    layout: Layout
    packed: Array
    """Both as they are sent, signed for and stored."""


@dataclass(frozen=True, eq=False)
class VerifiedSum(Generic[State]):
    """The sum of a step's units."""

    values: Integers
    units: StepUnits
    input: StepInput[State]
    is_checked: bool = True
    """False when nothing stood between a lying worker and these values."""

    def loss(self) -> float:
        return self.input.layout.loss(self.values, int(self.units.sizes.sum()))

    def mean(self) -> MeanGradient:
        return self.input.layout.mean(self.values, int(self.units.sizes.sum()))


@dataclass(frozen=True, eq=False)
class Model(Generic[State]):
    backend: Backend[State]
    task: Task[State]
    encoding: Encoding
    isolation: Isolation = field(default_factory=Isolation)
    sandbox: Sandbox | None = None

    @property
    def spec(self) -> Spec:
        return self.backend.spec

    def pack(self, state: State) -> StepInput[State]:
        """By way of the bytes, so that the main node computes on just what the workers get."""
        return self.unpack(self.encoding.pack(self.task.shapes(state), *self.backend.write(state)))

    def unpack(self, packed: Array) -> StepInput[State]:
        layout, header, arrays = self.encoding.unpack(packed)
        return StepInput(self.backend.read(header, arrays), layout, packed)

    def run(
        self, state: State, unit: Units, step: int, is_trial: bool = False, tick: Tick | None = None
    ) -> UnitResult:
        work = partial(self.task.run, state, unit, step, is_trial, tick)
        alone = partial(self.isolation, work, UnitResult.to_bytes, UnitResult.from_bytes)
        return self.sandbox(alone) if self.sandbox else alone()

    def confined(self, scratch: str | None = None) -> "Model[State]":
        """For states from a stranger. Only the user's own code can be led to do harm."""
        if self.spec["kind"] == "network":
            return self
        self.isolation.trusted.add(threading.current_thread())
        return replace(self, sandbox=Sandbox(scratch))

    def partials(
        self, step_input: StepInput[State], units: Units, step: int, tick: Tick | None = None
    ) -> Partials:
        run = partial(self.run, step_input.state, step=step, tick=tick)
        exact = self.task.exact_partials(step_input.state, units)
        return exact or RoundedPartials(step_input.layout, units, run)

    def computer(
        self, step_input: StepInput[State], units: StepUnits, tick: Tick | None = None
    ) -> Compute:
        """What the protocol calls with the positions of some of a step's units."""
        return lambda positions: self.partials(step_input, units.take(positions), units.step, tick)

    def total(
        self, step_input: StepInput[State], units: StepUnits, tick: Tick | None = None
    ) -> Integers:
        """The sum of all of a step's units, as one machine computes it."""
        return self.computer(step_input, units, tick)(np.arange(len(units.numbers))).sum()


AnyModel = Model[Any]
AnyInput = StepInput[Any]
AnySum = VerifiedSum[Any]
"""For code that only hands a backend's state back to it."""
