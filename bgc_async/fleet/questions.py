"""What the pool keeps of each open question and each connection."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from time import monotonic

from ..coding.code import Code
from ..digests import DIGEST_BYTES, full_digest
from ..protocol.witnesses import Sent
from ..protocol.workers import Malformed, Query
from ..transport.messages import Answer, Digest, Message
from ..transport.router import Link
from .pace import Timing
from .setup import WorkerSetup


@dataclass(eq=False)
class Question:
    kind: type[Message]
    query: Query
    id: int
    frame: bytes
    reply_size: int
    asked: Collection[int]
    inputs: Callable[[int], list[bytes]] = lambda worker: []
    """The frames that a worker needs first."""
    started: float = field(default_factory=monotonic)
    replies: dict[int, Sent | Malformed] = field(default_factory=dict)
    seconds: dict[int, float] = field(default_factory=dict)
    timings: dict[int, Timing] = field(default_factory=dict)
    given_up: set[int] = field(default_factory=set)


@dataclass(eq=False)
class WorkerConnection:
    """A worker's current connection."""

    link: Link
    task: asyncio.Task[None] = field(init=False)
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    setup: WorkerSetup | None = None
    code: Code | None = None
    """The assignment whose samples it has."""
    sent: set[int] = field(default_factory=set)
    asked: float = 0.0
    """When its latest question was sent."""
    so_far: Timing | None = None
    """Its load in that question, and what it took before a fetch. None for a symbol."""
    units: int = 0
    """That it computes for that question."""
    is_overdue: bool = False
    answers_late: bool = False
    """Whether its last request, though no longer wanted, got a real answer."""


def timing_of(so_far: Timing, seconds: float, reply: Answer | Digest) -> Timing:
    # Whatever it claims, it computed for no longer than it was waited for. NaN counts as that.
    computing = reply.seconds if 0 <= reply.seconds <= seconds else seconds
    is_vector = isinstance(reply, Answer)
    return Timing(so_far.seconds + seconds, so_far.units, so_far.computing + computing, is_vector)


def as_sent(reply: Answer | Digest) -> Sent | Malformed:
    if isinstance(reply, Answer):
        return Sent(full_digest([reply.values]), reply.values)
    if len(reply.digest) != DIGEST_BYTES:
        return Malformed(f"sent a digest of {len(reply.digest)} bytes")
    return Sent(reply.digest)
