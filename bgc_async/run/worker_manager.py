"""Having the workers ready before each step: briefed, restarted, and assigned their data."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from ..cluster.placement import Placement
from ..coding import combinations
from ..coding.code import Code
from ..errors import InputError
from ..fleet.fleet import Pool
from ..fleet.proof_writer import Notary
from ..fleet.rebalancing import Roster, UnitCounts
from ..fleet.setup import Briefing, held_units
from ..fleet.speeds import Speeds, measure
from ..fleet.startup import wait_for_workers
from ..job.job import Job
from ..job.settings import OBJECT
from ..learning.units import Draw, Shard
from ..provenance import read_source
from ..record.history import describe_code
from ..record.journal import Journal
from ..samples import Array
from ..text import listed, some_workers
from ..transport.identity import upgrade_command
from .background import Background
from .self_check import SelfCheck

T = TypeVar("T")


@dataclass
class Staff:
    job: Job
    journal: Journal
    background: Background
    pool: Pool | None
    placement: Placement | None

    def __post_init__(self) -> None:
        self._roster = Roster(self.job.settings, self.pool.speeds if self.pool else Speeds())
        self.notary: Notary | None = None
        self.self_check: SelfCheck | None = None
        self.has_the_floor = asyncio.Event()
        """Clear while the user's own code runs, whose random numbers a probe would disturb."""
        self.has_the_floor.set()

    async def brief(self, draw: Draw, parameters: Array) -> None:
        """Have the workers ready for the model as it is now. The first time, wait for them."""
        job, pool, placement = self.job, self.pool, self.placement
        for text in job.model.take_warnings():
            self.journal.notice("model", None, text)
        if not (pool and placement):
            return
        if not pool.briefing or pool.briefing.constants is not job.model.constants:
            await self._introduce(pool, placement, draw, parameters)
        if not self.journal.history.assignment:
            await self._assign_first(pool, draw)

    async def _introduce(
        self, pool: Pool, placement: Placement, draw: Draw, parameters: Array
    ) -> None:
        job = self.job
        if not job.settings.is_built_in:
            self.self_check = await self.background(lambda: SelfCheck(job, parameters, draw))
        is_first, facts = not pool.briefing, (job.model, job.model.constants, job.settings.tolerate)
        if placement.signing_keys and not self.notary:
            self.notary = await self._open_notary(placement, draw)
        pool.brief(Briefing(*facts, self._when_free, pool.on_notice, draw, parameters, self.notary))
        workers = [w for w in pool.code.workers if w not in self.journal.history.convicted]
        if not is_first:
            await wait_for_workers(pool, self.journal, workers, pool.is_loading)
            return
        size = len(pool.code.workers), job.model.coordinates(parameters).dimension
        await self.background(lambda: combinations.prepare(*size))
        await wait_for_workers(pool, self.journal, workers, placement.may_come, placement.names)

    async def _open_notary(self, placement: Placement, draw: Draw) -> Notary:
        settings, header, code = self.job.settings, self.journal.history.header, ""
        if not settings.is_built_in and settings.model != OBJECT:
            with suppress(InputError):
                code = read_source(settings.model).digest
        assert header
        notary = Notary(placement.signing_keys or (), header["hash"], code)
        named = zip(placement.names or (), notary.listed_keys, strict=True)
        if older := [name for name, key in named if not key]:
            text = (
                f"the .key files of {listed(older)} name no signing key. Those workers sign, but "
                "no stranger can check a proof against one until its owner runs "
                f"`{upgrade_command(older[0])}` and hands the file over again."
            )
            self.journal.notice("advice", None, text)
        if isinstance(source := draw.source, Shard):
            await self.background(lambda: notary.fingerprints.prepare(source))
        return notary

    async def _assign_first(self, pool: Pool, draw: Draw) -> None:
        """The balanced assignment waits for the workers' speeds."""
        workers, tolerate = pool.code.workers, self.job.settings.tolerate
        if len(workers) > pool.code.replication:
            pool.speeds.slowness = await measure(pool.time, workers, tolerate, pool.timeout)
        code = self._roster.code_for(workers, len(draw.source.units))
        await self._assign(pool, code, draw.step, [])
        if len(set(pool.speeds.slowness.values())) > 1:
            self.journal.notice(
                "speeds", None, f"the data is shared out by speed: {_parts(code, draw)}."
            )

    async def _assign(self, pool: Pool, code: Code, step: int, pardoned: list[int]) -> None:
        facts = describe_code(code)
        if self.job.settings.assignment == "balanced":
            facts["slowness"] = pool.speeds.slowness
        self.journal.write("assignment", step=step, **facts)
        pool.assign(code, pardoned)
        await wait_for_workers(pool, self.journal, code.workers, pool.is_loading)

    async def _when_free(self, work: Callable[[], T]) -> T:
        while not self.has_the_floor.is_set():
            await self.has_the_floor.wait()
        return await self.background(work)

    async def prepare(self, draw: Draw, parameters: Array) -> None:
        await self.brief(draw, parameters)
        for text in self.placement.tend() if self.placement else ():
            self.journal.notice("placement", None, text)
        if self.pool and self.job.settings.rebalance:
            await self._rebalance(self.pool, draw)
        if self.pool and self.job.model.local:
            self._tell_of_idle_workers(self.pool.code, draw)

    async def _rebalance(self, pool: Pool, draw: Draw) -> None:
        history, roster, slowed = self.journal.history, self._roster, None
        units = UnitCounts(len(draw.source.units), len(draw.units))
        if self.job.settings.assignment == "balanced":
            slowed = roster.follow_speeds(draw.step, pool.code, units, history.last_seconds)
        members = roster.review(draw.step, pool.code, history.convicted, pool.is_present)
        is_due = members != pool.code.workers or slowed is not None
        if is_due and history.convicted.isdisjoint(members):
            code = roster.code_for(members, units.total)
            how = (
                f"over workers {listed(members)}"
                if slowed is None
                else f"by speed: {_parts(code, draw)}"
            )
            self.journal.notice("rebalanced", None, f"the data is assigned afresh {how}.")
            await self._assign(pool, code, draw.step, slowed or [])

    def _tell_of_idle_workers(self, code: Code, draw: Draw) -> None:
        batch = draw.batch(code)
        if idle := [worker for worker in code.workers if not len(batch.held(worker))]:
            text = (
                f"{batch.units} islands leave {some_workers(idle)} with nothing to compute. More "
                "--islands would use them, and would change the model."
            )
            self.journal.notice_once("islands", text)


def _parts(code: Code, draw: Draw) -> str:
    total = len(draw.source.units)
    parts = [len(held_units(code, worker, total)) / total for worker in code.workers]
    return f"workers hold from {min(parts):.0%} to {max(parts):.0%} of it"
