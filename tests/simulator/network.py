"""Real workers, on links in memory. This takes the place of both the sockets and the launcher."""

import asyncio
from dataclasses import dataclass, replace
from functools import cache

from bgc_async.launchers.placement import Placement
from bgc_async.models.provenance import Source, read_source
from bgc_async.transport import messages
from bgc_async.transport.links import Link
from bgc_async.transport.signatures import Signer
from bgc_async.worker.options import WorkerOptions
from bgc_async.worker.worker import Worker
from tests.simulator.clock import TICK


@cache
def signer_of(worker):
    return Signer(f"the secret of worker {worker}")


@cache
def source_of(model):
    return read_source(model) if model else Source()


@dataclass(frozen=True)
class Hardware:
    unit_seconds: float
    latency: float
    arrival: float = 0.0
    hiccups: float = 0.0
    """The chance that a request takes up to `pause` seconds longer."""
    pause: float = 0.0
    cuts: float = 0.0
    """The chance that the link breaks in place of a reply, for up to as long."""
    upload: float = 0.0
    """The seconds for which each number of an answer takes up the link."""


class MemoryLink(Link):
    def __init__(self, machine):
        super().__init__(machine.number)
        self._machine, self._network = machine, machine.network
        self._due = {"in": 0.0, "out": 0.0}

    def carry(self, direction, arrive, *arguments):
        """Each direction keeps its order."""
        loop = self._network.loop
        due = max(loop.time() + self._machine.hardware.latency, self._due[direction] + TICK)
        self._due[direction] = due
        loop.call_at(due, arrive, *arguments)

    def occupy(self, direction, seconds):
        now = self._network.loop.time() + self._machine.hardware.latency
        self._due[direction] = max(now, self._due[direction]) + seconds

    def send(self, frame):
        self._network.bytes_out += len(frame)
        self.carry("out", self._machine.inbox.put_nowait, (self, frame))

    def allow(self, reply_size):
        pass

    def cut(self, reason):
        self._network.lose(self, reason)
        if self._machine.link is self:
            self._machine.reconnect(2.0)


class Network(Placement):
    endpoint = "memory"

    def __init__(self, machines, is_keyed, is_invited=False):
        self.machines, self._links = machines, {}
        self.bytes_in = self.bytes_out = 0
        self._has_come = [asyncio.Event() for _ in machines] if is_invited else None
        if is_invited:
            self.names, self.signing_keys = [], []
        elif is_keyed:
            self.names = [f"host{machine.number}" for machine in machines]
            self.signing_keys = [signer_of(machine.number).public for machine in machines]

    def prepare(self, workers, samples):
        return None

    def admit(self, member):
        self._has_come[len(self.names)].set()
        self.names.append(member.name)
        self.signing_keys.append(member.signing_key)

    async def _serve(self, machine):
        if self._has_come:
            await self._has_come[machine.number].wait()
        await machine.serve(self)

    def open_links(self, listener, largest_reply, events):
        self.fleet, self.loop = events, asyncio.get_running_loop()
        self._tasks = [asyncio.create_task(self._serve(machine)) for machine in self.machines]
        return self

    async def aclose(self, patience):
        self._links, self.fleet = {}, None
        for task in self._tasks:
            task.cancel()
        for ending in await asyncio.gather(*self._tasks, return_exceptions=True):
            if isinstance(ending, Exception):
                raise ending

    def greet(self, link):
        if old := self._links.get(link.worker):
            self.lose(old, "it reconnected")
        if self.fleet:
            self._links[link.worker] = link
            self.fleet.on_hello(link)

    def receive(self, link, frame):
        if self._links.get(link.worker) is link:
            self.bytes_in += len(frame)
            link.receive(frame, self.fleet)

    def lose(self, link, reason):
        if self._links.get(link.worker) is link:
            del self._links[link.worker]
            self.fleet.on_lost(link, reason)


class Machine:
    """An honest worker, on hardware that may be unreliable."""

    def __init__(self, number, hardware, model, rng):
        self.number, self.hardware, self.rng = number, hardware, rng
        self.options = WorkerOptions(model, source=source_of(model))
        self.link, self.inbox, self._outages = None, asyncio.Queue(), 0
        self.work = None
        """The latest that it has begun."""

    async def serve(self, network):
        self.network, self.loop = network, network.loop
        options = replace(self.options, clock=self.loop.time)
        self.worker = Worker(options, signer_of(self.number), self, lambda text: None)
        self.reconnect(self.hardware.arrival)
        while True:
            link, frame = await self.inbox.get()
            if link is self.link and not await self.attend(messages.decode(bytearray(frame))):
                return self.disconnect()

    async def attend(self, request):
        """Returns whether it stays."""
        if isinstance(request, messages.Stop):
            return False
        hardware, rng, link = self.hardware, self.rng, self.link
        reply = await self.compute(request, hardware.unit_seconds)
        if rng.random() < hardware.hiccups:
            await asyncio.sleep(hardware.pause * rng.random())
        if rng.random() < hardware.cuts:
            self.reconnect(hardware.pause * rng.random())
        elif reply and link is self.link:
            self.answer(reply)
        return True

    async def compute(self, request, unit_seconds):
        self.work = request if isinstance(request, messages.Work) else self.work
        with self.loop.elsewhere(started := self.loop.time(), unit_seconds):
            reply, seconds = self.worker.reply_to(request), self.loop.time() - started
        if seconds:
            await asyncio.sleep(seconds + TICK)
        return reply

    def answer(self, message):
        if self.hardware.upload and self.link and isinstance(message, messages.Answer):
            self.link.occupy("in", self.hardware.upload * message.values.size)
        self.send(messages.encode(message))

    def send(self, frame):
        if self.link:
            self.link.carry("in", self.network.receive, self.link, frame)

    def disconnect(self):
        link, self.link, self._outages = self.link, None, self._outages + 1
        if link:
            link.carry("in", self.network.lose, link, "it disconnected")

    def reconnect(self, seconds):
        self.disconnect()
        self.loop.call_later(seconds + TICK, self._connect, self._outages)

    def _connect(self, outage):
        if outage == self._outages:
            self.link = MemoryLink(self)
            self.link.carry("in", self.network.greet, self.link)
