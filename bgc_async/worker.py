"""A worker: it holds its samples, and answers the main node's requests one at a time."""

import ctypes
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import cast

import numpy as np

from .adversaries.view import Adversary, Edit, Knowledge, View, consult
from .coding.assignments import shares_of
from .coding.code import Batch, Code, Indices
from .errors import BgcError, InputError
from .fleet.joining import held_units, software
from .job.building import build_model
from .learning.definitions import Definition
from .learning.model import Spec
from .learning.units import Parcels, Shard, Units, unit_sizes, whole
from .protocol.answers import Encoder, Partials
from .protocol.workers import Query
from .samples import Samples
from .text import describe, printable
from .transport.dealer import Dealer
from .transport.identity import Login
from .transport.messages import (
    Answer,
    Ask,
    Assign,
    Constants,
    Done,
    Failure,
    Inputs,
    Message,
    Probe,
    Proof,
    Rows,
    Setup,
    Stop,
    Work,
)

_MALLOC = {-1: 1 << 30, -2: 64 << 20, -3: 32 << 20}
"""M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD."""


@dataclass(frozen=True)
class Role:
    """What a worker is told by whoever starts it. The main node's protocol sees none of it."""

    model: Definition | None = None
    adversary: Adversary | None = None
    coalition: Collection[int] = ()
    all_samples: Samples | None = None
    """For an omniscient adversary."""
    threads: int | None = None


def serve(
    login: Login, role: Role, patience: float, say: Callable[[str], None] = lambda text: None
) -> None:
    """Work until the main node ends the run."""
    _keep_freed_memory()
    with closing(Dealer(login, patience, say)) as dealer:
        worker, last_failure = Worker(role, dealer, say), ""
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


def _keep_freed_memory() -> None:
    """Have glibc keep a step's arrays for the next. Page faults would cost a fifth of the time."""
    with suppress(AttributeError, OSError):
        tune = ctypes.CDLL(None).mallopt
        for setting, value in _MALLOC.items():
            tune(setting, value)


class Worker:
    def __init__(self, role: Role, dealer: Dealer, say: Callable[[str], None]) -> None:
        self._role, self._dealer, self._say = role, dealer, say
        self._constants = self._inputs = np.zeros(0, dtype=np.uint8)
        self._shard: Shard
        self._step: tuple[int, Encoder, View | None] | None = None

    def handle(self, request: Message) -> Message | None:
        match request:
            case Constants():
                self._receive(request)
            case Setup():
                self._set_up(request)
            case Assign():
                self._code = Code(request.assignment, request.members.tolist())
                self._filled, self._step = 0, None
                vars(self).pop("_shard", None)  # The old samples go before the new ones come.
            case Rows():
                self._store(request)
            case Inputs():
                self._inputs = request.parcels
                return None
            case Probe():
                model, source = self._model, self._source()
                digest = model.probe(request.parameters, source.take(source.units[:1]))
                return Proof(request.id, digest, software(), model.kernels)
            case Work():
                self._begin(request)
                return self._answer(request.id, Query(request.step, 0, len(request.units)))
            case Ask():
                query = Query(request.step, request.start, request.stop, request.coordinate)
                return self._answer(request.id, query)
        return Done(request.id)

    def _set_up(self, setup: Setup) -> None:
        self._setup, threads = setup, self._role.threads
        self._model = build_model(cast(Spec, setup.model), self._role.model, self._constants)
        self._say(f"joining as worker {setup.worker}.")
        if threads and not self._model.use_threads(threads) and threads > 1:
            self._say("--threads has no effect: this model needs --portable at the main node.")

    def _receive(self, constants: Constants) -> None:
        if not constants.start:
            self._step = None
            vars(self).pop("_model", None)
            self._constants = np.empty(constants.total, dtype=np.uint8)
        self._constants[constants.start : constants.start + len(constants.part)] = constants.part

    def _source(self) -> Units:
        return self._shard if self._setup.samples else Parcels.from_bytes(self._inputs)

    def _store(self, rows: Rows) -> None:
        if not self._filled:
            sizes = unit_sizes(self._setup.samples, self._model.unit_size)
            self._total = len(sizes)
            held = held_units(self._code, self._setup.worker, self._total)
            room = (
                np.empty((sizes[held].sum(), *a.shape[1:]), a.dtype)
                for a in (rows.features, rows.targets)
            )
            self._shard = Shard(held, sizes[held], Samples(*room))
        span = slice(self._filled, self._filled + len(rows.features))
        self._shard.samples.features[span] = rows.features
        self._shard.samples.targets[span] = rows.targets
        self._filled = span.stop

    def _begin(self, work: Work) -> None:
        self._step = None
        model, role, number = self._model, self._role, self._setup.worker
        units, source = work.units.astype(np.intp), self._source()
        total = self._total if isinstance(source, Shard) else len(units)
        batch = Batch(work.step, self._code, shares_of(units, total, self._code.shares))
        if role.all_samples:
            source = whole(role.all_samples, model.unit_size)

        def compute(chosen: Indices, edit: Edit | None = None) -> Partials:
            taken = source.take(units[chosen])
            return model.partials(work.parameters, taken.edited(edit) if edit else taken, work.step)

        view = None
        if role.adversary:
            visible = np.arange(batch.units) if role.all_samples else batch.held(number)
            classes = source.classes() if isinstance(source, Parcels) else model.spec["classes"]
            vector = model.coordinates(work.parameters)
            known = Knowledge(compute, visible, vector.gradient_size, vector.scale, classes)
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
