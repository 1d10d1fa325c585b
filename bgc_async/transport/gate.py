"""Admission and byte allowances, in a thread of their own so that a busy loop cannot delay them.

MAXMSGSIZE bounds a frame but not a message, and libzmq keeps an unfinished message in memory
whatever its size. So each connection may send only what it was asked for, and is cut beyond that.
ZAP is answered here, not by zmq.auth, which logs passwords and has no rate limit.

The other limits on a peer: a message has at most 8·d bytes + 8 KiB, where a module's d is the most
that it could become. A header has 8 KiB, 256 items a list and 32 a map. 16 unasked messages may
come between two answers. One request and a ping may wait for a peer that never reads. Of one kind
of incident of one worker, the log gets the first 4, and then the 8th, the 16th, and so on.

A peer's identity is the ZAP user id on each frame: its CURVE key, or on ipc a random password that
it was given on standard input. Routing ids mean nothing. A connection may send the reply that it
owes, and 32 KiB. On ipc, an allowance that is spent on empty frames takes 32 times its size in
memory.
"""

import threading
import time
from collections import Counter, deque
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
_PATROL_SECONDS = 0.01
_SPARE_CONNECTIONS = 64
_ADMISSION_BURST, _ADMISSION_SECONDS = 8, 2.0
_EVENTS = zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_NOTICE_SECONDS = 1.0
_HOLD_SECONDS, _MOST_HELD = 1.0, 32
"""A wrong key waits so long for its refusal. With so many waiting, an address may guess no more."""
GUEST = "guest "
"""Opens the user id of a connection under an invitation, whose public half follows."""
_TRY_LATER = b"500", b"try later", b"", b""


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
        self._zap = router.context.socket(zmq.ROUTER)
        self._zap.bind("inproc://zeromq.zap.01")
        self._monitor = router.get_monitor_socket(_EVENTS)
        self._lock = threading.Lock()
        self._peers: dict[int, Peer] = {}
        self._admitted_until: dict[str, float] = {}
        self._held: deque[tuple[float, bytes, list[bytes]]] = deque()
        """Refusals, each with when it is due and the address that it is for."""
        self._guesses: Counter[bytes] = Counter()
        self._noticed: dict[str, float] = {}
        self._patrol_due = 0.0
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
                    self._judge(self._zap.recv_multipart())
                self._send_refusals()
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
        """By the clock: it looks at every connection, and a stranger can make any number."""
        if (now := time.monotonic()) < self._patrol_due:
            return
        self._patrol_due = now + _PATROL_SECONDS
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
            self._admitted_until[str(peer.worker)] = spent

    def _judge(self, request: list[bytes]) -> None:
        """A worker's own key is never held up by guesses, even from its own address."""
        envelope, (_, address, _, mechanism, *shown) = request[:4], request[4:]
        if (worker := self._listener.identify(mechanism, shown)) is not None:
            self._zap.send_multipart([*envelope, *self._admit(str(worker))])
        elif self._guesses[address] >= _MOST_HELD:
            self._zap.send_multipart([*envelope, *_TRY_LATER])
        elif invitation := self._listener.guest(mechanism, shown):
            self._zap.send_multipart([*envelope, *self._admit(GUEST + invitation)])
        else:
            refusal = [*envelope, b"400", b"not authorized", b"", b""]
            self._held.append((time.monotonic() + _HOLD_SECONDS, address, refusal))
            self._guesses[address] += 1
            text = "refused a peer with a wrong password."
            if mechanism == b"CURVE":
                text = (
                    f"refused {address.decode('ascii', 'replace')}: its key "
                    f"{z85.encode(shown[0]).decode()} is not listed. If it is a worker of yours, "
                    "give it a line from `bgc invite`."
                )
            self._refuse("stranger", text)

    def _admit(self, user: str) -> tuple[bytes, ...]:
        now = time.monotonic()
        with self._lock:
            until = max(now, self._admitted_until.get(user, now)) + _ADMISSION_SECONDS
            if until > now + _ADMISSION_BURST * _ADMISSION_SECONDS:
                return _TRY_LATER
            self._admitted_until[user] = until
        return b"200", b"OK", user.encode(), b""

    def _send_refusals(self) -> None:
        while self._held and self._held[0][0] <= time.monotonic():
            _, address, refusal = self._held.popleft()
            self._guesses -= Counter([address])
            self._zap.send_multipart(refusal)

    def _refuse(self, kind: str, text: str) -> None:
        if (now := time.monotonic()) > self._noticed.get(kind, 0):
            self._noticed[kind] = now + _NOTICE_SECONDS
            self._on_refused(kind, text)
