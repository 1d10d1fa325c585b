"""The requests of one step: asking the workers all at once, and when to stop waiting."""

import itertools
import math
import operator
import statistics
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from ...coding.striping import Spans, length_of, to_table
from ...host.clock import Clock
from ...protocol.stripes import Sent
from ...protocol.workers import Malformed, Query, Reply
from ...text import printable
from ...transport import messages
from ...transport.messages import Answer, Ask, Failure, Fetch, Frame, Message, Work
from .answers import as_sent, timing_of
from .attendance import Attendance
from .deadlines import SURGE, Deadlines, Wait
from .membership import Membership, WorkerConnection
from .pace import Timing
from .speeds import Speeds
from .work import StepWork, WorkFrames

_UNNEEDED_WAITS, _STRIPES_GRACE = 2.5, 0.1
"""A worker that is not needed gets at most so many free waits, and these seconds for stripes."""


@dataclass(eq=False)
class Question:
    kind: type[Message]
    query: Query
    id: int
    frames: Callable[[WorkerConnection], Sequence[Frame]]
    length: int
    """Of a whole answer."""
    asked: Collection[int]
    started: float
    due: Spans
    """The stripes that it asks of each."""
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
        self.uploads: Counter[int] = Counter()
        """The bytes of each worker's answers in the current step."""
        self.offences: dict[int, Malformed] = {}
        """Garbage that a worker sent. It counts as its reply to the next question."""
        self._questions: list[Question] = []
        """The step's work, then the open fetch or tournament query if there is one."""
        self._defaulted: dict[int, float] = {}
        """Since when the step has had to make up for each who was counted on in vain."""

    def begin_step(self, work: StepWork, suspects: int) -> None:
        batch = work.batch
        code, setup, deadlines = self._members.code, self._members.setup, self._deadlines
        assert setup
        if self._members.failure:
            raise self._members.failure
        workers = [worker for worker in code.workers if worker not in self._members.banned]
        self._counts = np.bincount(batch.shares, minlength=code.shares)
        self._units = {worker: self._units_of([worker]) for worker in workers}
        spared = self.attendance.spared(workers, work.striping.due)
        deadlines.begin_step(self._units, suspects, spared)
        self._defaulted, self.uploads = {}, Counter()
        self.attendance.unheard.update(workers)
        self.waited, self._step = {"responses": 0.0, "symbols": 0.0}, batch.step
        asked = [worker for worker in workers if not deadlines.is_resting(worker)]
        id, whole, striping = next(self.ids), Query(batch.step, 0, batch.units), work.striping
        facts = WorkFrames(id, work), striping.dimension, asked, self._clock(), striping.due
        self.pose([question := Question(Work, whole, id, *facts)])
        # Workers can be asked about it after its end too, but its vectors are not kept.
        self._work = replace(question, frames=lambda _: (), replies={})
        if writer := setup.proof_writer:
            writer.begin_attempt(id, batch, work.units, work.input.packed, setup.constants)

    def _units_of(self, workers: Collection[int]) -> int:
        held = [self._members.code.holds(worker) for worker in workers]
        return int(self._counts[reduce(operator.or_, held)].sum()) if held else 0

    @property
    def is_under_way(self) -> bool:
        return bool(self._questions)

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
            for worker in work.due:
                if worker in self._defaulted or self._deadlines.share_left(worker) < 1 / 2:
                    self.attendance.relieve(worker)
            self._deadlines.end_step(now - work.started)
        seconds = [timing.computing for work in works for timing in work.timings.values()]
        return statistics.median(seconds or [0.0])

    async def responses(self, workers: Sequence[int], needed: int) -> dict[int, Sent | Malformed]:
        started = self._clock()
        replies = await self._collect(self._questions[0], workers, needed)
        self.waited["responses"] += self._clock() - started
        for worker in replies:
            self.attendance.heard(worker)
        return replies

    async def fetch(self, wanted: Spans) -> Mapping[int, Reply]:
        work = self._work
        fetch = Fetch(next(self.ids), work.id, to_table(wanted))
        return await self._ask(fetch, work.query, list(wanted), work.length, wanted)

    async def symbols(self, workers: Sequence[int], query: Query) -> Mapping[int, Reply]:
        assert query.coordinate is not None
        work = self._work
        ask = Ask(next(self.ids), work.id, query.start, query.stop, query.coordinate)
        # One that was not sent this attempt has nothing to say about it.
        asked = [worker for worker in workers if worker in work.asked]
        return await self._ask(ask, query, asked, 1, {})

    async def _ask(
        self, message: Fetch | Ask, query: Query, workers: Sequence[int], length: int, due: Spans
    ) -> dict[int, Reply]:
        frames, started = [messages.encode(message)], self._clock()
        question = Question(
            type(message), query, message.id, lambda _: frames, length, workers, started, due
        )
        self.pose([*(under_way := self._questions[:1]), question])
        try:
            replies = await self._collect(question, workers, len(workers))
        finally:
            if not under_way:
                self._questions = []
        self.waited["symbols" if question.kind is Ask else "responses"] += self._clock() - started
        return {
            w: reply.values if isinstance(reply, Sent) else reply for w, reply in replies.items()
        }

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
        upload = max(map(length_of, question.due.values()), default=0)

        def is_optional(worker: int) -> bool:
            """Worth a short wait, though the others' replies would do."""
            is_wanted = worker in question.due or is_due_a_call(worker)
            return is_wanted and worker not in question.excused

        def longest(worker: int, free: float) -> float:
            grace = _STRIPES_GRACE * (worker in question.due)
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
            free = self._deadlines.free(units, upload)
            for worker in await wait.hold(awaited, done, free, SURGE * free, longest):
                if shortfall > 0:
                    self._miss(question, worker, wait.elapsed)
                else:
                    question.excused.add(worker)

        replies = {w: question.replies[w] for w in workers if w in question.replies}
        for worker in counted_on:
            reply, owes_stripes = replies.get(worker), worker in question.due
            is_bare = isinstance(reply, Sent) and not reply.values.size
            if (owes_stripes or shortfall > 0) if reply is None else (owes_stripes and is_bare):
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
                connection.asked = self._clock()
                connection.load = self._units[worker] if question.kind is Work else None
                connection.upload = length_of(question.due.get(worker, ()))
                frames = question.frames(connection)
                return connection.link.request(question.id, *frames, reply_size=8 * question.length)
        return None

    def take(self, connection: WorkerConnection, reply: Message) -> None:
        worker = connection.link.worker
        if isinstance(reply, Failure):
            connection.parameters = None
            self._members.notice(
                "error", worker, f"worker {worker} reports: {printable(reply.text)}"
            )
        current = next((question for question in self._questions if question.id == reply.id), None)
        connection.answers_late = current is None and isinstance(reply, Answer)
        if connection.load is not None and isinstance(reply, Answer):
            seconds = self._clock() - connection.asked
            timing = timing_of(reply, seconds, connection.load, connection.upload)
            self._deadlines.answered(worker, timing, bool(current) and not connection.is_overdue)
            if timing.units:
                self._speeds.note(worker, self._step, timing.computing / timing.units)
            if current:
                current.timings[worker] = timing
        if current is None:
            return
        if not isinstance(reply, Answer):
            current.given_up.add(worker)
        elif worker not in current.replies:
            self.uploads[worker] += connection.link.reply_size
            self._accept(current, worker, reply)

    def _accept(self, question: Question, worker: int, reply: Answer) -> None:
        is_whole = question.kind is Ask or (question.kind is Work and not reply.digest)
        length = question.length if is_whole else length_of(question.due.get(worker, ()))
        sent: Sent | Malformed | None = as_sent(reply, is_whole, length)
        writer = self._members.setup and self._members.setup.proof_writer
        if writer and isinstance(sent, Sent) and question.kind is not Fetch:
            sent = writer.check(worker, question.query, sent, reply.seal)
        if sent:
            question.replies[worker] = sent
        else:
            self._members.notice(
                "error", worker, f"worker {worker} signed for other inputs than it got."
            )
            question.given_up.add(worker)
