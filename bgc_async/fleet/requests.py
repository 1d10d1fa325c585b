"""The requests of one step: asking the workers all at once, and when to stop waiting."""

import itertools
import math
import statistics
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..coding.code import Batch
from ..digests import DIGEST_BYTES, full_digest
from ..learning.model import AnyInput
from ..learning.units import StepUnits
from ..protocol.witnesses import Sent
from ..protocol.workers import Malformed, Query, Reply
from ..text import printable
from ..transport import messages
from ..transport.messages import Answer, Ask, Digest, Failure, Fetch, Frame, Message, Work
from .attendance import Attendance
from .deadlines import SURGE, Deadlines, Wait
from .membership import Membership, WorkerConnection
from .pace import Clock, Timing
from .setup import inputs_frame
from .speeds import Speeds

_UNNEEDED_WAITS, _SENDER_GRACE = 2.5, 0.1
"""A worker that is not needed gets at most so many free waits, and a sender these seconds more."""


@dataclass(eq=False)
class Question:
    kind: type[Message]
    query: Query
    id: int
    frame: Frame
    reply_size: int
    asked: Collection[int]
    started: float
    inputs: Callable[[int], list[bytes]] = lambda worker: []
    """The frames that a worker needs first."""
    replies: dict[int, Sent | Malformed] = field(default_factory=dict)
    timings: dict[int, Timing] = field(default_factory=dict)
    given_up: set[int] = field(default_factory=set)
    excused: set[int] = field(default_factory=set)
    """Not waited for unless they turn out to be needed."""


class Requests:
    """The workers as the protocol sees them."""

    def __init__(
        self, members: Membership, deadlines: Deadlines, speeds: Speeds, clock: Clock
    ) -> None:
        self._members, self._deadlines, self._speeds, self._clock = (
            members,
            deadlines,
            speeds,
            clock,
        )
        self.attendance, self.ids = Attendance(members, deadlines, clock), itertools.count(1)
        self.waited: dict[str, float] = {}
        """Seconds of the current step spent waiting for responses, and for symbols."""
        self.offences: dict[int, Malformed] = {}
        """Garbage that a worker sent. It counts as its reply to the next question."""
        self._questions: list[Question] = []
        """The step's work, then the open fetch or tournament query if there is one."""
        self._defaulted: dict[int, float] = {}
        """Since when the step has had to make up for each who was counted on in vain."""

    def begin_step(
        self, batch: Batch, step_units: StepUnits, step_input: AnyInput, suspects: int
    ) -> None:
        code, setup, deadlines = self._members.code, self._members.setup, self._deadlines
        assert setup
        if self._members.failure:
            raise self._members.failure
        workers = [worker for worker in code.workers if worker not in self._members.banned]
        self._counts = np.bincount(batch.shares, minlength=code.shares)
        self._units = {worker: self._units_of([worker]) for worker in workers}
        deadlines.begin_step(self._units, suspects)
        senders = self.attendance.choose_senders(batch.step)
        self._senders, self._defaulted = set(senders), {}
        self.attendance.unheard.update(workers)
        self.waited, self._step = {"responses": 0.0, "symbols": 0.0}, batch.step
        id, numbers = next(self.ids), step_units.numbers.astype(np.uint32)
        work = Work(id, batch.step, numbers, np.array(senders, np.uint16), step_input.packed)
        asked = [worker for worker in workers if not deadlines.is_resting(worker)]
        whole = Query(batch.step, 0, batch.units)
        question = self._question(work, whole, asked, step_input.layout.dimension)
        question.inputs = lambda worker: inputs_frame(id, step_units, batch.held(worker))
        self.pose([question])
        if setup.proof_writer:
            setup.proof_writer.begin_attempt(
                id, batch, step_units, step_input.packed, setup.constants
            )

    def _units_of(self, workers: Collection[int]) -> int:
        held = [self._members.code.holds(worker) for worker in workers]
        return int(self._counts @ np.any(held, axis=0)) if held else 0

    def progress(self) -> float:
        """How much of the step's work is done, as far as workers say."""
        done = [
            1.0 if worker in work.replies else said.fraction * (said.id == work.id)
            for work in self._questions[:1]
            for worker, connection in self._members.connections.items()
            if worker in work.asked and (said := connection.link.progress)
        ]
        return sum(done) / max(1, len(done))

    def end_step(self) -> float:
        """Returns the median of the seconds for which workers say that they computed."""
        works, self._questions, now = self._questions[:1], [], self._clock()
        # If more have failed than can be faulty, the cause is common, such as the network.
        is_common = len(self._defaulted) > self._deadlines.pace.suspects
        for worker, since in self._defaulted.items():
            self._deadlines.charge([worker], 0.0 if is_common else now - since)
            if self._deadlines.credit(worker) <= 0:
                self._deadlines.shun(worker)
        for work in works:
            self._deadlines.end_step(now - work.started)
        seconds = [timing.computing for work in works for timing in work.timings.values()]
        return statistics.median(seconds or [0.0])

    async def responses(self, workers: Sequence[int], needed: int) -> dict[int, Sent | Malformed]:
        started = self._clock()
        replies = await self._collect(self._questions[0], workers, needed)
        self.waited["responses"] += self._clock() - started
        for worker in replies:
            self.attendance.unheard[worker] = 0
        return replies

    async def fetch(self, workers: Sequence[int]) -> dict[int, Sent | Malformed]:
        self._senders.update(workers)
        fetch, work = Fetch(next(self.ids), self._questions[0].id), self._questions[0]
        question = self._question(fetch, work.query, workers, work.reply_size // 8)
        return await self._ask(question, "responses")

    async def symbols(self, workers: Sequence[int], query: Query) -> Mapping[int, Reply]:
        assert query.coordinate is not None
        work = self._questions[0]
        ask = Ask(next(self.ids), work.id, query.start, query.stop, query.coordinate)
        # One that was not sent this attempt has nothing to say about it.
        asked = [worker for worker in workers if worker in work.asked]
        replies = await self._ask(self._question(ask, query, asked, 1), "symbols")
        values = {w: r.vector if isinstance(r, Sent) else r for w, r in replies.items()}
        return {worker: value for worker, value in values.items() if value is not None}

    async def _ask(self, question: Question, account: str) -> dict[int, Sent | Malformed]:
        self.pose([self._questions[0], question])
        replies = await self._collect(question, list(question.asked), len(question.asked))
        self.waited[account] += self._clock() - question.started
        return replies

    def _question(
        self, message: Message, query: Query, workers: Collection[int], length: int
    ) -> Question:
        frame = messages.frame_of(message)
        return Question(type(message), query, message.id, frame, 8 * length, workers, self._clock())

    def pose(self, questions: list[Question]) -> None:
        self._questions = questions
        open_ids = {question.id for question in questions}
        for worker, connection in self._members.connections.items():
            if connection.sent - open_ids:
                connection.link.ping()
            connection.sent &= open_ids
            if not questions or worker in questions[-1].asked:
                connection.wake.set()

    async def _collect(
        self, question: Question, workers: Sequence[int], needed: int
    ) -> dict[int, Sent | Malformed]:
        wait = Wait(self._deadlines, self._members.changed, self._clock, question.started)
        is_expected, is_due_a_call = self.attendance.is_expected, self.attendance.is_due_a_call
        counted_on = {w for w in workers if w in question.asked and is_expected(w)}
        senders = set() if question.kind is Ask else self._senders

        def is_optional(worker: int) -> bool:
            """Worth a short wait, though the others' replies would do."""
            return (worker in senders or is_due_a_call(worker)) and worker not in question.excused

        def longest(worker: int, free: float) -> float:
            grace = _SENDER_GRACE * (worker in senders)
            return math.inf if shortfall > 0 else _UNNEEDED_WAITS * free + grace

        while True:
            for worker in self.offences.keys() & set(workers):
                question.replies[worker] = self.offences.pop(worker)
            missing = [worker for worker in workers if worker not in question.replies]
            done = len(workers) - len(missing)
            shortfall = needed - done
            awaited = [
                worker
                for worker in missing
                if worker in question.asked and worker not in question.given_up
                if is_expected(worker)
                if shortfall > 0 or is_optional(worker)
            ]
            if not awaited:
                break
            counted_on.update(awaited)
            units = self._units_of(missing[: max(0, shortfall)])
            free = self._deadlines.free(units, is_vector=not senders.isdisjoint(awaited))
            for worker in await wait.hold(awaited, done, free, SURGE * free, longest):
                if shortfall > 0:
                    self._miss(question, worker, wait.elapsed)
                else:
                    question.excused.add(worker)

        replies = {w: question.replies[w] for w in workers if w in question.replies}
        for worker in counted_on:
            reply, owes_vector = replies.get(worker), worker in senders
            is_bare = isinstance(reply, Sent) and reply.vector is None
            if (owes_vector or shortfall > 0) if reply is None else (owes_vector and is_bare):
                self._defaulted.setdefault(worker, self._clock())
        return replies

    def _miss(self, question: Question, worker: int, elapsed: float) -> None:
        question.given_up.add(worker)
        self._members.connections[worker].is_overdue = True
        self._deadlines.pace.forget(worker)
        self._deadlines.shun(worker)
        self._members.notice(
            "late", worker, f"worker {worker} did not answer within {elapsed:.2f} s."
        )

    def next_request(self, connection: WorkerConnection) -> Awaitable[Message] | None:
        """Not the question itself, whose responses a stalling worker must not keep in memory."""
        worker = connection.link.worker
        for question in self._questions:
            # One that has answered and then joined anew must not commit a second time.
            is_open = worker not in question.replies and question.id not in connection.sent
            if is_open and worker in question.asked:
                connection.sent.add(question.id)
                connection.asked, connection.so_far = self._clock(), None
                connection.is_computing = question.kind is Work
                if question.kind is not Ask:
                    fresh = Timing(0, self._units[worker], 0)
                    connection.so_far = self._questions[0].timings.get(worker, fresh)
                frames = *question.inputs(worker), question.frame
                return connection.link.request(question.id, *frames, reply_size=question.reply_size)
        return None

    def take(self, connection: WorkerConnection, reply: Message) -> None:
        worker = connection.link.worker
        if isinstance(reply, Failure):
            self._members.notice(
                "error", worker, f"worker {worker} reports: {printable(reply.text)}"
            )
        current = next((question for question in self._questions if question.id == reply.id), None)
        connection.answers_late = current is None and isinstance(reply, Answer | Digest)
        if connection.so_far and isinstance(reply, Answer | Digest):
            timing = _timing_of(connection.so_far, self._clock() - connection.asked, reply)
            self._deadlines.answered(worker, timing, bool(current) and not connection.is_overdue)
            if connection.is_computing and timing.units:
                self._speeds.note(worker, self._step, timing.computing / timing.units)
            if current:
                current.timings[worker] = timing
        if current is None:
            return
        if not isinstance(reply, Answer | Digest):
            current.given_up.add(worker)
        elif worker not in current.replies:
            self._accept(current, worker, reply)

    def _accept(self, question: Question, worker: int, reply: Answer | Digest) -> None:
        sent: Sent | Malformed | None = _as_sent(reply)
        if (setup := self._members.setup) and setup.proof_writer and isinstance(sent, Sent):
            sent = setup.proof_writer.check(worker, question.query, sent, reply.seal)
        if sent:
            question.replies[worker] = sent
        else:
            self._members.notice(
                "error", worker, f"worker {worker} signed for other inputs than it got."
            )
            question.given_up.add(worker)


def _timing_of(so_far: Timing, seconds: float, reply: Answer | Digest) -> Timing:
    # Whatever it claims, it computed for no longer than it was waited for. NaN counts as that.
    computing = reply.seconds if 0 <= reply.seconds <= seconds else seconds
    is_vector = isinstance(reply, Answer)
    return Timing(so_far.seconds + seconds, so_far.units, so_far.computing + computing, is_vector)


def _as_sent(reply: Answer | Digest) -> Sent | Malformed:
    if isinstance(reply, Answer):
        return Sent(full_digest([reply.values]), reply.values)
    if len(reply.digest) != DIGEST_BYTES:
        return Malformed(f"sent a digest of {len(reply.digest)} bytes")
    return Sent(reply.digest)
