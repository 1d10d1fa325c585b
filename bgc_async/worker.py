"""A worker: it holds its samples, and answers the main node's requests one at a time."""

from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .adversaries.view import Adversary, Edit, Knowledge, View, consult
from .coding.assignments import shares_of
from .coding.code import Batch, Code, Indices
from .errors import BgcError, InputError
from .fleet.joining import held_units, probe_digest, software
from .job.building import build_model
from .learning.definitions import Definition
from .learning.model import Spec
from .learning.units import Shard, unit_sizes, whole
from .protocol.answers import Encoder, Partials
from .protocol.workers import Query
from .samples import Samples
from .text import describe, printable
from .transport.dealer import Dealer
from .transport.identity import Login
from .transport.messages import (
    Answer,
    Ask,
    Done,
    Failure,
    Message,
    Probe,
    Proof,
    Rows,
    Setup,
    Stop,
    Work,
)


@dataclass(frozen=True)
class Role:
    """What a worker is told by whoever starts it. The main node's protocol sees none of it."""

    model: Definition | None = None
    adversary: Adversary | None = None
    coalition: Collection[int] = ()
    all_samples: Samples | None = None
    """For an omniscient adversary."""


def serve(
    login: Login, role: Role, patience: float, say: Callable[[str], None] = lambda text: None
) -> None:
    """Work until the main node ends the run."""
    # Once glibc has freed a block this large, it keeps a step's arrays for the next step instead
    # of handing them back to the kernel, whose page faults would cost a tenth of the time.
    np.empty(31 << 20, dtype=np.uint8)
    with closing(Dealer(login, patience, say)) as dealer:
        worker: Worker | None = None
        last_failure = ""
        for request in dealer.requests():
            if isinstance(request, Stop):
                if request.refused:
                    raise InputError(printable(request.text, 1000))
                say(printable(request.text))
                return
            reply: Message | None = Done(request.id)
            try:
                if isinstance(request, Setup):
                    worker = None  # The old samples go before the new ones come.
                    worker = Worker(request, role, dealer)
                    say(f"joining as worker {request.worker}.")
                elif worker:
                    reply = worker.handle(request)
            except Exception as error:
                text = printable(error, 500) if isinstance(error, BgcError) else describe(error)
                reply = Failure(request.id, text)
                if text != last_failure:
                    say(last_failure := text)
            if reply:
                dealer.answer(reply)


class Worker:
    def __init__(self, setup: Setup, role: Role, dealer: Dealer) -> None:
        self._setup, self._role, self._dealer = setup, role, dealer
        self._model = build_model(cast(Spec, setup.model), role.model, setup.constants)
        self._code = Code(setup.assignment, setup.members.tolist())
        self._sizes = unit_sizes(setup.samples, self._model.unit_size)
        self._held = held_units(self._code, setup.worker, len(self._sizes))
        self._shard: Shard
        self._filled = 0
        self._step: tuple[int, Encoder, View | None] | None = None

    def handle(self, request: Message) -> Message | None:
        match request:
            case Rows():
                self._store(request)
            case Probe():
                digest = probe_digest(self._model, request.parameters, self._shard, self._held)
                return Proof(request.id, digest, software())
            case Work():
                self._begin(request)
                return self._answer(request.id, Query(request.step, 0, len(request.units)))
            case Ask():
                query = Query(request.step, request.start, request.stop, request.coordinate)
                return self._answer(request.id, query)
        return Done(request.id)

    def _store(self, rows: Rows) -> None:
        if not self._filled:
            sizes = self._sizes[self._held]
            room = (
                np.empty((sizes.sum(), *a.shape[1:]), a.dtype)
                for a in (rows.features, rows.targets)
            )
            self._shard = Shard(self._held, sizes, Samples(*room))
        span = slice(self._filled, self._filled + len(rows.features))
        self._shard.samples.features[span] = rows.features
        self._shard.samples.targets[span] = rows.targets
        self._filled = span.stop

    def _begin(self, work: Work) -> None:
        self._step = None
        model, role, number = self._model, self._role, self._setup.worker
        units = work.units.astype(np.intp)
        batch = Batch(work.step, self._code, shares_of(units, len(self._sizes), self._code.shares))
        source = whole(role.all_samples, model.unit_size) if role.all_samples else self._shard

        def compute(chosen: Indices, edit: Edit | None = None) -> Partials:
            shard = source.take(units[chosen])
            if edit:
                shard = replace(shard, samples=edit(shard.samples))
            return model.partials(work.parameters, shard, work.step)

        view = None
        if role.adversary:
            visible = np.arange(batch.units) if role.all_samples else batch.held(number)
            known = Knowledge(
                compute, visible, model.gradient_size, model.scale, model.spec["classes"]
            )
            coalition = {number, *role.coalition}
            view = View(batch, number, coalition, self._setup.tolerate, known, self._dealer)
        self._step = work.step, Encoder(batch, number, compute), view

    def _answer(self, id: int, query: Query) -> Answer | None:
        if self._step is None or self._step[0] != query.step:
            raise BgcError(f"it has not computed step {query.step}")
        _, encoder, view = self._step
        honest = encoder.answer(query)
        if view is None or self._role.adversary is None:
            return Answer(id, honest)
        values = consult(self._role.adversary, query, honest, view)
        return None if values is None else Answer(id, values)
