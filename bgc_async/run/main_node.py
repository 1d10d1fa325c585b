"""One verified gradient a step: the protocol, joined to the workers, the data and the log."""

from dataclasses import dataclass
from time import monotonic

import numpy as np

from ..coding.assignments import cyclic, shares_of
from ..coding.code import Batch, Code, Indices
from ..coding.field import Integers
from ..digests import vector_digest
from ..fleet.mustering import wait_for_workers
from ..fleet.pool import Pool
from ..fleet.roster import Roster
from ..job.preparation import Job
from ..protocol.answers import Partials, Reference
from ..protocol.events import Conviction, Event, Round
from ..protocol.flowchart import verified_gradient
from ..protocol.state import Step
from ..record.folder import RunFolder, dispute_name
from ..record.history import COSTS, describe_code
from ..record.journal import Journal
from ..record.log import Record
from ..samples import Array
from ..text import listed
from .background import Background

_ALONE = Code(cyclic(1, 1))


@dataclass(frozen=True, eq=False)
class Total:
    values: Integers
    samples: int
    is_checked: bool
    """False when nothing stood between a lying worker and these values."""


@dataclass
class MainNode:
    """Without a pool it computes every gradient itself, which is the one-process reference."""

    job: Job
    folder: RunFolder
    journal: Journal
    background: Background
    pool: Pool | None

    def __post_init__(self) -> None:
        self._roster = Roster(self.job.settings)
        self._disputed_step = -1

    async def total(self, step: int, parameters: Array, units: Indices) -> Total:
        job, pool, self.journal.step = self.job, self.pool, step
        if pool and job.settings.rebalance:
            await self._rebalance(pool, step)
        started = monotonic()

        def compute(chosen: Indices) -> Partials:
            return job.model.partials(parameters, job.shard.take(units[chosen]), step)

        code = pool.code if pool else _ALONE
        batch = Batch(step, code, shares_of(units, len(job.shard.units), code.shares))
        reference = Reference(batch, compute, self.background)
        if pool:
            values, facts = await self._run_protocol(pool, batch, reference, parameters, units)
        else:
            values = await reference.gradient()
            facts = {"decoded": "single", **dict.fromkeys(COSTS, 0)}
        samples = job.shard.count(units)
        self.journal.write(
            "step",
            step=step,
            units=len(units),
            loss=float(f"{job.model.loss(values, samples):.6g}"),
            gradient=vector_digest(values),
            **facts,
            seconds=round(monotonic() - started, 5),
        )
        return Total(values, samples, is_checked=not pool or code.replication > 1)

    async def _run_protocol(
        self, pool: Pool, batch: Batch, reference: Reference, parameters: Array, units: Indices
    ) -> tuple[Integers, Record]:
        settings, code, router = self.job.settings, pool.code, pool.router
        convicted = self.journal.history.convicted
        step = Step(
            batch,
            self.job.model.dimension,
            settings.tolerate,
            settings.leaf,
            convicted,
            pool,
            reference,
            lambda event: self._record(event, pool, batch, parameters, units),
        )
        self._warn_of_spent_budget(step)
        bytes_before, busy_before = (router.bytes_out, router.bytes_in), self.background.waited
        pool.begin_step(batch, units, parameters)
        try:
            self._start_stand_ins(pool, step)
            decoded = await verified_gradient(step)
        finally:
            pool.end_step()
        if decoded.method == "alone":
            self.journal.notice_once(
                "alone", "no worker answers. The main node trains alone until one does."
            )
        heard = convicted | step.stood_in | set(step.responses)
        return decoded.gradient, {
            "decoded": decoded.method,
            "responses": {w: d for w, d in sorted(pool.digests.items()) if w in heard},
            "absent": sorted(step.stood_in),
            "late": [worker for worker in code.workers if worker not in heard],
            **{name: getattr(step.costs, name) for name in COSTS},
            "bytes_out": router.bytes_out - bytes_before[0],
            "bytes_in": router.bytes_in - bytes_before[1],
            "seconds_waiting": round(pool.waited["responses"], 5),
            "seconds_in_matches": round(pool.waited["symbols"], 5),
            "seconds_computing": round(self.background.waited - busy_before, 5),
        }

    def _start_stand_ins(self, pool: Pool, step: Step) -> None:
        """Compute for workers that are known to be absent while the others work."""
        active = [worker for worker in step.code.workers if worker not in step.convicted]
        absent = [worker for worker in active if not pool.is_ready(worker)]
        if len(absent) < len(active):
            for worker in absent[: max(0, len(absent) - step.correctable)]:
                self.background.start(lambda w=worker: step.reference.encoder(w).response)  # type: ignore[misc]

    def _warn_of_spent_budget(self, step: Step) -> None:
        if step.unidentified == step.correctable == 0:
            cause = "every tolerated fault is used up" if step.tolerate else "--tolerate is 0"
            self.journal.notice_once(
                "unchecked",
                f"{cause}, so responses are not checked and a further liar would go unnoticed. "
                "--rebalance or --redundancy 2 keeps a check in place.",
            )

    def _record(
        self, event: Event, pool: Pool, batch: Batch, parameters: Array, units: Indices
    ) -> None:
        if not isinstance(event, Round) and self._disputed_step != batch.step:
            self._disputed_step = batch.step
            evidence = {"parameters": parameters, "units": units}
            self.folder.save(dispute_name(batch.step), evidence, durable=False)
            shares, counts = np.unique(batch.shares, return_counts=True)
            self.journal.write(
                "evidence",
                step=batch.step,
                parameters=vector_digest(parameters),
                shares=np.column_stack([shares, counts]).tolist(),
            )
        context = {}
        if isinstance(event, Conviction):
            pool.ban(event.worker, conviction_notice(event.worker))
            if event.unit is not None:
                context["training_unit"] = unit = int(units[event.unit])
                if self.job.settings.is_built_in:
                    context["row"] = int(self.job.dataset.train_rows[unit])
        self.journal.write_protocol(event, **context)

    async def _rebalance(self, pool: Pool, step: int) -> None:
        convicted = self.journal.history.convicted
        if code := self._roster.review(step, pool.code, convicted, pool.is_present):
            self.journal.write("assignment", step=step, **describe_code(code))
            text = f"the data is assigned afresh over workers {listed(code.workers)}."
            self.journal.notice("rebalanced", None, text)
            pool.assign(code)
            await wait_for_workers(pool, self.journal, code.workers, pool.is_loading)


def conviction_notice(worker: int) -> str:
    return f"worker {worker} is convicted, and takes no further part in this run."
