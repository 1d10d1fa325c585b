"""The steps of a protected module, as the user's thread asks for them, and what a restart needs."""

import asyncio
import json
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

from ..errors import InputError
from ..host.blocking import SideLoop
from ..models.executor import AnySum
from ..models.pytorch.calls.backend import CallStep
from ..models.pytorch.calls.dispatch import Dispatcher
from ..models.pytorch.calls.learner import CallLearner
from ..models.units import StreamedUnits
from ..protocol.answers import inline
from ..store.history import IN_DOUBT
from ..text import describe, printable
from .reminders import reminding
from .session import Session
from .spot_checks import refuse_after_a_failed_check

T = TypeVar("T")
STATE_FORMAT = 2


class CallSteps:
    def __init__(self, session: Session, loop: SideLoop, batch_norm: str) -> None:
        self._session, self._loop = session, loop
        learner = session.job.learner
        assert isinstance(learner, CallLearner)
        self.dispatcher = Dispatcher(learner, self, batch_norm)
        if fleet := self._session.fleet:
            self.dispatcher.summary.workers = len(fleet.code.workers) // fleet.code.replication
        self.is_cancelled = False
        self._task: asyncio.Task[Any] | None = None

    @property
    def is_open(self) -> bool:
        return not self._session.background.is_closed

    @property
    def can_renew(self) -> bool:
        return self._session.workers.may_renew

    def compute(self, work: Callable[[], T], /) -> T:
        if self.is_open:
            return self._loop.run(self._in_turn(work))
        with closing(self._session.job.executor):
            return work()

    async def _in_turn(self, work: Callable[[], T]) -> T:
        async with self._session.turn():
            with reminding(self._session.journal.show, "trying the model"):
                return await self._session.background(work)

    def has_moved(self) -> bool:
        """Whether the main node computes something else than when the workers joined."""
        check = self._session.workers.self_check
        return bool(check and self.compute(check.has_moved))

    def total(self, step: CallStep, units: StreamedUnits, is_alone: bool) -> AnySum:
        async def total() -> AnySum:
            if self.is_cancelled:
                raise asyncio.CancelledError
            self._task = asyncio.current_task()
            async with (session := self._session).turn() as number:
                follow = partial(session.job.learner.follow, step, drawn := units.as_step(number))
                return await session.step(drawn, await session.prepared(number, follow), is_alone)

        self._session.check_open()
        return self._loop.run(total())

    def cancel(self) -> None:
        """From any thread. No step runs until `is_cancelled` is cleared."""
        self.is_cancelled = True
        self._loop.run(inline(lambda: self._task and self._task.cancel()))

    def tell(self, text: str, is_warning: bool) -> None:
        kind = "model" if is_warning else "division"
        self._loop.run(inline(partial(self._session.journal.notice, kind, None, text)))

    def _identities(self) -> list[str | int]:
        """A remote worker is known by its key, and any other by its number."""
        history = self._session.journal.history
        if not history.is_keyed:
            return list(history.workers)
        return [member.key for member in history.members.everyone]

    def state(self) -> dict[str, Any]:
        history, identities = self._session.journal.history, self._identities()
        refuse_after_a_failed_check(history)
        convicted = self._session.workers.barred | {
            identities[worker] for worker in history.convicted
        }
        state: dict[str, Any] = json.loads(json.dumps(self.dispatcher.state()))
        state |= {"format": STATE_FORMAT, "convicted": sorted(convicted, key=str)}
        return state | ({"doubt": history.doubt.text} if history.doubt else {})

    def load(self, state: Mapping[str, Any]) -> None:
        self._session.check_open()
        try:
            if (version := state["format"]) > STATE_FORMAT:
                raise InputError(f"this state has format {version}. Upgrade bgc-async.")
            barred = set(state["convicted"])
            self.dispatcher.load(state if version > 1 else _from_format_1(state))
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"this is no state of a cluster ({describe(error)}). Give what its state_dict() "
                "returned."
            ) from error
        self._loop.run(inline(partial(self._bar, barred, state.get("doubt"))))

    def _bar(self, barred: set[str | int], doubt: object) -> None:
        self._session.workers.barred.update(barred)
        journal, admissions = self._session.journal, self._session.workers.admissions
        if doubt:
            journal.write("doubted", text=(text := printable(doubt, 1000)))
            journal.notice(IN_DOUBT, None, text)
        for worker, identity in enumerate(self._identities()):
            if admissions and identity in barred and worker not in journal.history.convicted:
                journal.write("barred", worker=worker)
                admissions.release([worker])


def _from_format_1(state: Mapping[str, Any]) -> dict[str, Any]:
    return {"calls": state["modes"][0]["calls"], "records": {}, "scales": {}}
