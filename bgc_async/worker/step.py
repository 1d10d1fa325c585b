"""A worker's answers in one step: its response, and the sums that a dispute asks of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..adversaries.view import Committed, View
from ..coding.assignments import shares_of
from ..coding.code import Batch, Code
from ..coding.striping import Span, from_table, gathered, length_of
from ..digests import full_digest
from ..host.clock import Clock
from ..models.executor import AnyInput, Executor
from ..models.units import HeldUnits, StepUnits, unpack_units
from ..proofs.signing import StatementSigner, check_sum
from ..protocol.answers import Encoder
from ..protocol.workers import Malformed, Query, validate
from ..samples import Array
from ..transport.compression import compress_vector
from ..transport.dealer import Dealer
from ..transport.messages import MOST_REPORTS, Answer, Ask, Fetch, Setup, Work, WorkProgress
from .attack_hook import consult, knowledge
from .options import WorkerOptions

_REPORT_SECONDS = 1.0
_NOTHING = np.zeros(0, np.uint64)


def _is_valid(values: Array, length: int) -> bool:
    return not isinstance(validate(values, length), Malformed)


class _Reporter:
    """Tells the main node how far the inner steps of a request have come, now and then."""

    def __init__(self, dealer: Dealer, clock: Clock, id: int, steps: int) -> None:
        self._dealer, self._clock, self._id, self._steps = dealer, clock, id, steps
        self._done, self._told, self._told_at = 0, 0, clock()

    def tick(self) -> None:
        self._done += 1
        is_due = self._told + self._steps / MOST_REPORTS < self._done < self._steps
        if is_due and self._clock() > self._told_at + _REPORT_SECONDS:
            self._told, self._told_at = self._done, self._clock()
            self._dealer.answer(WorkProgress(self._id, self._done / self._steps))


@dataclass(frozen=True)
class Assignment:
    """What the main node has given this worker to compute."""

    setup: Setup
    model: Executor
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
        self.dimension = step_input.layout.dimension
        self._stripes = from_table(work.stripes, self.dimension)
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
        honest = model.task.cached(model.computer(step_input, units, tick), self.dimension)
        self._encoder, self._hook = Encoder(batch, self._worker, honest), None
        if options.adversary:
            visible = np.arange(batch.units) if options.all_samples else batch.held(self._worker)
            known = knowledge(model, step_input, units, visible, honest, tick)
            facts = {self._worker, *options.coalition}, mine.setup.tolerate, known, dealer
            view = View(batch, self._worker, *facts, stripes=self._stripes)
            self._hook = partial(consult, options.adversary, view, dealer, self._sealed)
        self._factor = batch.common_factor(self._worker) if step_input.layout.is_coarse else 0
        self._revealed: Array | None = None
        """The vector whose stripes it sends when they are fetched."""

    @property
    def attempt(self) -> int:
        return self._work.id

    def response(self) -> Answer | None:
        response, id = self._answer(self.whole), self._work.id
        seconds, spans = self._clock() - self._started, self._stripes.get(self._worker, [])
        if response is None:
            return None
        if not isinstance(response, Committed):
            if length_of(spans) == self.dimension or not self._is_vector(response):
                return self._coded(
                    Answer(id, response, seconds, self._sealed(self.whole, response))
                )
            response = Committed(response, response, sends_stripes=True)
        self._revealed, digest = response.revealed, full_digest([response.digested])
        stripes = self._gathered(spans) if response.sends_stripes else None
        seal = self._seal(self.whole, digest) if self._seal else b""
        values = _NOTHING if stripes is None else stripes
        return self._coded(Answer(id, values, seconds, seal, digest))

    def _coded(self, answer: Answer) -> Answer:
        """Under --compress, where that is shorter."""
        if self._factor and answer.values.size and _is_valid(answer.values, answer.values.size):
            coded = compress_vector(answer.values, self._factor)
            if coded.nbytes < answer.values.nbytes:
                return replace(answer, values=coded, factor=self._factor)
        return answer

    def _gathered(self, spans: Sequence[Span]) -> Array | None:
        values = self._revealed
        return gathered(values, spans) if values is not None and self._is_vector(values) else values

    def _is_vector(self, values: Array) -> bool:
        """An attack's may not be. It then goes whole, since stripes might hide what is wrong."""
        return not self._hook or _is_valid(values, self.dimension)

    def more_stripes(self, fetch: Fetch) -> Answer | None:
        """Unsigned, since the digest that it has signed vouches for them."""
        values = self._gathered(from_table(fetch.stripes, self.dimension).get(self._worker, []))
        return None if values is None else self._coded(Answer(fetch.id, values))

    def symbol(self, ask: Ask) -> Answer | None:
        query = Query(self.whole.step, ask.start, ask.stop, ask.coordinate)
        if not 0 <= query.start < query.stop <= self.whole.stop or ask.coordinate < 0:
            raise ValueError("the query is outside the step")
        if not isinstance(values := self._answer(query), np.ndarray):
            return None
        return Answer(ask.id, values, seal=self._sealed(query, values))

    def _answer(self, query: Query) -> Array | Committed | None:
        honest = self._encoder.answer(query)
        if self._seal and query.coordinate is not None:
            check_sum(self._encoder, query, self.whole.stop)
        return self._hook(query, honest) if self._hook else honest

    def _sealed(self, query: Query, values: Array) -> bytes:
        return self._seal(query, full_digest([values])) if self._seal else b""
