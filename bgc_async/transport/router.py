"""The main node's ROUTER socket, with one live link for each worker."""

import asyncio
import errno
import resource
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

import zmq

from ..errors import InputError
from ..host.descriptors import keep_from_forks
from ..text import printable
from . import messages
from .addresses import resolved
from .gate import GUEST, Gate, Peer
from .identity import Listener
from .links import Link, LinkEvents
from .messages import (
    HEADER_LIMIT,
    Enrol,
    Frame,
    Hello,
    Message,
    Stop,
    VersionError,
    WireError,
)
from .metering import is_at

_BURST = 512
_QUIET_SECONDS, _STALLED_SECONDS = 0.5, 5.0
_READABLE = int(zmq.POLLIN)


class SocketLink(Link):
    def __init__(self, router: "Router", worker: int, route: bytes, peer: Peer) -> None:
        super().__init__(worker)
        self._router, self.route, self.peer = router, route, peer

    def send(self, frame: Frame) -> None:
        self._router.send(self.route, frame)

    def allow(self, reply_size: int) -> None:
        self._router.gate.allow(self.peer, reply_size)

    def cut(self, reason: str) -> None:
        self._router.drop(self, reason, punish=True)


class Router:
    def __init__(self, listener: Listener, largest_reply: int, events: LinkEvents) -> None:
        _raise_descriptor_limit()
        self._events, self._loop = events, asyncio.get_running_loop()
        self.links: dict[int, SocketLink] = {}
        self.bytes_in = self.bytes_out = 0
        self._drain_is_due = self._is_shut = False
        self._context = zmq.Context()
        self._socket = socket = self._context.socket(zmq.ROUTER)
        socket.maxmsgsize = largest_reply + HEADER_LIMIT
        # The gate bounds what comes in, and links bound what goes out.
        socket.rcvhwm, socket.sndhwm, socket.backlog = 0, messages.MOST_QUEUED, 1024
        listener.configure(socket)
        self.gate = Gate(
            socket,
            listener,
            lambda peer: self._post(self._on_closed, peer),
            lambda kind, text: self._post(events.on_notice, kind, None, text),
        )
        try:
            self.endpoint = _bind(socket, listener.endpoint)
            scheme, _, address = self.endpoint.partition("://")
            self.gate.address = address if scheme == "ipc" else int(address.rpartition(":")[2])
        finally:
            self.gate.start()
            if not self.gate.address:
                self._shut(linger=0)
        keep_from_forks(self, Router._owns)
        self._loop.add_reader(socket.fileno(), self._drain)
        self._drain_soon()

    def _owns(self, descriptor: int) -> bool:
        return not self._is_shut and is_at(descriptor, self.gate.address)

    async def _flush(self, ceiling: float) -> None:
        """Wait while what was sent is still crossing a slow link."""
        began = now = monotonic()
        moved, seen = dict.fromkeys(self.links.values(), now), dict[SocketLink, int]()
        while moved and now < began + ceiling:
            for link in list(moved):
                delivered, is_pending = link.peer.connection.delivery()
                if seen.get(link, delivered) != delivered:
                    moved[link] = now
                seen[link], quiet = delivered, _STALLED_SECONDS if is_pending else _QUIET_SECONDS
                if self.links.get(link.worker) is not link or now > moved[link] + quiet:
                    del moved[link]
            await asyncio.sleep(0.01)
            now = monotonic()

    async def aclose(self, patience: float) -> None:
        try:
            if patience and self.endpoint.startswith("tcp://"):
                await self._flush(patience)
        finally:
            self._loop.remove_reader(self._socket.fileno())
            self.links.clear()
            self._shut(linger=1 if patience else 0)

    def _shut(self, linger: float) -> None:
        self._socket.disable_monitor()
        self._socket.close(linger=round(linger * 1000))
        self._context.term()
        self.gate.join()
        self._is_shut = True

    def send(self, route: bytes, frame: Frame) -> None:
        self._socket.send(route, zmq.SNDMORE)
        self._socket.send(frame, copy=False)
        self.bytes_out += len(frame)
        # The descriptor signals edges, and sending may have swallowed one.
        self._drain_soon()

    def drop(self, link: SocketLink, reason: str, punish: bool = False) -> None:
        self.gate.cut(link.peer, punish)
        self._forget(link, reason)

    def _post(self, callback: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _on_closed(self, peer: Peer) -> None:
        # Its last messages may still be queued, and must be handled before it is forgotten.
        self._drain()
        link = self.links.get(peer.worker) if peer.worker is not None else None
        if link and link.peer is peer:
            reason = "it sent more than it was asked for" if peer.overran else "it disconnected"
            self._loop.call_soon(self._forget, link, reason)

    def _forget(self, link: Link, reason: str) -> None:
        if self.links.get(link.worker) is link:
            del self.links[link.worker]
            self._events.on_lost(link, reason)

    def _drain_soon(self) -> None:
        if not self._drain_is_due:
            self._drain_is_due = True
            self._loop.call_soon(self._drain)

    def _drain(self) -> None:
        self._drain_is_due = False
        if self._socket.closed:
            return
        for _ in range(_BURST):
            if not int(self._socket.getsockopt(zmq.EVENTS)) & _READABLE:
                return
            route = self._socket.recv()
            frame = last = self._socket.recv(copy=False)
            while last.more:
                last = self._socket.recv(copy=False)
            self._receive(route, frame)
        self._drain_soon()

    def _receive(self, route: bytes, frame: zmq.Frame) -> None:
        if (user := str(frame.get("User-Id"))).startswith(GUEST):
            request = self._first_message(None, route, frame)
            if isinstance(request, Enrol):
                reply = self._events.on_enrol(user.removeprefix(GUEST), request)
                if reply:
                    self.send(route, messages.encode(reply))
            return
        self.bytes_in += len(frame)
        link = self.links.get(worker := int(user))
        if link is None or link.route != route:
            self._greet(worker, route, frame)
        else:
            link.receive(frame.buffer, self._events, frame.more)

    def _first_message(self, worker: int | None, route: bytes, frame: zmq.Frame) -> Message | None:
        try:
            return messages.decode(frame.buffer) if len(frame) <= HEADER_LIMIT else None
        except VersionError as error:
            who = "an invited machine" if worker is None else f"worker {worker}"
            text = f"{who} {error}. Install the same release of bgc-async on both."
            self._events.on_notice("incompatible", worker, text)
            self.send(route, messages.encode(Stop(0, text, True)))
        except WireError:
            pass
        return None

    def _greet(self, worker: int, route: bytes, frame: zmq.Frame) -> None:
        """Only a hello opens a link. Anything else, and the gate soon drops the connection."""
        if not isinstance(self._first_message(worker, route, frame), Hello):
            return
        peer = self.gate.claim(int(frame.get(zmq.SRCFD)), worker)
        if peer is None or peer.is_cut:
            return
        if (old := self.links.get(worker)) and old.peer is not peer:
            self.drop(old, "it reconnected")
        elif old:
            self._forget(old, "it reconnected")
        link = self.links[worker] = SocketLink(self, worker, route, peer)
        self._events.on_hello(link)


def _bind(socket: zmq.Socket[bytes], endpoint: str) -> str:
    try:
        address = resolved(endpoint)[0]
        socket.ipv6 = "[" in address
        socket.bind(address)
    except zmq.ZMQError as error:
        cause = {
            errno.EADDRINUSE: "the port is in use. Stop what uses it, or choose another port",
            errno.EACCES: "the port needs privileges. Choose one above 1023",
        }.get(error.errno or 0, "it is not an address of this machine. Try tcp://0.0.0.0:PORT")
        raise InputError(f"cannot listen on {printable(endpoint)}: {cause}.") from error
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 8192 if hard == resource.RLIM_INFINITY else min(hard, 8192)
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
