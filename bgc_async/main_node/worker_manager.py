"""Having the workers ready before each step: set up, restarted, and assigned their data."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, partial

from ..coding import combinations
from ..coding.code import Code
from ..errors import BgcError
from ..launchers.placement import Placement
from ..models.executor import AnyInput
from ..models.executor_pool import ExecutorPool, Recipe
from ..models.fingerprints import Fingerprint
from ..models.units import StepUnits, held_units
from ..proofs.writing import ProofWriter
from ..samples import Array
from ..store.fleets import CONVICTED
from ..store.folder import RunFolder
from ..store.history import describe_code
from ..store.journal import Journal
from ..text import listed, some_workers
from .admissions import Admissions
from .background import Background
from .job.job import Job
from .job.request import Request
from .proving import open_proof_writer
from .reminders import reminding
from .self_check import SelfCheck
from .workers.fleet import Fleet
from .workers.rebalancing import Rebalancer, UnitCounts
from .workers.setup import WorkerSetup
from .workers.speeds import Speeds, measure
from .workers.startup import (
    tell_of_the_missing,
    wait_for_enrolments,
    wait_for_loading,
    wait_for_workers,
)


@dataclass
class WorkerManager:
    job: Job
    journal: Journal
    background: Background
    fleet: Fleet | None
    placement: Placement | None
    folder: RunFolder
    request: Request

    def __post_init__(self) -> None:
        self._rebalancer = Rebalancer(
            self.job.settings, self.fleet.speeds if self.fleet else Speeds()
        )
        self.barred: set[str | int] = set()
        """Convicted before a restart, and perhaps not among today's workers."""
        self.admissions = None
        if self.fleet and self.placement:
            self.admissions = Admissions(
                self.journal, self.fleet, self.placement, self.folder, self.barred
            )
        self.proof_writer: ProofWriter | None = None
        self.enclosed: set[str] = set()
        """The digests of the tensors that a proof in the folder holds."""
        self.self_check: SelfCheck | None = None
        self._recipe = self.job.recipe
        """That the workers have."""

    @property
    def may_renew(self) -> bool:
        """Whether workers can follow the model to new code. Until they join, the probe tells."""
        return (
            not (self.fleet and self.placement)
            or self.placement.can_renew
            or not self.fleet.members.setup
        )

    @property
    def may_go_on(self) -> bool:
        """With more than s convicts in the assignment. Only a resume gets that far in `train`."""
        return not (self.journal.history.header or {}).get("own_loop")

    def irreplaceable(self) -> dict[str, Array]:
        """The named tensors that a verifier's factory will not give. Workers have no say in it."""
        held = self.job.executor.traits.tensors.held
        return {name: held[name].copy() for name in held if name not in self._from_factory}

    @cached_property
    def _from_factory(self) -> Collection[str]:
        executor = self.job.executor
        if not self.request.factory:
            return ()
        if self.job.definition == self.request.factory:
            return executor.traits.tensors.own
        try:
            built = ExecutorPool.built(
                executor.spec, Recipe(self.request.factory), executor.traits.constants
            )
        except BgcError:
            return ()
        built.close()
        return set(built.traits.tensors.own)

    def tell_warnings(self) -> None:
        for text in (*self.job.learner.warnings.take(), *self.job.executor.take_warnings()):
            self.journal.notice("model", None, text)

    async def set_up(self, step_units: StepUnits, step_input: AnyInput) -> None:
        """Have the workers ready for the model as it is now. The first time, wait for them."""
        job, fleet, placement = self.job, self.fleet, self.placement
        self.tell_warnings()
        if not (fleet and placement):
            return
        if job.recipe and job.recipe is not self._recipe and placement.can_renew:
            fleet.forget_workers()
            placement.renew(job.recipe, self.journal.history.gone)
            self._recipe = job.recipe
        setup = fleet.members.setup
        if not setup or setup.constants is not job.executor.traits.constants:
            await self._introduce(fleet, placement, step_units, step_input)
        if not self.journal.history.assignment:
            await self._assign_first(fleet, placement, step_units)

    async def _introduce(
        self, fleet: Fleet, placement: Placement, step_units: StepUnits, step_input: AnyInput
    ) -> None:
        job, whole = self.job, self.job.executor.task.trial(step_units)
        with reminding(self.journal.show, "computing the probe for the workers"):
            own = await self.background(
                lambda: Fingerprint.take(
                    job.executor, step_input, whole, fleet.clock, is_brief=True
                )
            )
            if not job.settings.is_built_in:
                self.self_check = await self.background(
                    lambda: SelfCheck(job, own, whole, fleet.clock)
                )
        fleet.allow_for(own.seconds)
        await self.background(job.executor.rest)
        is_first = not fleet.members.setup
        if placement.signing_keys is not None and not self.proof_writer:
            self.proof_writer = await open_proof_writer(
                job, self.request, placement, self.journal, self.background
            )
        tolerate = job.settings.tolerate
        fleet.set_up(WorkerSetup(job.executor, tolerate, job.resident, own, self.proof_writer))
        history = self.journal.history
        workers = [w for w in fleet.code.workers if w in history.present and w not in history.gone]
        if not is_first:
            await wait_for_loading(fleet, self.journal, workers, job.settings.tolerate)
            return
        size = len(fleet.code.workers), step_input.layout.dimension
        await self.background(lambda: combinations.prepare(*size))
        wait = partial(
            wait_for_workers,
            fleet,
            self.journal,
            tolerate=job.settings.tolerate,
            may_come=placement.may_come,
            names=placement.names,
        )
        if history.steps or not self._is_invited:
            await wait(workers)
            tell_of_the_missing(fleet, self.journal, workers)
            return
        lacking = partial(self._lacking, fleet, fleet.clock() + fleet.patience)
        while True:
            await wait_for_enrolments(fleet, self.journal, self.folder.path, lacking)
            await wait(self._able(fleet))
            if lacking() <= 0:
                tell_of_the_missing(fleet, self.journal, self._able(fleet))
                return

    @property
    def _is_invited(self) -> bool:
        return self.journal.history.is_keyed and not self.request.operation.authorized

    def _able(self, fleet: Fleet) -> list[int]:
        history = self.journal.history
        return sorted(set(history.present) - history.gone - fleet.members.refused)

    def _lacking(self, fleet: Fleet, deadline: float) -> int:
        """Before the first step. A restart does not wait for workers that its fleet has lost."""
        wanted, stored = self.job.settings.workers, self.journal.fleet
        here = len({*self._able(fleet), *self.journal.history.convicted})
        if stored and self.admissions and self.admissions.returned:
            wanted = min(wanted, max(stored.count(""), wanted - stored.count(CONVICTED)))
            if stored.count("") >= wanted and here and fleet.clock() > deadline:
                return 0
        return wanted - here

    async def _assign_first(
        self, fleet: Fleet, placement: Placement, step_units: StepUnits
    ) -> None:
        """The balanced assignment waits for the workers' speeds."""
        workers, tolerate = fleet.code.workers, self.job.settings.tolerate
        if len(workers) > fleet.code.replication and not placement.are_alike:
            fleet.speeds.slowness = await measure(
                fleet.time, fleet.clock, workers, tolerate, fleet.patience
            )
        code = self._rebalancer.code_for(workers, len(step_units.source.numbers))
        self._assign(fleet, code, step_units.step, [])
        present = self._able(fleet) if self._is_invited else workers
        await wait_for_workers(fleet, self.journal, present, tolerate, fleet.members.is_loading)
        if len(set(fleet.speeds.slowness.values())) > 1:
            self.journal.notice(
                "speeds", None, f"the data is shared out by speed: {_parts(code, step_units)}."
            )

    def _assign(self, fleet: Fleet, code: Code, step: int, pardoned: list[int]) -> None:
        facts = describe_code(code)
        if self.job.settings.assignment == "balanced":
            facts["slowness"] = fleet.speeds.slowness
        self.journal.write("assignment", step=step, **facts)
        fleet.assign(code, pardoned)

    async def prepare(self, step_units: StepUnits, step_input: AnyInput) -> None:
        await self.set_up(step_units, step_input)
        for text in self.placement.tend() if self.placement else ():
            self.journal.notice("placement", None, text)
        if self.fleet and self.admissions:
            self.admissions.follow_the_fleet()
            self.admissions.release(self.journal.history.gone)
            await self._rebalance(self.fleet, step_units)
        if self.fleet and self.job.settings.islands:
            self._tell_of_idle_workers(self.fleet.code, step_units)

    async def _rebalance(self, fleet: Fleet, step_units: StepUnits) -> None:
        history, rebalancer, slowed = self.journal.history, self._rebalancer, None
        units = UnitCounts(len(step_units.source.numbers), len(step_units.numbers))
        settings = self.job.settings
        if settings.rebalance and settings.assignment == "balanced":
            slowed = rebalancer.follow_speeds(
                step_units.step, fleet.code, units, history.last_seconds
            )
        eligible, before = sorted(set(history.workers) - history.gone), fleet.code.workers
        if self._is_invited and settings.rebalance:
            eligible = self._able(fleet)
        members = rebalancer.review(
            step_units.step, fleet.code, eligible, fleet.requests.attendance.is_present
        )
        is_due = members != before or slowed is not None
        # A conviction alone reassigns nothing, unless the user asked for that.
        may_drop = settings.rebalance or (history.is_overrun(before) and self.may_go_on)
        is_due &= may_drop or not history.convicted >= set(members) ^ set(before)
        if is_due and history.gone.isdisjoint(members):
            code = rebalancer.code_for(members, units.total)
            how = (
                f"over workers {listed(members)}"
                if slowed is None
                else f"by speed: {_parts(code, step_units)}"
            )
            self.journal.notice("rebalanced", None, f"the data is assigned again {how}.")
            self._assign(fleet, code, step_units.step, slowed or [])
            await wait_for_loading(fleet, self.journal, members, self.job.settings.tolerate)

    def _tell_of_idle_workers(self, code: Code, step_units: StepUnits) -> None:
        batch = step_units.batch(code)
        if idle := [worker for worker in code.workers if not len(batch.held(worker))]:
            text = (
                f"{batch.units} islands leave {some_workers(idle)} with nothing to compute. More "
                "--islands would use them, and would change the model."
            )
            self.journal.notice_once("islands", text)


def _parts(code: Code, step_units: StepUnits) -> str:
    total = len(step_units.source.numbers)
    parts = [len(held_units(code, worker, total)) / total for worker in code.workers]
    return f"workers hold from {min(parts):.0%} to {max(parts):.0%} of it"
