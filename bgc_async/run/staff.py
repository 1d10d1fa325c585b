"""Having the workers ready before each step: briefed, restarted, and assigned their data."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ..cluster.placement import Placement
from ..coding import combinations
from ..fleet.joining import Briefing
from ..fleet.mustering import wait_for_workers
from ..fleet.pool import Pool
from ..fleet.roster import Roster
from ..job.job import Job
from ..learning.units import Draw
from ..record.history import describe_code
from ..record.journal import Journal
from ..samples import Array
from ..text import listed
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
        self._roster = Roster(self.job.settings)
        self.self_check: SelfCheck | None = None
        self.has_the_floor = asyncio.Event()
        """Clear while the user's own code runs, whose random numbers a probe would disturb."""
        self.has_the_floor.set()

    async def brief(self, draw: Draw, parameters: Array) -> None:
        """Have the workers ready for the model as it is now. The first time, wait for them."""
        job, pool, placement = self.job, self.pool, self.placement
        for text in job.model.take_warnings():
            self.journal.notice("model", None, text)
        if not (pool and placement) or (
            pool.briefing and pool.briefing.constants is job.model.constants
        ):
            return
        if not job.settings.is_built_in:
            self.self_check = await self.background(lambda: SelfCheck(job, parameters, draw))
        is_first, facts = not pool.briefing, (job.model, job.model.constants, job.settings.tolerate)
        pool.brief(Briefing(*facts, self._when_free, pool.on_notice, draw, parameters))
        workers = [w for w in pool.code.workers if w not in self.journal.history.convicted]
        if not is_first:
            await wait_for_workers(pool, self.journal, workers, pool.is_loading)
            return
        size = len(pool.code.workers), job.model.coordinates(parameters).dimension
        await self.background(lambda: combinations.prepare(*size))
        await wait_for_workers(pool, self.journal, workers, placement.may_come, placement.names)

    async def _when_free(self, work: Callable[[], T]) -> T:
        while not self.has_the_floor.is_set():
            await self.has_the_floor.wait()
        return await self.background(work)

    async def prepare(self, draw: Draw, parameters: Array) -> None:
        await self.brief(draw, parameters)
        for text in self.placement.tend() if self.placement else ():
            self.journal.notice("placement", None, text)
        if self.pool and self.job.settings.rebalance:
            await self._rebalance(self.pool, draw.step)

    async def _rebalance(self, pool: Pool, step: int) -> None:
        convicted = self.journal.history.convicted
        if code := self._roster.review(step, pool.code, convicted, pool.is_present):
            self.journal.write("assignment", step=step, **describe_code(code))
            text = f"the data is assigned afresh over workers {listed(code.workers)}."
            self.journal.notice("rebalanced", None, text)
            pool.assign(code)
            await wait_for_workers(pool, self.journal, code.workers, pool.is_loading)
