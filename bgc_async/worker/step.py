"""A worker's answers in one step: its response, and the sums that a dispute asks of it."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..adversaries.view import Committed, View
from ..coding.assignments import shares_of
from ..coding.code import Batch, Code
from ..digests import full_digest
from ..fleet.pace import Clock
from ..learning.model import AnyInput, AnyModel
from ..learning.units import HeldUnits, StepUnits, unpack_units
from ..proofs.signing import StatementSigner, check_sum
from ..protocol.answers import Encoder
from ..protocol.workers import Query
from ..samples import Array
from ..transport.dealer import Dealer
from ..transport.messages import MOST_REPORTS, Answer, Ask, Digest, Fetch, Setup, Work, WorkProgress
from .attack_hook import consult, knowledge
from .options import WorkerOptions

_REPORT_SECONDS = 1.0


class _Reporter:
    """Tells the main node how far the inner steps of a request have come, now and then."""

    def __init__(self, dealer: Dealer, clock: Clock, id: int, steps: int) -> None:
        self._dealer, self._clock, self._id, self._steps = dealer, clock, id, steps
        self._done, self._told, self._told_at, self._pid = 0, 0, clock(), os.getpid()

    def tick(self) -> None:
        self._done += 1
        is_due = self._told + self._steps / MOST_REPORTS < self._done < self._steps
        # A forked child must keep off the socket.
        if is_due and os.getpid() == self._pid and self._clock() > self._told_at + _REPORT_SECONDS:
            self._told, self._told_at = self._done, self._clock()
            self._dealer.answer(WorkProgress(self._id, self._done / self._steps))


@dataclass(frozen=True)
class Assignment:
    """What the main node has given this worker to compute."""

    setup: Setup
    model: AnyModel
    signer: StatementSigner | None
    code: Code
    held: HeldUnits | None = None
    """None if the units are streamed."""
    total: int = 0
    """The units that all workers hold between them."""


class StepAnswers:
    def __init__(
        self,
        mine: Assignment,
        work: Work,
        streamed: Array,
        options: WorkerOptions,
        dealer: Dealer,
        take_cores: Callable[[AnyInput, StepUnits], None],
    ) -> None:
        self._clock, self._started = options.clock, options.clock()
        self._work, self._worker = work, mine.setup.worker
        model, step_input = mine.model, mine.model.unpack(work.parameters)
        numbers = work.units.astype(np.intp)
        total = mine.total or len(numbers)
        batch = Batch(work.step, mine.code, shares_of(numbers, total, mine.code.shares))
        held = numbers[batch.held(self._worker)]
        source = mine.held or unpack_units(streamed).take(held)
        self.whole, self._seal = Query(work.step, 0, batch.units), None
        if mine.signer:
            self._seal = mine.signer.open_step(work.id, batch, source, numbers, total, step_input)
        if len(held):
            take_cores(step_input, StepUnits(work.step, source, held))
        if options.all_samples:
            source = model.task.held(options.all_samples)
        units = StepUnits(work.step, source, numbers)
        tick = _Reporter(dealer, self._clock, work.id, len(held) * model.task.inner_steps).tick
        honest = model.task.cached(
            model.computer(step_input, units, tick), step_input.layout.dimension
        )
        self._encoder, self._hook = Encoder(batch, self._worker, honest), None
        if options.adversary:
            visible = np.arange(batch.units) if options.all_samples else batch.held(self._worker)
            known = knowledge(model, step_input, units, visible, honest, tick)
            facts = mine.setup.tolerate, known, dealer, work.senders.tolist()
            view = View(batch, self._worker, {self._worker, *options.coalition}, *facts)
            self._hook = partial(consult, options.adversary, view, dealer, self._sealed)
        self._withheld: Array | None = None
        """The vector behind the digest that it sent."""

    @property
    def attempt(self) -> int:
        return self._work.id

    def response(self) -> Answer | Digest | None:
        response, id = self._answer(self.whole), self._work.id
        seconds = self._clock() - self._started
        if response is None:
            return None
        if isinstance(response, Committed):
            response, self._withheld = response.digested, response.revealed
        elif self._worker in self._work.senders or response.ndim != 1 or response.dtype != "u8":
            # A digest would hide an attack's wrong shape or type.
            return Answer(id, response, seconds, self._sealed(self.whole, response))
        else:
            self._withheld = response
        digest = full_digest([response])
        return Digest(id, digest, seconds, self._seal(self.whole, digest) if self._seal else b"")

    def follow_up(self, request: Ask | Fetch) -> Answer | None:
        if isinstance(request, Ask):
            query = Query(self.whole.step, request.start, request.stop, request.coordinate)
            if not 0 <= query.start < query.stop <= self.whole.stop or request.coordinate < 0:
                raise ValueError("the query is outside the step")
            values = self._answer(query)
        else:
            query, values = self.whole, self._withheld
        if not isinstance(values, np.ndarray):
            return None
        return Answer(request.id, values, seal=self._sealed(query, values))

    def _answer(self, query: Query) -> Array | Committed | None:
        honest = self._encoder.answer(query)
        if self._seal and query.coordinate is not None:
            check_sum(self._encoder, query, self.whole.stop)
        return self._hook(query, honest) if self._hook else honest

    def _sealed(self, query: Query, values: Array) -> bytes:
        return self._seal(query, full_digest([values])) if self._seal else b""
