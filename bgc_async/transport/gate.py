"""Admission and byte allowances, in a thread of their own so that a busy loop cannot delay them.

MAXMSGSIZE bounds a frame but not a message, and libzmq keeps an unfinished message in memory
whatever its size. So each connection may send only what it was asked for, and is cut beyond that.
ZAP is answered here, not by zmq.auth, which logs passwords and has no rate limit.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from .identity import Listener, Socket
from .metering import Connection

SLACK = 32 * 1024
"""Bytes that a connection may send beyond the reply that it owes."""
GREETING_SECONDS = 30.0
POLL_MILLISECONDS = 20
_SPARE_CONNECTIONS = 64
_ADMISSION_BURST, _ADMISSION_SECONDS = 8, 2.0
_EVENTS = zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_NOTICE_SECONDS = 1.0


@dataclass(eq=False)
class Peer:
    connection: Connection
    since: float
    ceiling: int = SLACK
    worker: int | None = None
    is_cut: bool = False
    """Past its allowance, or dropped for another reason."""
    overran: bool = False


class Gate(threading.Thread):
    """The callbacks run in this thread."""

    def __init__(
        self,
        router: Socket,
        listener: Listener,
        on_closed: Callable[[Peer], None],
        on_refused: Callable[[str, str], None],
    ) -> None:
        super().__init__(name="bgc-gate", daemon=True)
        self._listener, self._on_closed, self._on_refused = listener, on_closed, on_refused
        self._zap = router.context.socket(zmq.REP)
        self._zap.bind("inproc://zeromq.zap.01")
        self._monitor = router.get_monitor_socket(_EVENTS)
        self._lock = threading.Lock()
        self._peers: dict[int, Peer] = {}
        self._admitted_until: dict[int, float] = {}
        self._noticed: dict[str, float] = {}
        self.address: str | int = ""
        """The socket's path or port."""

    def claim(self, descriptor: int, worker: int) -> Peer | None:
        with self._lock:
            if peer := self._peers.get(descriptor):
                peer.worker = worker
            return peer

    def allow(self, peer: Peer, size: int) -> None:
        """Expect a reply of `size` bytes. Allowances do not add up, so none can be hoarded."""
        with self._lock:
            peer.ceiling = max(peer.ceiling, peer.connection.received() + size + SLACK)

    def cut(self, peer: Peer, punish: bool = False) -> None:
        with self._lock:
            self._cut(peer, punish)

    def run(self) -> None:
        poller = zmq.Poller()
        poller.register(self._zap, zmq.POLLIN)
        poller.register(self._monitor, zmq.POLLIN)
        try:
            while True:
                ready = dict(poller.poll(POLL_MILLISECONDS))
                # A connection is on record before it is admitted, because events come first.
                while ready and self._monitor.poll(0):
                    self._note(recv_monitor_message(self._monitor))
                    self._patrol()
                if self._zap in ready:
                    self._zap.send_multipart(self._verdict(self._zap.recv_multipart()))
                self._patrol()
        except zmq.ContextTerminated:
            pass
        finally:
            self._zap.close(linger=0)
            self._monitor.close(linger=0)
            for peer in self._peers.values():
                peer.connection.close()

    def _note(self, event: "zmq.utils.monitor._MonitorMessage") -> None:
        if event["event"] == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            self._refuse(
                "handshake",
                "a peer failed the handshake. If it is a worker, its --main-key is probably not "
                "this node's public key.",
            )
            return
        descriptor = int(event["value"])
        with self._lock:
            if gone := self._peers.pop(descriptor, None):
                gone.connection.close()
            if event["event"] == zmq.EVENT_ACCEPTED:
                with suppress(OSError):
                    connection = Connection(descriptor, self.address)
                    self._peers[descriptor] = Peer(connection, time.monotonic())
        if gone and gone.worker is not None:
            self._on_closed(gone)

    def _patrol(self) -> None:
        now = time.monotonic()
        with self._lock:
            live = [peer for peer in self._peers.values() if not peer.is_cut]
            unknown = [peer for peer in live if peer.worker is None]
            excess = len(unknown) - len(self._listener.credentials) - _SPARE_CONNECTIONS
            for rank, peer in enumerate(unknown):
                if rank < excess or now - peer.since > GREETING_SECONDS:
                    self._cut(peer, punish=False)
            for peer in live:
                if peer.connection.received() > peer.ceiling:
                    self._cut(peer, punish=True)

    def _cut(self, peer: Peer, punish: bool) -> None:
        peer.is_cut = True
        peer.overran |= punish
        peer.connection.cut()
        if punish and peer.worker is not None:
            spent = time.monotonic() + _ADMISSION_BURST * _ADMISSION_SECONDS
            self._admitted_until[peer.worker] = spent

    def _verdict(self, request: list[bytes]) -> list[bytes]:
        version, request_id, _, address, _, mechanism, *shown = request
        worker = self._listener.identify(mechanism, shown)
        if worker is None:
            text = "refused a peer with a wrong password."
            if mechanism == b"CURVE":
                text = (
                    f"refused {address.decode('ascii', 'replace')}: its key "
                    f"{z85.encode(shown[0]).decode()} is not listed. If it is a worker of yours, "
                    "put its .key file in the --authorized folder and start again."
                )
            self._refuse("stranger", text)
            return [version, request_id, b"400", b"not authorized", b"", b""]
        now = time.monotonic()
        with self._lock:
            until = max(now, self._admitted_until.get(worker, now)) + _ADMISSION_SECONDS
            if until > now + _ADMISSION_BURST * _ADMISSION_SECONDS:
                return [version, request_id, b"500", b"try later", b"", b""]
            self._admitted_until[worker] = until
        return [version, request_id, b"200", b"OK", str(worker).encode(), b""]

    def _refuse(self, kind: str, text: str) -> None:
        if (now := time.monotonic()) > self._noticed.get(kind, 0):
            self._noticed[kind] = now + _NOTICE_SECONDS
            self._on_refused(kind, text)
