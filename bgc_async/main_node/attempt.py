"""One pass of the protocol, joined to the workers, the data and the log."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ..coding.code import Indices
from ..coding.combinations import Response
from ..coding.field import Integers
from ..coding.striping import deal
from ..digests import arrays_sha256, full_digest, shortened
from ..host.files import WriteError
from ..models.executor import AnyInput
from ..models.task import Tick
from ..models.units import StepUnits
from ..proofs.files import proof_name
from ..protocol.answers import Compute, Partials, Reference
from ..protocol.events import Conviction, Dispute, Event, Round, Vote
from ..protocol.flowchart import verified_gradient
from ..protocol.state import Step
from ..protocol.stripes import Striped
from ..protocol.workers import Malformed, validate
from ..samples import Array
from ..store.evidence import keep_evidence, keep_tensors
from ..store.folder import RunFolder
from ..store.history import COSTS, IN_DOUBT
from ..store.journal import Journal
from ..store.log import Record
from .background import Background, to_the_end
from .job.arrays import ArrayJob
from .job.job import Job
from .narrowing import narrowed
from .worker_manager import WorkerManager
from .workers.fleet import Fleet
from .workers.work import StepWork

T = TypeVar("T")


class _Reference(Reference):
    """Keeps the latest local computation, which each charge of one vote is checked against."""

    _latest: tuple[int, int, int] | None = None

    async def partial(self, unit: int, coordinate: int) -> int:
        if self._latest is None or self._latest[:2] != (unit, coordinate):
            self._latest = unit, coordinate, await super().partial(unit, coordinate)
        return self._latest[2]


@dataclass(eq=False)
class Attempt:
    """A step takes more than one if its input must be revised.

    A conviction is logged as soon as it is known. `settle` then builds its proof and tells the
    worker, so neither a full disk nor an interrupt during that can undo it.
    """

    job: Job
    journal: Journal
    background: Background
    folder: RunFolder
    workers: WorkerManager
    fleet: Fleet
    step_units: StepUnits
    step_input: AnyInput

    def __post_init__(self) -> None:
        self.batch = self.step_units.batch(self.fleet.code)
        self.digests: dict[int, bytes] = {}
        """Of the response that each worker is committed to."""
        self._responses: dict[int, Response] = {}
        self._unsettled: list[tuple[Conviction, Response | None]] = []
        self._vote_checks, self._is_vote_open = 0, False
        self._has_evidence = False
        self._own_units, self._own_seconds = 0, 0.0

    async def run(self, tick: Tick | None) -> tuple[Integers, Record]:
        """Returns the sum, and its facts for the log."""
        fleet, settings, code = self.fleet, self.job.settings, self.batch.code
        links, requests = fleet.links, fleet.requests
        convicted, dimension = self.journal.history.convicted, self.step_input.layout.dimension
        bytes_before, busy_before = (links.bytes_out, links.bytes_in), self.background.waited
        await fleet.catch_up()
        striping = self._striping = deal(
            code, dimension, self.batch.step, requests.attendance.is_prompt
        )
        workers = Striped(requests, code, striping)
        self.digests = workers.digests
        step = Step(
            self.batch,
            dimension,
            settings.tolerate,
            settings.leaf,
            convicted,
            workers,
            self._reference(tick),
            self.record,
            is_guarded=True,
            responses=self._responses,
        )
        self._tell_of_the_check(step)
        work = StepWork(self.batch, self.step_units, self.step_input, striping)
        requests.begin_step(work, step.unidentified)
        try:
            self._start_stand_ins(step)
            decoded = await verified_gradient(step)
        finally:
            at_workers = requests.end_step()
        if self._own_seconds and self._own_units and not self._has_evidence:
            fleet.deadlines.own = self._own_seconds / self._own_units
        if decoded.method == "alone":
            self.journal.notice_once(
                "alone", "no worker answers. The main node trains alone until one does."
            )
        heard = convicted | step.stood_in | set(step.responses)
        self._responses = {}
        step.costs.local_computations += self._vote_checks
        return decoded.gradient, {
            "decoded": decoded.method,
            "responses": {w: shortened(digest) for w, digest in sorted(workers.digests.items())},
            "senders": sorted(worker for worker, stripes in workers.received.items() if stripes),
            "uploads": dict(sorted(requests.uploads.items())),
            "absent": sorted(step.stood_in),
            **({} if step.check is None else {"check": step.check}),
            "late": [worker for worker in code.workers if worker not in heard],
            **{name: getattr(step.costs, name) for name in COSTS},
            "vote_checks": self._vote_checks,
            "bytes_out": links.bytes_out - bytes_before[0],
            "bytes_in": links.bytes_in - bytes_before[1],
            "seconds_waiting": round(requests.waited["responses"], 5),
            "seconds_at_workers": round(at_workers, 5),
            "seconds_in_matches": round(requests.waited["symbols"], 5),
            "seconds_computing": round(self.background.waited - busy_before, 5),
        }

    def computer(self, tick: Tick | None) -> Compute:
        dimension = self.step_input.layout.dimension
        return self.job.executor.task.cached(partial(self._compute, tick), dimension)

    def _reference(self, tick: Tick | None) -> Reference:
        return _Reference(self.batch, self.computer(tick), self._offload, self.confirm)

    def _compute(self, tick: Tick | None, chosen: Indices) -> Partials:
        self._own_units += len(chosen)
        return self.job.executor.computer(self.step_input, self.step_units, tick)(chosen)

    def _timed(self, work: Callable[[], T]) -> T:
        started, result = self.fleet.clock(), work()
        self._own_seconds += self.fleet.clock() - started
        return result

    async def _offload(self, work: Callable[[], T], /) -> T:
        return await self.background(partial(self._timed, work))

    def _start_stand_ins(self, step: Step) -> None:
        """Compute for workers that are known to be absent while the others work."""
        is_expected = self.fleet.requests.attendance.is_expected
        active = [worker for worker in step.code.workers if worker not in step.convicted]
        absent = [worker for worker in active if not is_expected(worker)]
        spare = step.correctable - step.wants_check
        needed = absent[: max(0, len(absent) - spare)]
        if spare < 0:
            needed.append(step.lightest_convict)
        if needed and len(absent) < len(active):
            self.background.start(partial(self._timed, partial(step.reference.prepare, needed)))

    def _tell_of_the_check(self, step: Step) -> None:
        code = step.code
        if not step.tolerate:
            text = "--tolerate is 0, so responses are not checked and a liar would go unnoticed."
            if not step.correctable:
                self.journal.notice_once("unchecked", text)
        elif step.wants_check and not step.correctable:
            self.journal.notice_once(
                "check",
                "to notice even one liar too many after that conviction, the main node now "
                f"computes about {code.replication / len(code.workers):.0%} of each batch itself. "
                f"--rebalance avoids that while {code.replication} workers remain.",
            )

    def _kept_constants(self) -> Array | None:
        """An audit that has a job's data builds them anew, unless the user's loop changed them."""
        job, header = self.job, self.journal.history.header
        is_kept = not job.resident or bool(header and header["own_loop"])
        return job.executor.traits.constants if is_kept else None

    def keep_evidence(self) -> None:
        inputs, self._has_evidence = (self.step_input.packed, self._kept_constants()), True
        self.journal.write_layout(self.batch.step, self.step_input.layout)
        facts = keep_evidence(self.folder, self.step_units, self.batch, *inputs)
        self.journal.write("evidence", step=self.batch.step, **facts)

    def record(self, event: Event) -> None:
        job = self.job
        if not isinstance(event, Round) and not self._has_evidence:
            self.keep_evidence()
        context: Record = {}
        if isinstance(event, Dispute) and (writer := self.workers.proof_writer):
            writer.begin_tournament(event.symbols.keys() - self.journal.history.convicted)
        if isinstance(event, Conviction):
            self._unsettled.append((event, self._responses.get(event.worker)))
            if name := self.journal.history.members.name_of(event.worker):
                context["name"] = name
            if event.reason == "vote" and self._is_vote_open:
                self._vote_checks, self._is_vote_open = self._vote_checks + 1, False
            if event.unit is not None:
                context["training_unit"] = unit = int(self.step_units.numbers[event.unit])
                is_sample = job.settings.is_built_in and not job.settings.islands
                if isinstance(job, ArrayJob) and is_sample:
                    context["row"] = int(job.dataset.train_rows[unit])
        else:
            self._is_vote_open = isinstance(event, Vote)
        self.journal.write_protocol(event, **context)

    def confirm(self, charge: Conviction) -> None:
        """In the background, before the conviction is recorded."""
        if check := self.workers.self_check:
            check.confirm(self.step_input, self.step_units, self.batch, charge)

    async def settle(self) -> None:
        """Keeps the evidence against those who have been convicted, and then tells them."""
        if self._unsettled:
            await to_the_end(self._settle())

    async def _settle(self) -> None:
        cases, self._unsettled, journal = self._unsettled, [], self.journal
        with suppress(WriteError):
            journal.log.sync()
        needs_tensors = self.workers.proof_writer or self._kept_constants() is not None
        tensors = await self.background(self.workers.irreplaceable) if needs_tensors else {}
        for charge, response in cases:
            await self._prove(charge, response, tensors)
        if self._kept_constants() is not None:
            lacking = tensors.keys() - self.workers.enclosed
            keep_tensors(self.folder, {name: tensors[name] for name in lacking})
        if (doubt := journal.history.doubt) and doubt.text not in journal.history.warnings:
            journal.notice(IN_DOUBT, None, doubt.text)
        assert self.workers.admissions
        self.workers.admissions.release(charge.worker for charge, _ in cases)
        self.folder.flush()

    async def _prove(
        self, charge: Conviction, response: Response | None, tensors: Mapping[str, Array]
    ) -> None:
        if not (writer := self.workers.proof_writer):
            return
        worker, requests = charge.worker, self.fleet.requests
        if charge.unit is None and len(self.batch.held(worker)) > 1:
            response = await self._fetch(worker) if response is None else response
            if response is not None:
                writer.begin_tournament([worker])
                charge = await narrowed(
                    charge, response, self.batch, self._reference(None), requests
                )
        proof = await self.background(
            partial(writer.prove, charge, response, self.job.executor, tensors)
        )
        if proof:
            self.folder.keep(proof_name(worker), proof.arrays)
            self.workers.enclosed.update(tensors)
            facts = {"sha256": arrays_sha256(proof.arrays), "signing_key": proof.key.hex()}
            self.journal.write(
                "proof", step=self.batch.step, worker=worker, **facts, samples=proof.samples
            )

    async def _fetch(self, worker: int) -> Response | None:
        """The response that a worker is committed to, if it will still send it."""
        if worker not in self.digests:
            return None
        pool = next(pool for pool in self.batch.code.pools if worker in pool)
        replies = await self.fleet.requests.fetch({worker: self._striping.stripes[pool]})
        sent = validate(replies.get(worker, np.zeros(0)), self.step_input.layout.dimension)
        if isinstance(sent, Malformed) or full_digest([sent]) != self.digests[worker]:
            return None
        return sent
