"""Which workers are connected, and how far each has been set up."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from ...coding.code import Code
from ...host.bodies import Body
from ...transport.links import Link
from .setup import WorkerSetup

Notice = Callable[[str, int | None, str], None]
"""Told of a kind of incident, the worker if known, and a sentence."""


@dataclass(eq=False)
class WorkerConnection:
    """A worker's current connection."""

    link: Link
    task: asyncio.Task[None] = field(init=False)
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    setup: WorkerSetup | None = None
    probed: float = 0.0
    """No less than the seconds that its probe took."""
    code: Code | None = None
    """The assignment whose samples it has."""
    parameters: bytes | None = None
    """What a patch calls the latest that it was sent."""
    lent: Body | None = None
    """The latest weights that it was told to map. They stay open, however late it is."""
    sent: set[int] = field(default_factory=set)
    asked: float = 0.0
    """When its latest question was sent."""
    load: int | None = None
    """Its units, if that question is a step's work."""
    upload: int = 0
    """The coordinates that the question asks of it."""
    is_overdue: bool = False
    answers_late: bool = False
    """Whether its last request, though no longer wanted, got a real answer."""


@dataclass(eq=False)
class Membership:
    code: Code
    is_assigned: bool = True
    """False while `code` is a guess, for which no samples are sent."""
    setup: WorkerSetup | None = None
    """Workers that connect before there is one wait for it."""
    connections: dict[int, WorkerConnection] = field(default_factory=dict)
    banned: dict[int, str] = field(default_factory=dict)
    """With what each is told if it connects."""
    turned_away: set[int] = field(default_factory=set)
    traffic: dict[int, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    """Of all of each worker's links."""
    on_notice: Notice | None = None
    failure: BaseException | None = None
    """From a task or a callback that has no caller. The next wait raises it."""
    has_changed: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def refused(self) -> set[int]:
        """Those who are turned away, and not just held back until others agree with them."""
        return self.turned_away - self.connections.keys()

    def is_set_up(self, connection: WorkerConnection) -> bool:
        is_assigned = connection.code is self.code or not self.is_assigned
        return is_assigned and connection.setup is self.setup is not None

    def is_ready(self, worker: int) -> bool:
        connection = self.connections.get(worker)
        return connection is not None and self.is_set_up(connection) and not connection.is_overdue

    def is_loading(self, worker: int) -> bool:
        connection = self.connections.get(worker)
        return connection is not None and not (self.is_set_up(connection) or connection.is_overdue)

    async def changed(self, timeout: float) -> None:
        """Wait until a worker comes, goes or answers."""
        self.has_changed.clear()
        timer = asyncio.get_running_loop().call_later(timeout, self.has_changed.set)
        try:
            await self.has_changed.wait()
        finally:
            timer.cancel()
        if self.failure:
            raise self.failure

    def notice(self, kind: str, worker: int | None, text: str) -> None:
        try:
            if self.on_notice:
                self.on_notice(kind, worker, text)
        except Exception as error:
            self.failure = error
