"""One verified gradient a step: the protocol, joined to the workers, the data and the log."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from ..cluster.placement import Placement
from ..coding.assignments import cyclic
from ..coding.code import Batch, Code, Indices
from ..coding.combinations import Response
from ..coding.field import Integers
from ..digests import arrays_sha256, shortened, vector_digest
from ..errors import InputError
from ..fleet.fleet import Fleet
from ..job.arrays import ArrayJob
from ..job.job import Job
from ..learning.encoding import Layout
from ..learning.model import AnyInput, AnySum, VerifiedSum
from ..learning.results import diverged
from ..learning.units import StepUnits
from ..proofs.files import proof_name
from ..proofs.writing import CheckedProof
from ..protocol.answers import Partials, Reference
from ..protocol.events import Conviction, Dispute, Event, Round
from ..protocol.flowchart import verified_gradient
from ..protocol.state import Step
from ..protocol.witnesses import Witnessed
from ..record.evidence import keep_evidence
from ..record.folder import RunFolder
from ..record.history import COSTS
from ..record.journal import Journal
from ..record.log import Record, logged_loss, plain
from .background import Background
from .inner_steps import following
from .worker_manager import WorkerManager

_ALONE = Code(cyclic(1, 1))
_MOST_ATTEMPTS = 200
_ANOTHER_GRADIENT = (
    "step {} now gives another gradient than the log has. The model's code, the data, PyTorch or "
    "the CPU has changed, or the step was unchecked and spoilt. Restore them, or start a new run."
)


@dataclass(eq=False)
class _Attempt:
    """One pass of the protocol. A step takes more than one if its input must be revised."""

    step_units: StepUnits
    batch: Batch
    step_input: AnyInput
    responses: dict[int, Response] = field(default_factory=dict)
    proofs: dict[int, CheckedProof] = field(default_factory=dict)
    has_evidence: bool = False
    units_computed: int = 0
    """By the main node."""


@dataclass
class MainNode:
    """Without a fleet it computes every gradient itself, which is the one-process reference."""

    job: Job
    folder: RunFolder
    journal: Journal
    background: Background
    fleet: Fleet | None
    placement: Placement | None

    def __post_init__(self) -> None:
        self.workers = WorkerManager(
            self.job, self.journal, self.background, self.fleet, self.placement
        )
        self._blocks: object = None

    async def total(self, step_units: StepUnits, step_input: AnyInput) -> AnySum:
        self.journal.step = step_units.step
        await self.workers.prepare(step_units, step_input)
        for _ in range(_MOST_ATTEMPTS):
            try:
                total, facts = await self._attempt(step_units, step_input)
                revision = await self.background(partial(self.job.learner.revise, total))
            except BaseException:
                with suppress(OSError):
                    self.journal.write("step_abandoned", step=step_units.step)
                raise
            self.workers.tell_warnings()
            if revision is None:
                if self.journal.history.contradicts(step_units.step, str(facts["gradient"])):
                    raise InputError(_ANOTHER_GRADIENT.format(step_units.step))
                self.journal.write("step", **facts)
                return total
            self.journal.write("attempt", **facts, reason=revision.reason)
            step_input = revision.input
        raise diverged("no scale fits the gradient")

    async def _attempt(self, step_units: StepUnits, step_input: AnyInput) -> tuple[AnySum, Record]:
        model, fleet, started = self.job.model, self.fleet, monotonic()
        batch = step_units.batch(fleet.code if fleet else _ALONE)
        self._log_layout(step_units.step, step_input.layout)
        attempt = _Attempt(step_units, batch, step_input)

        with following(self.job.settings, fleet, self.journal) as tick:

            def compute(chosen: Indices) -> Partials:
                attempt.units_computed += len(chosen)
                return model.partials(step_input, step_units.take(chosen), step_units.step, tick)

            if fleet:
                confirm, busy = partial(self._confirm, attempt), self.background.busy
                cached = model.task.cached(compute, step_input.layout.dimension)
                reference = Reference(batch, cached, self.background, confirm)
                values, facts = await self._run_protocol(fleet, attempt, reference)
                if attempt.units_computed and not attempt.has_evidence:
                    seconds = self.background.busy - busy
                    fleet.deadlines.own = seconds / attempt.units_computed
            else:
                values = await Reference(batch, compute, self.background).gradient()
                facts = {"decoded": "single", **dict.fromkeys(COSTS, 0)}
        total = VerifiedSum(
            values, step_units, step_input, is_checked=not fleet or batch.code.replication > 1
        )
        return total, {
            "step": step_units.step,
            "units": batch.units,
            "loss": logged_loss(total.loss()),
            "gradient": vector_digest(values),
            **facts,
            "seconds": round(monotonic() - started, 5),
        }

    def _log_layout(self, step: int, layout: Layout) -> None:
        blocks, logged = layout.blocks(), self.journal.history.layout
        if blocks != self._blocks and logged and plain(blocks) != logged["blocks"]:
            self.journal.write("layout", step=step, dimension=layout.dimension, blocks=blocks)
        self._blocks = blocks

    async def _run_protocol(
        self, fleet: Fleet, attempt: _Attempt, reference: Reference
    ) -> tuple[Integers, Record]:
        settings, code, links, requests = self.job.settings, fleet.code, fleet.links, fleet.requests
        convicted, dimension = self.journal.history.convicted, attempt.step_input.layout.dimension
        workers = Witnessed(requests, code, dimension)
        step = Step(
            attempt.batch,
            dimension,
            settings.tolerate,
            settings.leaf,
            convicted,
            workers,
            reference,
            partial(self._record, fleet, attempt),
            is_guarded=True,
            responses=attempt.responses,
        )
        self._tell_of_the_check(step)
        bytes_before, busy_before = (links.bytes_out, links.bytes_in), self.background.waited
        await fleet.catch_up()
        requests.begin_step(
            attempt.batch, attempt.step_units, attempt.step_input, step.unidentified
        )
        try:
            self._start_stand_ins(fleet, step)
            decoded = await verified_gradient(step)
        finally:
            at_workers = requests.end_step()
        if decoded.method == "alone":
            self.journal.notice_once(
                "alone", "no worker answers. The main node trains alone until one does."
            )
        heard = convicted | step.stood_in | set(step.responses)
        return decoded.gradient, {
            "decoded": decoded.method,
            "responses": {w: shortened(digest) for w, digest in sorted(workers.digests.items())},
            "senders": sorted(workers.vectors),
            "absent": sorted(step.stood_in),
            **({} if step.check is None else {"check": step.check}),
            "late": [worker for worker in code.workers if worker not in heard],
            **{name: getattr(step.costs, name) for name in COSTS},
            "bytes_out": links.bytes_out - bytes_before[0],
            "bytes_in": links.bytes_in - bytes_before[1],
            "seconds_waiting": round(requests.waited["responses"], 5),
            "seconds_at_workers": round(at_workers, 5),
            "seconds_in_matches": round(requests.waited["symbols"], 5),
            "seconds_computing": round(self.background.waited - busy_before, 5),
        }

    def _start_stand_ins(self, fleet: Fleet, step: Step) -> None:
        """Compute for workers that are known to be absent while the others work."""
        active = [worker for worker in step.code.workers if worker not in step.convicted]
        absent = [worker for worker in active if not fleet.requests.attendance.is_expected(worker)]
        spare = step.correctable - step.wants_check
        needed = absent[: max(0, len(absent) - spare)]
        if spare < 0:
            needed.append(step.lightest_convict)
        if needed and len(absent) < len(active):
            self.background.start(partial(step.reference.prepare, needed))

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

    def _record(self, fleet: Fleet, attempt: _Attempt, event: Event) -> None:
        job, step_units, header = self.job, attempt.step_units, self.journal.history.header
        if not isinstance(event, Round) and not attempt.has_evidence:
            attempt.has_evidence = True
            is_kept = not job.resident or bool(header and header["own_loop"])
            constants = job.model.backend.constants if is_kept else None
            facts = keep_evidence(
                self.folder, step_units, attempt.batch, attempt.step_input.packed, constants
            )
            self.journal.write("evidence", step=step_units.step, **facts)
        context: Record = {}
        if isinstance(event, Dispute) and self.workers.proof_writer:
            self.workers.proof_writer.begin_tournament()
        if isinstance(event, Conviction):
            fleet.ban(event.worker, conviction_notice(event.worker))
            context |= self._keep_proof(event.worker, attempt.proofs.pop(event.worker, None))
            if event.unit is not None:
                context["training_unit"] = unit = int(step_units.numbers[event.unit])
                if (
                    isinstance(job, ArrayJob)
                    and job.settings.is_built_in
                    and not job.settings.islands
                ):
                    context["row"] = int(job.dataset.train_rows[unit])
        self.journal.write_protocol(event, **context)

    def _confirm(self, attempt: _Attempt, charge: Conviction) -> None:
        """In the background, before the conviction is recorded."""
        if check := self.workers.self_check:
            check.confirm(attempt.step_input, attempt.step_units, attempt.batch, charge)
        if writer := self.workers.proof_writer:
            response = attempt.responses.get(charge.worker)
            if proof := writer.prove(charge, response, self.job.model):
                attempt.proofs[charge.worker] = proof

    def _keep_proof(self, worker: int, proof: CheckedProof | None) -> Record:
        if not proof:
            return {}
        self.folder.save(proof_name(worker), proof.arrays)
        return {"proof_sha256": arrays_sha256(proof.arrays), "signing_key": proof.key.hex()}


def conviction_notice(worker: int) -> str:
    return f"worker {worker} is convicted, and takes no further part in this run."
