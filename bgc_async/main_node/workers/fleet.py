"""The workers of a run. A task for each connection sets its worker up, then passes on requests.

Nothing in this folder touches a socket or reads the time itself: links and a clock are passed in.
"""

import asyncio
import math
from collections.abc import Callable, Collection
from functools import partial

from ...coding.code import Code
from ...host.clock import Clock
from ...protocol.workers import Malformed
from ...transport import messages
from ...transport.links import Link, LinkEvents, Links
from ...transport.messages import Enrol, Message, Time, Timed
from .deadlines import SURGE, Deadlines
from .membership import Membership, WorkerConnection
from .requests import Requests
from .setup import IncompatibleError, WorkerSetup
from .speeds import Speeds


class Fleet:
    def __init__(
        self,
        open_links: Callable[[LinkEvents], Links],
        clock: Clock,
        code: Code,
        deadlines: Deadlines,
        patience: float,
    ) -> None:
        """`patience` is how long to wait for workers that join or leave, with no sign of life."""
        self.clock, self.patience, self.speeds = clock, patience, Speeds()
        self.members, self.deadlines = Membership(code), deadlines
        self.requests = Requests(self.members, self.deadlines, self.speeds, clock)
        self.farewell: str | None = None
        """What workers are told on closing. Without it they wait for the main node to return."""
        self.is_kept = False
        """Whether they are to wait for another run after the farewell."""
        self.enrol: Callable[[str, Enrol], Message | None] = lambda invitation, request: None
        self._is_closing = False
        self.links = open_links(self)

    @property
    def code(self) -> Code:
        return self.members.code

    def allow_for(self, seconds: float) -> None:
        """Workers that join must repeat what took the main node so long."""
        if math.isinf(self.deadlines.ceiling):
            self.patience = max(self.patience, SURGE * self.deadlines.crowding * seconds)

    async def time(self, worker: int) -> float | None:
        """The seconds that a worker says its probe takes. Only while no step is under way."""
        if not self.members.is_ready(worker):
            return None
        id, started, connection = (
            next(self.requests.ids),
            self.clock(),
            self.members.connections[worker],
        )
        reply = await connection.link.request(id, messages.encode(Time(id)))
        # A long probe is not run again.
        seconds = max(self.clock() - started, connection.probed)
        said = reply.seconds if isinstance(reply, Timed) else 0
        return said if 0 < said < seconds else seconds

    async def catch_up(self) -> None:
        ceiling = self.deadlines.ceiling
        if math.isinf(ceiling):
            ceiling = max(self.patience, SURGE * self.deadlines.pace.seconds())
        await self.requests.attendance.catch_up(partial(self.requests.pose, []), ceiling)

    def assign(self, code: Code, pardoned: Collection[int] = ()) -> None:
        """The `pardoned` were too slow for their old loads, and are waited for again."""
        self.members.code, self.members.is_assigned = code, True
        self.requests.attendance.unheard.clear()
        for worker in pardoned:
            self.deadlines.pardon(worker)
        for worker in self.members.connections.keys() - set(code.workers):
            self.deadlines.pace.forget(worker)
        self.requests.pose([])

    def set_up(self, setup: WorkerSetup) -> None:
        self.members.setup = setup
        self.requests.pose([])

    def forget_workers(self) -> None:
        """They are about to be started anew, so their leaving is no news."""
        self.members.setup = None
        for worker in list(self.members.connections):
            self._leave(worker)

    def ban(self, worker: int, text: str) -> None:
        self.members.banned[worker] = text
        if connection := self._leave(worker):
            connection.link.stop(text)

    async def aclose(self) -> None:
        self.members.on_notice, self._is_closing = None, True
        for worker, connection in list(self.members.connections.items()):
            self._leave(worker)
            if self.farewell:
                connection.link.stop(self.farewell, is_final=not self.is_kept)
        await self.links.aclose(patience=self.patience if self.farewell else 0)

    async def _serve(self, connection: WorkerConnection) -> None:
        link, worker, members = connection.link, connection.link.worker, self.members
        while True:
            connection.wake.clear()
            if connection.setup:
                connection.setup.check(worker)
            if (setup := members.setup) and not members.is_set_up(connection):
                connection.sent = set()
                if connection.setup is not setup:
                    probe = await setup.introduce(link, self.requests.ids, self.clock)
                    await self._hold_back(connection, setup)
                    self.deadlines.pace.guess(worker, probe)
                    connection.probed, patch = probe.seconds, setup.own.input.patch
                    connection.parameters = patch and patch.result
                    self.deadlines.own = self.deadlines.own or setup.own.unit_seconds
                    members.turned_away.discard(worker)
                    is_new, connection.setup, connection.code = not connection.setup, setup, None
                    if is_new:
                        members.notice("joined", worker, f"worker {worker} joined.")
                else:
                    await setup.assign(link, code := members.code, self.requests.ids)
                    connection.code = code
            elif request := self.requests.next_request(connection):
                self.requests.take(connection, await request)
            else:
                await connection.wake.wait()
                continue
            connection.is_overdue = False
            members.has_changed.set()

    async def _hold_back(self, connection: WorkerConnection, setup: WorkerSetup) -> None:
        """Until a lie of this worker's could be proved. Meanwhile nothing waits for it."""
        while not setup.is_settled(connection.link.worker):
            connection.is_overdue = True
            self.members.turned_away.add(connection.link.worker)
            self.members.has_changed.set()
            connection.wake.clear()
            await connection.wake.wait()
        for other in self.members.connections.values():
            other.wake.set()
        setup.check(connection.link.worker)

    async def _attend(self, connection: WorkerConnection) -> None:
        worker = connection.link.worker
        try:
            await self._serve(connection)
        except IncompatibleError as error:
            text = f"worker {worker} is turned away as incompatible: {error}"
            self.members.connections.pop(worker)
            self.deadlines.pace.forget(worker)
            connection.link.stop(text, refused=True)
            self.on_notice("incompatible", worker, text)
            self.members.turned_away.add(worker)
        except Exception as error:
            self.members.failure = error
        self.members.has_changed.set()

    def _leave(self, worker: int) -> WorkerConnection | None:
        if connection := self.members.connections.pop(worker, None):
            connection.task.cancel()
        self.deadlines.pace.forget(worker)
        self.members.has_changed.set()
        return connection

    def on_notice(self, kind: str, worker: int | None, text: str) -> None:
        self.members.notice(kind, worker, text)

    def on_hello(self, link: Link) -> None:
        if text := self.farewell if self._is_closing else self.members.banned.get(link.worker):
            link.stop(text, is_final=not (self._is_closing and self.is_kept))
        else:
            link.traffic = self.members.traffic[link.worker]
            connection = self.members.connections[link.worker] = WorkerConnection(link)
            connection.task = asyncio.create_task(self._attend(connection))
            self.members.has_changed.set()

    def on_enrol(self, invitation: str, request: Enrol) -> Message | None:
        self.members.has_changed.set()
        try:
            return None if self._is_closing else self.enrol(invitation, request)
        except Exception as error:
            self.members.failure = error
            return None

    def on_lost(self, link: Link, reason: str) -> None:
        if self._leave(link.worker):
            self.on_notice("left", link.worker, f"worker {link.worker} is gone: {reason}.")

    def on_garbage(self, link: Link, detail: str) -> None:
        self.requests.offences.setdefault(link.worker, Malformed(detail))
        self.members.has_changed.set()
