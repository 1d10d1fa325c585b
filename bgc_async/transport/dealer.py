"""A worker's DEALER socket: connecting, reconnecting, and saying why a connection fails."""

import dataclasses
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from ..errors import BgcError, InputError
from ..samples import Array
from ..text import printable
from . import messages
from .addresses import is_served, resolved
from .identity import Login, Socket, user_name
from .messages import Answer, Frame, Hello, Message, VersionError, WireError

_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_EVENTS = (
    _FAILED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)
_HELLO = Hello(0)
_HANDSHAKE_TRIES = 6
_RETRY_SECONDS, _RETRY_LOCAL_SECONDS = 0.25, 0.05
_NEVER = 1 << 29
"""libzmq must not reconnect: its thread blocks once a busy worker has 1,000 events unread."""
_QUIET_SECONDS, _REMINDER_SECONDS = 3.0, 30.0


class UnwelcomeError(InputError):
    """What listens at the address does not know this key, or is not the main node."""


class Dealer:
    """A worker has one job at a time, so it blocks. libzmq's own thread moves the bytes."""

    def __init__(
        self, login: Login, patience: float, say: Callable[[str], None], greeting: Message = _HELLO
    ) -> None:
        self._greeting = greeting
        self._login, self._patience, self._say = login, patience, say
        self._context = zmq.Context()
        self._socket: Socket
        self._address, self._request = login.endpoint, 0
        self.seal: Callable[[Array], bytes] = lambda values: b""
        """For an answer to the current request."""
        self._failed_handshakes = 0
        self.was_admitted = self.expects_a_pause = False
        self._last_contact = time.monotonic()
        self._next_reminder = self._last_contact + _QUIET_SECONDS

    def close(self) -> None:
        self._context.destroy(linger=0)

    def requests(self, prepare: Callable[[], object] | None = None) -> Iterator[Message]:
        """The main node's messages, over as many connections as it takes.

        `prepare` is called before each attempt but the first.
        """
        while True:
            for address in resolved(self._login.endpoint):
                self._address = address
                # A new routing id each time: the main node may still hold the last one.
                with self._connect(self._login, b"w" + os.urandom(15), True) as self._socket:
                    yield from self._listen()
            time.sleep(_RETRY_SECONDS if self._login.main_key else _RETRY_LOCAL_SECONDS)
            if prepare:
                prepare()
                self._last_contact = time.monotonic()

    def answer(self, message: Message) -> None:
        for frame in messages.frames_of(message):
            if not self.send(frame):
                break

    def _connect(self, login: Login, routing_id: bytes, watched: bool = False) -> Socket:
        socket = self._context.socket(zmq.DEALER)
        socket.routing_id, socket.linger = routing_id, 0
        socket.sndhwm, socket.sndtimeo = messages.MOST_QUEUED, 200
        socket.handshake_ivl = 10_000
        dataclasses.replace(login, endpoint=self._address).configure(socket)
        if watched:
            socket.reconnect_ivl = _NEVER
            self._monitor = socket.get_monitor_socket(_EVENTS, f"inproc://{routing_id.hex()}")
        try:
            socket.connect(self._address)
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot connect to {printable(login.endpoint)}. Give the main node's own host."
            ) from error
        return socket

    def _listen(self) -> Iterator[Message]:
        poller, is_connected, decoder = zmq.Poller(), False, messages.Decoder()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._monitor, zmq.POLLIN)
        try:
            while True:
                ready = dict(poller.poll(None if is_connected else 500))
                if self._socket in ready:
                    yield from self._receive(decoder)
                elif self._monitor not in ready:
                    self._remind()
                elif (event := recv_monitor_message(self._monitor))[
                    "event"
                ] == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                    is_connected = self.was_admitted = True
                    self.answer(self._greeting)
                else:
                    # The main node's last word may be just behind the news that it has gone.
                    while is_connected and self._socket.poll(50):
                        yield from self._receive(decoder)
                    self._diagnose(event["event"], event["value"], is_connected)
                    return
        finally:
            if not self._socket.closed:
                self._socket.disable_monitor()
                self._monitor.close(linger=0)

    def _receive(self, decoder: messages.Decoder) -> Iterator[Message]:
        try:
            message = decoder.feed(self._socket.recv(copy=False).buffer)
        except VersionError as error:
            raise InputError(
                f"the main node {error}. Install the same release of bgc-async on both."
            ) from error
        except WireError as error:
            raise BgcError(f"the main node {error}.") from error
        if message:
            self._request = message.id
            yield message

    def _diagnose(self, event: int, status: int, was_connected: bool) -> None:
        if was_connected:
            self._last_contact = time.monotonic()
            self._next_reminder = self._last_contact + _REMINDER_SECONDS
            if not self.expects_a_pause:
                self._say("lost the main node. Reconnecting.")
            self.expects_a_pause = False
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            if status == 400:
                raise UnwelcomeError(
                    "the main node refused this worker's key. Put its .key file in the main "
                    "node's --authorized folder before that starts, give the right --key, or ask "
                    "for a line from `bgc invite`."
                )
        elif not self.was_admitted and self._login.main_key and event != zmq.EVENT_CONNECT_RETRIED:
            self._failed_handshakes += is_served(self._address)
            if self._failed_handshakes == _HANDSHAKE_TRIES:
                raise UnwelcomeError(
                    f"the handshake with {printable(self._login.endpoint)} keeps failing. Either "
                    "--main-key is not the main node's public key, or another program has the port."
                )
        self._remind()

    def _remind(self) -> None:
        now, where = time.monotonic(), printable(self._login.endpoint)
        if now - self._last_contact > self._patience:
            raise BgcError(
                f"gave up on {where} after {self._patience:g} s. "
                "Check the address, or raise --patience."
            )
        if now > self._next_reminder and not self.expects_a_pause:
            self._next_reminder = now + _REMINDER_SECONDS
            self._say(
                f"no main node answers at {where}; still trying. If it is running, check the "
                "address, the port and the firewall."
            )

    # The rest is the `Wire` that adversaries see.

    def reply(self, values: Array, **overrides: Any) -> bytes:
        fields: dict[str, Any] = {"id": self._request, "values": values, "seal": self.seal(values)}
        return messages.encode(Answer(**fields | overrides))

    def send(self, frame: Frame, more: bool = False) -> bool:
        try:
            self._socket.send(frame, zmq.SNDMORE if more else 0, copy=False)
        except zmq.Again:
            return False
        return True

    def impersonate(self, worker: int, frames: Iterable[bytes]) -> None:
        name, frames = user_name(worker), list(frames)
        named = self._login if self._login.main_key else dataclasses.replace(self._login, name=name)
        for login in (named, self._login):
            with self._connect(login, name.encode()) as socket:
                socket.linger = 50
                for frame in frames:
                    with suppress(zmq.Again):
                        socket.send(frame, zmq.NOBLOCK)
