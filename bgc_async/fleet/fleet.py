"""The protocol's workers, over sockets: asking them all at once, and when to stop waiting."""

import asyncio
import itertools
import statistics
from collections.abc import Awaitable, Collection, Mapping, Sequence
from time import monotonic

import numpy as np

from ..coding.code import Batch, Code
from ..learning.model import AnyInput
from ..learning.units import StepUnits
from ..protocol.witnesses import Sent
from ..protocol.workers import Malformed, Query, Reply
from ..text import printable
from ..transport import messages
from ..transport.identity import Listener
from ..transport.messages import Answer, Ask, Digest, Failure, Fetch, Message, Time, Timed, Work
from ..transport.router import Link, Router
from .deadlines import Deadlines
from .pace import Timing
from .questions import Question, WorkerConnection, as_sent, timing_of
from .setup import IncompatibleError, Notice, WorkerSetup, inputs_frame
from .speeds import Speeds

ROLL_CALL_STEPS = 4
"""A straggler that is not needed is still waited for this often, so that a slow liar is named."""
_SENDER_GRACE = 0.1
"""Seconds beyond its time for a sender that is not needed, before a witness's vector is fetched."""


class Fleet:
    def __init__(
        self,
        listener: Listener,
        largest_dimension: int,
        code: Code,
        timeout: float,
        passes: int = 1,
    ) -> None:
        """A step's longest deadline is `timeout` for each of its `passes` over a batch."""
        self.code, self.timeout, self._ceiling = code, timeout, timeout * passes
        self.is_assigned = True
        """False while `code` is a guess, for which no samples are sent."""
        self.speeds = Speeds()
        self.setup: WorkerSetup | None = None
        """Workers that connect before there is one wait for it."""
        self.notice: Notice | None = None
        self.farewell: str | None = None
        """What workers are told on closing. Without it they wait for the main node to return."""
        self.waited: dict[str, float] = {}
        """Seconds of the current step spent waiting for responses, and for symbols."""
        self.turned_away: set[int] = set()
        self._deadlines = Deadlines(len(listener.credentials), self._ceiling)
        self._ids = itertools.count(1)
        self._connections: dict[int, WorkerConnection] = {}
        self._banned: dict[int, str] = {}
        self._offences: dict[int, Malformed] = {}
        self._unheard = [0] * len(listener.credentials)
        self._questions: list[Question] = []
        """The step's work, then the open fetch or tournament query if there is one."""
        self._changed = asyncio.Event()
        self._failure: BaseException | None = None
        self.router = Router(listener, 8 * largest_dimension, self)

    def _is_briefed(self, connection: WorkerConnection) -> bool:
        is_assigned = connection.code is self.code or not self.is_assigned
        return is_assigned and connection.setup is self.setup is not None

    def is_ready(self, worker: int) -> bool:
        connection = self._connections.get(worker)
        return connection is not None and self._is_briefed(connection) and not connection.is_overdue

    def is_expected(self, worker: int) -> bool:
        return self.is_ready(worker) and not self._deadlines.is_shunned(worker)

    def is_present(self, worker: int) -> bool:
        """Also false for one that never answers, but that redundancy has made unnecessary."""
        return self.is_expected(worker) and self._unheard[worker] <= ROLL_CALL_STEPS

    def is_loading(self, worker: int) -> bool:
        connection = self._connections.get(worker)
        return (
            connection is not None
            and not self._is_briefed(connection)
            and not connection.is_overdue
        )

    async def time(self, worker: int) -> float | None:
        """The seconds that a worker says its probe takes. Only while no step is under way."""
        if not self.is_ready(worker):
            return None
        id, started = next(self._ids), monotonic()
        reply = await self._connections[worker].link.request(id, messages.encode(Time(id)))
        seconds = monotonic() - started
        return (
            reply.seconds if isinstance(reply, Timed) and 0 < reply.seconds < seconds else seconds
        )

    def assign(self, code: Code, pardoned: Collection[int] = ()) -> None:
        """The `pardoned` were too slow for their old loads, and are waited for again."""
        self.code, self._unheard, self.is_assigned = code, [0] * len(self._unheard), True
        for worker in pardoned:
            self._deadlines.pardon(worker)
        for worker in self._connections.keys() - set(code.workers):
            self._deadlines.pace.forget(worker)
        self._pose([])

    def brief(self, setup: WorkerSetup) -> None:
        self.setup = setup
        self._pose([])

    def ban(self, worker: int, text: str) -> None:
        self._banned[worker] = text
        if connection := self._leave(worker):
            connection.link.stop(text)

    async def aclose(self) -> None:
        farewell, self.notice = self.farewell, None
        try:
            if farewell:
                for worker in range(len(self._unheard)):
                    self.ban(worker, farewell)
                if self.router.endpoint.startswith("tcp://"):
                    await self.router.flush(self.timeout)
        finally:
            for worker in list(self._connections):
                self._leave(worker)
            self.router.close(linger=1 if farewell else 0)

    async def changed(self, timeout: float) -> None:
        """Wait until a worker comes, goes or answers."""
        self._changed.clear()
        timer = asyncio.get_running_loop().call_later(timeout, self._changed.set)
        try:
            await self._changed.wait()
        finally:
            timer.cancel()
        if self._failure:
            raise self._failure

    def time_stand_ins(self, seconds: float, units: int) -> None:
        self._deadlines.pace.own = Timing(seconds, units)

    async def catch_up(self) -> None:
        """If nobody keeps the pace, and an honest worker is late, wait for the late answers.

        Each step waits as long again as they are overdue, and none beyond the timeout.
        """
        pace, now = self._deadlines.pace, monotonic()
        late = [
            s for s in self._connections.values() if s.is_overdue and now - s.asked < self._ceiling
        ]
        if (
            len(late) <= pace.suspects
            or pace.is_known
            or any(map(self.is_expected, self._connections))
        ):
            return
        self._pose([])
        asked = min(connection.asked for connection in late)
        until = asked + min(2 * (now - asked), self._ceiling)
        while (left := until - monotonic()) > 0 and not pace.is_known:
            if not any(s.is_overdue and s is self._connections.get(s.link.worker) for s in late):
                break
            await self.changed(left)

    def begin_step(self, batch: Batch, draw: StepUnits, given: AnyInput, suspects: int) -> None:
        if self._failure:
            raise self._failure
        members = [worker for worker in self.code.workers if worker not in self._banned]
        counts = np.bincount(batch.shares, minlength=self.code.shares)
        self._units = {worker: int(counts @ self.code.holds(worker)) for worker in members}
        self._deadlines.begin_step(self.speeds.loads(self._units), suspects, monotonic())
        senders = self._choose_senders(batch.step)
        self._deadlines.senders = set(senders)
        for worker in members:
            self._unheard[worker] += 1
        assert self.setup
        self.setup.move_on(draw, given)
        parameters, dimension = given.packed, given.layout.dimension
        self.waited, self._step = {"responses": 0.0, "symbols": 0.0}, batch.step
        units = draw.numbers.astype(np.uint32)
        work = Work(next(self._ids), batch.step, units, np.array(senders, np.uint16), parameters)
        asked = [worker for worker in members if not self._deadlines.is_resting(worker)]
        question, id = (
            self._question(work, Query(batch.step, 0, batch.units), asked, dimension),
            work.id,
        )
        question.inputs = lambda worker: inputs_frame(id, draw, batch.held(worker))
        self._pose([question])
        if proof_writer := self.setup.proof_writer:
            proof_writer.begin_step(batch, draw, parameters, self.setup.constants)

    def _choose_senders(self, step: int) -> list[int]:
        """Each pool's prompt workers take turns, which shares the upload and keeps it measured."""

        def doubts(worker: int) -> tuple[bool, ...]:
            is_unheard = self._unheard[worker] > 0
            return not self.is_expected(worker), is_unheard, self._deadlines.lags(worker)

        senders = []
        for pool in self.code.pools:
            turns = [*pool[step % len(pool) :], *pool[: step % len(pool)]]
            senders += sorted(turns, key=doubts)[: self.code.basis_size(pool)]
        return senders

    def progress(self) -> float:
        """How much of the step's work is done, as far as workers say."""
        if not self._questions:
            return 0.0
        work, links = self._questions[0], self.router.links
        said = {
            w: link.progress.fraction for w, link in links.items() if link.progress.id == work.id
        }
        done = [1.0 if w in work.replies else said.get(w, 0.0) for w in work.asked if w in links]
        return sum(done) / max(1, len(done))

    def end_step(self) -> float:
        """Returns the median of the seconds for which workers say that they computed."""
        seconds = [
            timing.computing for work in self._questions[:1] for timing in work.timings.values()
        ]
        self._questions = []
        return statistics.median(seconds or [0.0])

    async def responses(self, workers: Sequence[int], needed: int) -> dict[int, Sent | Malformed]:
        started = monotonic()
        replies = await self._collect(self._questions[0], workers, needed)
        self.waited["responses"] += monotonic() - started
        for worker in replies:
            self._unheard[worker] = 0
        return replies

    async def fetch(self, workers: Sequence[int]) -> dict[int, Sent | Malformed]:
        self._deadlines.senders.update(workers)
        fetch, work = Fetch(next(self._ids), self._step), self._questions[0]
        question = self._question(fetch, work.query, workers, work.reply_size // 8)
        return await self._ask(question, "responses")

    async def symbols(self, workers: Sequence[int], query: Query) -> Mapping[int, Reply]:
        assert query.coordinate is not None
        ask = Ask(next(self._ids), query.step, query.start, query.stop, query.coordinate)
        replies = await self._ask(self._question(ask, query, workers, 1), "symbols")
        values = {w: r.vector if isinstance(r, Sent) else r for w, r in replies.items()}
        return {worker: value for worker, value in values.items() if value is not None}

    async def _ask(self, question: Question, account: str) -> dict[int, Sent | Malformed]:
        self._pose([self._questions[0], question])
        replies = await self._collect(question, list(question.asked), len(question.asked))
        self.waited[account] += monotonic() - question.started
        return replies

    @staticmethod
    def _question(
        message: Message, query: Query, workers: Collection[int], length: int
    ) -> Question:
        frame = messages.encode(message)
        return Question(type(message), query, message.id, frame, 8 * length, workers)

    def _pose(self, questions: list[Question]) -> None:
        self._questions = questions
        open_ids = {question.id for question in questions}
        for worker, connection in self._connections.items():
            if connection.sent - open_ids:
                connection.link.ping()
            connection.sent &= open_ids
            if not questions or worker in questions[-1].asked:
                connection.wake.set()

    async def _collect(
        self, question: Question, workers: Sequence[int], needed: int
    ) -> dict[int, Sent | Malformed]:
        deadlines = self._deadlines
        held_up: dict[int, float] = {}
        while True:
            for worker in self._offences.keys() & set(workers):
                question.replies[worker] = self._offences.pop(worker)
            missing = [worker for worker in workers if worker not in question.replies]
            awaited = [w for w in missing if w not in question.given_up and self.is_expected(w)]
            if question is self._questions[0]:
                deadlines.observe(question.seconds, awaited)
            elapsed = monotonic() - question.started
            if len(workers) - len(missing) < needed:
                limits = {worker: deadlines.limit(worker) for worker in awaited}
                held_up |= dict.fromkeys(awaited, elapsed)
                for worker in awaited:
                    if limits[worker] <= elapsed:
                        self._miss(question, worker, elapsed)
            else:
                limits = {w: deadlines.on_time(w) for w in awaited if self._is_due_a_call(w)}
                for worker in deadlines.senders.intersection(awaited):
                    limits[worker] = min(
                        deadlines.limit(worker), deadlines.on_time(worker) + _SENDER_GRACE
                    )
            remaining = [limit - elapsed for limit in limits.values() if limit > elapsed]
            if not remaining:
                break
            await self.changed(min(remaining))
        for worker, seen in held_up.items():
            deadlines.charge(worker, question.seconds.get(worker, seen))
        return {w: question.replies[w] for w in workers if w in question.replies}

    def _is_due_a_call(self, worker: int) -> bool:
        return (
            self._unheard[worker] % ROLL_CALL_STEPS == 0 and self._connections[worker].answers_late
        )

    def _miss(self, question: Question, worker: int, elapsed: float) -> None:
        question.given_up.add(worker)
        self._connections[worker].is_overdue = True
        self._deadlines.miss(worker)
        self.on_notice("late", worker, f"worker {worker} did not answer within {elapsed:.2f} s.")

    async def _serve(self, connection: WorkerConnection) -> None:
        link, worker = connection.link, connection.link.worker
        while True:
            connection.wake.clear()
            if (setup := self.setup) and not self._is_briefed(connection):
                connection.sent = set()
                if connection.setup is not setup:
                    await setup.introduce(link, self._ids)
                    self._deadlines.pace.probes[worker] = setup.probes[worker]
                    self.turned_away.discard(worker)
                    is_new, connection.setup, connection.code = not connection.setup, setup, None
                    if is_new:
                        self.on_notice("joined", worker, f"worker {worker} joined.")
                else:
                    await setup.assign(link, code := self.code, self._ids)
                    connection.code = code
            elif request := self._next_request(connection):
                self._take(connection, await request)
            else:
                await connection.wake.wait()
                continue
            connection.is_overdue = False
            self._changed.set()

    def _next_request(self, connection: WorkerConnection) -> Awaitable[Message] | None:
        """Not the question itself, whose responses a stalling worker must not keep in memory."""
        for question in self._questions:
            # One that has answered and then joined anew must not commit a second time.
            is_open = (
                connection.link.worker not in question.replies
                and question.id not in connection.sent
            )
            if is_open and connection.link.worker in question.asked:
                connection.sent.add(question.id)
                connection.asked, connection.so_far = monotonic(), None
                connection.units = (
                    self._units[connection.link.worker] if question.kind is Work else 0
                )
                if question.kind is not Ask:
                    fresh = Timing(0, self._deadlines.loads[connection.link.worker], 0)
                    connection.so_far = self._questions[0].timings.get(
                        connection.link.worker, fresh
                    )
                frames = *question.inputs(connection.link.worker), question.frame
                return connection.link.request(question.id, *frames, reply_size=question.reply_size)
        return None

    def _take(self, connection: WorkerConnection, reply: Message) -> None:
        worker = connection.link.worker
        if isinstance(reply, Failure):
            self.on_notice("error", worker, f"worker {worker} reports: {printable(reply.text)}")
        current = next((question for question in self._questions if question.id == reply.id), None)
        connection.answers_late = current is None and isinstance(reply, Answer | Digest)
        if connection.so_far and isinstance(reply, Answer | Digest):
            timing = timing_of(connection.so_far, monotonic() - connection.asked, reply)
            self._deadlines.answered(
                worker, timing, current is not None and not connection.is_overdue
            )
            if connection.units:
                self.speeds.note(worker, self._step, timing.computing / connection.units)
            if current:
                current.timings[worker] = timing
        elif isinstance(reply, Failure):
            self._deadlines.failed(worker)
        if current is None:
            return
        if not isinstance(reply, Answer | Digest):
            current.given_up.add(worker)
        elif worker not in current.replies:
            self._accept(current, worker, reply)

    def _accept(self, question: Question, worker: int, reply: Answer | Digest) -> None:
        sent: Sent | Malformed | None = as_sent(reply)
        if self.setup and (proof_writer := self.setup.proof_writer) and isinstance(sent, Sent):
            sent = proof_writer.check(worker, question.query, sent, reply.seal)
        if sent:
            question.replies[worker] = sent
            question.seconds[worker] = monotonic() - question.started
        else:
            self.on_notice("error", worker, f"worker {worker} signed for other inputs than it got.")
            self._deadlines.failed(worker)
            question.given_up.add(worker)

    async def _attend(self, connection: WorkerConnection) -> None:
        worker = connection.link.worker
        try:
            await self._serve(connection)
        except IncompatibleError as error:
            text = f"worker {worker} is turned away as incompatible: {error}"
            self._connections.pop(worker)
            connection.link.stop(text, refused=True)
            self.on_notice("incompatible", worker, text)
            self.turned_away.add(worker)
        except Exception as error:
            self._failure = error
        self._changed.set()

    def _leave(self, worker: int) -> WorkerConnection | None:
        if connection := self._connections.pop(worker, None):
            connection.task.cancel()
        self._deadlines.pace.forget(worker)
        self._changed.set()
        return connection

    def on_notice(self, kind: str, worker: int | None, text: str) -> None:
        try:
            if self.notice:
                self.notice(kind, worker, text)
        except Exception as error:
            # A socket callback has no caller, so the next wait raises it.
            self._failure = error

    def on_hello(self, link: Link) -> None:
        if link.worker in self._banned:
            link.stop(self._banned[link.worker])
        else:
            connection = self._connections[link.worker] = WorkerConnection(link)
            connection.task = asyncio.create_task(self._attend(connection))
            self._changed.set()

    def on_lost(self, link: Link, reason: str) -> None:
        if self._leave(link.worker):
            self.on_notice("left", link.worker, f"worker {link.worker} is gone: {reason}.")

    def on_garbage(self, link: Link, detail: str) -> None:
        self._offences.setdefault(link.worker, Malformed(detail))
        self._changed.set()
