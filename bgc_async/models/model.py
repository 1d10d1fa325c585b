"""A model is what every machine of a run computes alike: a backend, a task and an encoding.

The main node has a `Learner` as well, which owns the parameters.
"""

import operator
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic

import numpy as np

from ..coding.field import MODULUS, Integers
from ..host.sandbox import Sandbox
from ..protocol.answers import Compute, Partials
from ..samples import Array
from ..transport.messages import sendable
from .backend import Backend, State
from .encoding import Encoding, Layout, Patch
from .helpers import Helpers
from .isolation import Isolation
from .partials import RoundedPartials, Share, Sum
from .results import MeanGradient, UnitResult
from .specs import Spec
from .task import Task, Tick
from .units import StepUnits, Units, unpack_units


@dataclass(frozen=True, eq=False)
class StepInput(Generic[State]):
    """All that a step's units depend on, beside their own samples and the constants."""

    state: State
    layout: Layout
    packed: Array
    """Both as they are sent, signed for and stored."""
    patch: Patch | None = None
    """What workers are sent instead, if they have its base."""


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
    helpers: Helpers = field(default_factory=Helpers)

    @property
    def spec(self) -> Spec:
        return self.backend.spec

    def pack(self, state: State) -> StepInput[State]:
        """By way of the bytes, so that the main node computes on just what the workers get."""
        return self.unpack(self.encoding.pack(self.task.shapes(state), *self.backend.write(state)))

    def pack_step(
        self, state: State, previous: Array | None = None, values: Integers | None = None
    ) -> StepInput[State]:
        """`pack`, for a step that follows the one `previous`, or redoes it if it has no sum."""
        shapes = self.task.shapes(state)
        exact = self.encoding.pack(shapes, *self.backend.write(state))
        packed, patch = self.encoding.for_workers(shapes, exact, previous, values)
        return replace(self.unpack(packed), patch=patch)

    def unpack(self, packed: Array) -> StepInput[State]:
        layout, header, arrays = self.encoding.unpack(packed)
        return StepInput(self.backend.read(header, arrays), layout, packed)

    def run(
        self, state: State, unit: Units, step: int, is_trial: bool = False, tick: Tick | None = None
    ) -> UnitResult:
        work = partial(self.task.run, state, unit, step, is_trial, tick)
        alone = partial(
            self.isolation, work, UnitResult.to_bytes, UnitResult.from_bytes, self.backend.rest
        )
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
        if exact := self.task.exact_partials(step_input.state, units):
            return exact
        add_up = partial(self._side_by_side, step_input, step, tick)
        return RoundedPartials(step_input.layout.dimension, units, self.helpers.cores, add_up)

    def use_cores(self, count: int) -> None:
        """No bit depends on it. Set it back to 1 when done, which ends the helpers."""
        self.helpers.stop()
        self.helpers.cores = 1 if self.spec["kind"] == "network" else count
        self.backend.use_threads(count)

    def helpers_agree(self, step_input: StepInput[State], units: StepUnits) -> bool:
        """Whether forks that were made earlier still compute what this process does."""
        if not self.helpers.are_running:
            return True
        share = Share(self.task.trials(units)[-1], np.ones(1, np.int64))
        ours, theirs = self._side_by_side(step_input, units.step, None, [share, share])
        return np.array_equal(ours.values, theirs.values)

    def _add_up(
        self, step_input: StepInput[State], step: int, tick: Tick | None, share: Share
    ) -> list[Array]:
        layout, bound = step_input.layout, 0
        total = sendable(8 * layout.dimension).view(np.int64)
        for unit, times in zip(share.units.each(), share.times.tolist(), strict=True):
            result = self.run(step_input.state, unit, step, tick=tick)
            bound += abs(times) * layout.add(total, result, times, self.task.seed_of(unit, step))
            del result
        return [total, np.array([min(bound, MODULUS)])]

    def _serve(self, request: list[Array]) -> list[Array]:
        """In a helper."""
        (step, threads), times = request[0].view(np.int64).tolist(), request[1].view(np.int64)
        self.backend.use_threads(threads)
        share, step_input = Share(unpack_units(request[2]), times), self.unpack(request[3])
        if self.helpers.are_wary:
            self.backend.check_state(step_input.state, len(times))
        return self._add_up(step_input, step, None, share)

    def _side_by_side(
        self, step_input: StepInput[State], step: int, tick: Tick | None, shares: Sequence[Share]
    ) -> list[Sum]:
        """Cores that no share takes go to the backend's own threads, if it has any."""
        helpers, here = self.helpers, partial(self._add_up, step_input, step, tick)
        if len(shares) == 1:
            replies = [here(shares[0])]
        else:
            threads = max(1, helpers.cores // len(shares))

            def request(share: Share) -> list[Array]:
                facts = np.array([step, threads], np.int64)
                return [facts, share.times, share.units.to_bytes(), step_input.packed]

            # A fork of the sandbox's thread is confined as a whole.
            serve, start = replace(self, sandbox=None)._serve, self.sandbox or operator.call
            helpers.prepare(len(shares) - 1, self.backend.constants, serve, start)
            self.backend.use_threads(threads)
            try:
                replies = helpers.share(shares, request, here)
            finally:
                self.backend.use_threads(helpers.cores)
        return [Sum(total.view(np.int64), int(bound.view(np.int64)[0])) for total, bound in replies]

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
