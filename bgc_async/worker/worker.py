"""A worker: it holds its samples, and answers the main node's requests one at a time."""

from collections.abc import Callable, Collection
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, replace
from time import monotonic
from typing import cast

import numpy as np

from ..adversaries.view import Adversary, Committed, Edit, Knowledge, View, consult_in_full
from ..allocator import keeping_freed_memory
from ..coding.assignments import shares_of
from ..coding.code import Batch, Code, Indices
from ..digests import full_digest
from ..errors import BgcError, InputError
from ..fleet.setup import held_units, software
from ..job.building import build_model
from ..learning.definitions import Definition
from ..learning.specs import Spec
from ..learning.units import HeldUnits, Units, unpack_units
from ..protocol.answers import Encoder, Partials
from ..protocol.workers import Query
from ..provenance import Source
from ..record.signing import Seal, StatementSigner, check_sum
from ..samples import Array, Samples
from ..text import describe, printable
from ..transport.dealer import Dealer
from ..transport.identity import Login
from ..transport.messages import (
    MOST_REPORTS,
    Answer,
    Ask,
    Assign,
    Constants,
    Digest,
    Done,
    Failure,
    Fetch,
    Inputs,
    Message,
    Probe,
    Probed,
    Rows,
    Setup,
    Stop,
    Time,
    Timed,
    Work,
    WorkProgress,
)
from ..transport.signatures import Signer

_REPORT_SECONDS = 1.0
_TIMING_SECONDS = 0.01, 0.2
"""The least to spend, and the most for the sake of three runs."""


@dataclass(frozen=True)
class WorkerOptions:
    """What a worker is told by whoever starts it. The main node's protocol sees none of it."""

    model: Definition | None = None
    adversary: Adversary | None = None
    coalition: Collection[int] = ()
    all_samples: Samples | None = None
    """For an omniscient adversary."""
    threads: int | None = None
    source: Source = Source()  # noqa: RUF009
    """Of the model, for the statements that it signs."""


def serve(
    login: Login,
    role: WorkerOptions,
    patience: float,
    say: Callable[[str], None] = lambda text: None,
) -> None:
    """Work until the main node ends the run."""
    with keeping_freed_memory(), closing(Dealer(login, patience, say)) as dealer:
        worker, last_failure = Worker(role, Signer(login.secret), dealer, say), ""
        for request in dealer.requests():
            if isinstance(request, Stop):
                if request.refused:
                    raise InputError(printable(request.text, 2000))
                say(printable(request.text))
                return
            try:
                reply = worker.handle(request)
            except Exception as error:
                text = printable(error, 500) if isinstance(error, BgcError) else describe(error)
                reply = Failure(request.id, text)
                if text != last_failure:
                    say(last_failure := text)
            if reply:
                dealer.answer(reply)


@dataclass(eq=False)
class _Step:
    encoder: Encoder
    view: View | None
    whole: Query
    seal: Seal | None
    vector: Array | None = None
    """What it sends if its vector is fetched."""


class _Reporter:
    """Tells the main node how far the inner steps of a request have come, now and then."""

    def __init__(self, dealer: Dealer, id: int, steps: int) -> None:
        self._dealer, self._id, self._steps = dealer, id, steps
        self._done, self._told, self._told_at = 0, 0, monotonic()

    def tick(self) -> None:
        self._done += 1
        is_due = self._told + self._steps / MOST_REPORTS < self._done < self._steps
        if is_due and monotonic() > self._told_at + _REPORT_SECONDS:
            self._told, self._told_at = self._done, monotonic()
            self._dealer.answer(WorkProgress(self._id, self._done / self._steps))


class Worker:
    """Whatever changes an input drops all that was made from it, so no statement goes stale."""

    def __init__(
        self, role: WorkerOptions, signer: Signer, dealer: Dealer, say: Callable[[str], None]
    ) -> None:
        self._role, self._signer, self._dealer, self._say = role, signer, dealer, say
        self._statement_signer: StatementSigner | None = None
        self._constants = self._inputs = np.zeros(0, dtype=np.uint8)
        self._shard: HeldUnits
        self._step: _Step | None = None

    def handle(self, request: Message) -> Message | None:
        match request:
            case Constants():
                self._receive(request)
            case Setup():
                self._set_up(request)
            case Assign():
                self._drop("_trial", "_code")
                self._code = Code(request.assignment, request.members.tolist())
            case Rows():
                self._store(request)
            case Inputs():
                self._inputs = request.units
                return None
            case Probe():
                self._trial = self._model.unpack(request.parameters), unpack_units(self._inputs)
                digest = self._model.probe(*self._trial)
                probed = Probed(request.id, digest, software(), self._model.backend.kernels)
                if not (statement_signer := self._statement_signer):
                    return probed
                code, machine = statement_signer.terms.code, statement_signer.terms.machine
                return replace(probed, signing_key=statement_signer.key, code=code, machine=machine)
            case Time():
                return Timed(request.id, self._time())
            case Work():
                return self._work(request)
            case Fetch():
                step = self._current(request.step)
                return (
                    None
                    if step.vector is None
                    else _sealed(request.id, step, step.whole, step.vector)
                )
            case Ask():
                query = Query(request.step, request.start, request.stop, request.coordinate)
                symbol = self._answer(query)
                if not isinstance(symbol, np.ndarray):
                    return None
                return _sealed(request.id, self._current(request.step), query, symbol)
        return Done(request.id)

    def _drop(self, *names: str) -> None:
        """Also the step and the samples, which go before new ones come."""
        self._filled, self._step = 0, None
        for name in ("_shard", "_filling", *names):
            vars(self).pop(name, None)

    def _set_up(self, setup: Setup) -> None:
        self._drop("_model", "_statement_signer")
        self._setup, threads, spec = setup, self._role.threads, cast(Spec, deepcopy(setup.model))
        constants, self._constants = self._constants, np.zeros(0, dtype=np.uint8)
        model = build_model(spec, self._role.model, constants)
        facts = self._signer, self._role.source, setup, constants, model
        self._model, self._statement_signer = (
            model,
            StatementSigner(*facts) if setup.secret else None,
        )
        self._say(f"joining as worker {setup.worker}.")
        if threads and not self._model.backend.use_threads(threads) and threads > 1:
            self._say("--threads has no effect: this model needs --portable at the main node.")

    def _time(self) -> float:
        """The best of a few runs, since whatever else happens can only add time."""
        seconds: list[float] = []
        while sum(seconds) < _TIMING_SECONDS[len(seconds) < 3]:
            started = monotonic()
            self._model.probe(*self._trial)
            seconds.append(monotonic() - started)
        return min(seconds)

    def _receive(self, constants: Constants) -> None:
        if not constants.start:
            self._drop("_model", "_statement_signer")
            self._constants = np.empty(constants.total, dtype=np.uint8)
        self._constants[constants.start : constants.start + len(constants.part)] = constants.part

    def _store(self, rows: Rows) -> None:
        if not self._filled:
            self._drop()
            sizes = self._model.task.unit_sizes(self._setup.samples)
            self._total = len(sizes)
            held = held_units(self._code, self._setup.worker, self._total)
            room = (
                np.empty((sizes[held].sum(), *a.shape[1:]), a.dtype)
                for a in (rows.features, rows.targets)
            )
            self._filling = HeldUnits(
                held, sizes[held], Samples(*room), self._model.task.inner_steps > 0
            )
        shard, span = self._filling, slice(self._filled, self._filled + len(rows.features))
        shard.samples.features[span], shard.samples.targets[span] = rows.features, rows.targets
        self._filled = span.stop
        if self._filled == len(shard.samples):
            del self._filling
            if self._statement_signer:
                self._statement_signer.admit(shard)
            self._shard = shard

    def _work(self, work: Work) -> Answer | Digest | None:
        started, step = monotonic(), self._begin(work)
        response = self._answer(step.whole)
        seconds = monotonic() - started
        if response is None:
            return None
        if isinstance(response, Committed):
            response, step.vector = response.digested, response.revealed
        elif self._setup.worker in work.senders or response.ndim != 1 or response.dtype != "u8":
            # A digest would hide an attack's wrong shape or type.
            return replace(_sealed(work.id, step, step.whole, response), seconds=seconds)
        else:
            step.vector = response
        digest = full_digest([response])
        return Digest(work.id, digest, seconds, step.seal(step.whole, digest) if step.seal else b"")

    def _begin(self, work: Work) -> _Step:
        self._step = None
        model, role, number = self._model, self._role, self._setup.worker
        given = model.unpack(work.parameters)
        units = work.units.astype(np.intp)
        total = self._total if self._setup.samples else len(units)
        batch = Batch(work.step, self._code, shares_of(units, total, self._code.shares))
        source: Units
        if self._setup.samples:
            source = self._shard
        else:
            source = unpack_units(self._inputs).take(units[batch.held(number)])
        statement_signer = self._statement_signer
        seal = (
            statement_signer.open_step(batch, source, units, total, given)
            if statement_signer
            else None
        )
        if role.all_samples:
            source = model.task.held(role.all_samples)

        total_steps = len(batch.held(number)) * model.task.inner_steps
        tick = _Reporter(self._dealer, work.id, total_steps).tick

        def afresh(chosen: Indices, edit: Edit | None = None) -> Partials:
            taken = source.take(units[chosen])
            taken = taken.edited(edit) if edit else taken
            return model.partials(given, taken, work.step, tick)

        honest = model.task.cached(afresh, given.layout.dimension)

        def compute(chosen: Indices, edit: Edit | None = None) -> Partials:
            return afresh(chosen, edit) if edit else honest(chosen)

        view = None
        if role.adversary:
            visible = np.arange(batch.units) if role.all_samples else batch.held(number)
            classes = model.spec["classes"] or source.classes()
            vector = given.layout
            known = Knowledge(compute, visible, vector.gradient_size, vector.scale, classes)
            coalition = {number, *role.coalition}
            facts = self._setup.tolerate, known, self._dealer, work.senders.tolist()
            view = View(batch, number, coalition, *facts)
        self._step = _Step(
            Encoder(batch, number, compute), view, Query(work.step, 0, batch.units), seal
        )
        return self._step

    def _current(self, number: int) -> _Step:
        if self._step is None or self._step.whole.step != number:
            raise BgcError(f"it has not computed step {number}")
        return self._step

    def _answer(self, query: Query) -> Array | Committed | None:
        step = self._current(query.step)
        honest = step.encoder.answer(query)
        if step.seal and query.coordinate is not None:
            check_sum(step.encoder, query, step.whole.stop)
        if step.view is None or self._role.adversary is None:
            return honest
        self._dealer.seal = lambda values: _sealed(0, step, query, values).seal
        return consult_in_full(self._role.adversary, query, honest, step.view)


def _sealed(id: int, step: _Step, query: Query, values: Array) -> Answer:
    return Answer(id, values, seal=step.seal(query, full_digest([values])) if step.seal else b"")
