"""A run at the main node. `train`, `open_cluster` and `protect` all loop over `Session.step`."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

from ..digests import vector_digest
from ..errors import InputError
from ..launchers.placement import Placement
from ..models.executor import AnyInput, AnySum, VerifiedSum
from ..models.results import diverged
from ..models.units import StepUnits
from ..store.folder import RunFolder
from ..store.history import COSTS, History
from ..store.journal import Journal
from ..store.log import Record, logged_loss
from .attempt import Attempt
from .background import Background
from .inner_steps import following
from .job.job import Job, MismatchError
from .job.request import Request
from .reminders import reminding
from .spot_checks import SpotChecks, looks_diverged, refuse_after_a_failed_check, spot_check
from .worker_manager import WorkerManager
from .workers.fleet import Fleet

_MOST_ATTEMPTS = 200
_TOO_FEW = "the main node trains alone until it has {} workers that are not convicted."


def another_gradient(step: int, history: History) -> MismatchError:
    assert history.header
    return MismatchError(
        f"step {step} now gives another gradient than the log has. The model's code, the data, "
        "PyTorch or the CPU has changed, or the step was unchecked and spoilt. Restore them, or "
        "start a new run.",
        history.header,
    )


@dataclass
class Session:
    """Without a fleet it computes every gradient itself, which is the one-process reference."""

    job: Job
    folder: RunFolder
    journal: Journal
    background: Background
    fleet: Fleet | None
    placement: Placement | None
    spot_checks: SpotChecks
    request: Request
    is_resumed: bool

    def __post_init__(self) -> None:
        self.workers = WorkerManager(
            self.job,
            self.journal,
            self.background,
            self.fleet,
            self.placement,
            self.folder,
            self.request,
        )
        self.closing_facts: Callable[[], Record] = dict
        """For the log's last event, in a loop of the user's own."""
        self._turn = asyncio.Lock()
        self._unchecked = WeakKeyDictionary[AnySum, Attempt]()
        """The attempt behind each sum that rests on the workers' word, while that is in use."""

    def check_open(self) -> None:
        if self.background.is_closed:
            raise InputError("the workers have been stopped. Call this inside the `with` block.")

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[int]:
        """For a loop of the user's own, whose calls may overlap. Gives the next step's number."""
        async with self._turn:
            self.check_open()
            try:
                yield self.journal.history.steps
            finally:
                await self.background(lambda: None)

    async def prepared(self, step: int, follow: Callable[[], AnyInput]) -> AnyInput:
        """A step's input, from parameters that the user's loop may have changed in any way."""
        with reminding(
            self.journal.show, f"preparing {f'step {step}' if step else 'the first step'}"
        ):
            return await self.background(follow)

    async def step(
        self, step_units: StepUnits, step_input: AnyInput, is_alone: bool = False
    ) -> AnySum:
        """One verified sum, in as many attempts as it takes. One that fails can be made again.

        The main node computes it by itself if it `is_alone` in having the code for it.
        """
        refuse_after_a_failed_check(self.journal.history)
        self.journal.log.flush()
        self.folder.flush()
        self.journal.step = step_units.step
        if not is_alone:
            await self.workers.prepare(step_units, step_input)
        for left in reversed(range(_MOST_ATTEMPTS)):
            try:
                total, facts = await self._attempt(step_units, step_input, is_alone)
                if self.spot_checks.is_due() or not left:
                    await self.spot_check(total)
                revision = await self.background(partial(self.job.learner.revise, total))
                if total in self._unchecked and not revision and looks_diverged(total):
                    await self.spot_check(total)
            except BaseException:
                self.journal.write("step_abandoned", step=step_units.step)
                raise
            self.workers.tell_warnings()
            if revision is None:
                if self.journal.history.contradicts(step_units.step, str(facts["gradient"])):
                    raise another_gradient(step_units.step, self.journal.history)
                self.journal.write("step", **facts)
                return total
            self.journal.write("attempt", **facts, reason=revision.reason)
            step_input = revision.input
        raise diverged("no scale fits the gradient")

    def finish(self, **facts: object) -> Record:
        history = self.journal.history
        return self.journal.write(
            "run_finished",
            **{"steps": history.steps} | facts,
            convicted=sorted(history.convicted),
            **{name: history.costs[name] for name in COSTS},
            spot_checks=history.spot_checks,
        )

    async def spot_check(self, total: AnySum) -> None:
        if attempt := self._unchecked.pop(total, None):
            await spot_check(attempt, total)

    async def _attempt(
        self, step_units: StepUnits, step_input: AnyInput, is_alone: bool
    ) -> tuple[AnySum, Record]:
        model, started = self.job.executor, self.background.clock()
        fleet = None if is_alone else self.fleet
        if not step_input.layout.is_transient:
            self.journal.write_layout(step_units.step, step_input.layout)
        attempt = None
        if fleet and self.workers.may_go_on and self.journal.history.is_overrun(fleet.code.workers):
            self.journal.notice_once("alone", _TOO_FEW.format(fleet.code.replication))
            fleet = None
        with following(self.job.settings, fleet, self.journal) as tick:
            if fleet:
                attempt = Attempt(
                    self.job,
                    self.journal,
                    self.background,
                    self.folder,
                    self.workers,
                    fleet,
                    step_units,
                    step_input,
                )
                try:
                    values, facts = await attempt.run(tick)
                finally:
                    await attempt.settle()
            else:
                values = await self.background(lambda: model.total(step_input, step_units, tick))
                facts = {"decoded": "single", **dict.fromkeys(COSTS, 0), "vote_checks": 0}
        is_checked = not fleet or fleet.code.replication > 1
        total = VerifiedSum(values, step_units, step_input, is_checked)
        if attempt and facts["decoded"] != "alone":
            self._unchecked[total] = attempt
        return total, {
            "step": step_units.step,
            "units": len(step_units.numbers),
            "loss": logged_loss(total.loss()),
            "gradient": vector_digest(values),
            **facts,
            "seconds": round(self.background.clock() - started, 5),
        }
