"""The main node's links to its workers, whatever carries them: one request at a time on each."""

import asyncio
from abc import ABC, abstractmethod
from collections import Counter
from typing import Protocol

from . import messages
from .messages import MOST_REPORTS, Enrol, Frame, Message, Ping, Stop, WireError, WorkProgress

UNASKED_LIMIT = 16
"""Messages that a worker may send between two answers before it is cut off."""


class LinkEvents(Protocol):
    def on_hello(self, link: "Link") -> None: ...
    def on_enrol(self, invitation: str, request: Enrol) -> Message | None: ...
    def on_lost(self, link: "Link", reason: str) -> None: ...
    def on_garbage(self, link: "Link", detail: str) -> None: ...
    def on_notice(self, kind: str, worker: int | None, text: str) -> None: ...


class Link(ABC):
    """One authenticated connection of one worker. A subclass carries the frames."""

    def __init__(self, worker: int) -> None:
        self.worker, self.progress = worker, WorkProgress(0, 0.0)
        self._awaited: tuple[int, asyncio.Future[Message]] | None = None
        self._pinged = False
        self.can_map = False
        """As its `Holdings` say."""
        self.reply_size = 0
        """The bytes of its latest reply."""
        self.traffic: Counter[str] = Counter()
        """The bytes of requests that went `out`, and of all that came `in`."""
        self._unasked = self._reports = self._received = 0
        self._decoder = messages.Decoder()
        self._decoder.longest = 0

    @abstractmethod
    def send(self, frame: Frame) -> None: ...

    @abstractmethod
    def allow(self, reply_size: int) -> None:
        """The worker may send so many bytes in answer to the next request."""

    @abstractmethod
    def cut(self, reason: str) -> None: ...

    async def request(self, id: int, *frames: Frame, reply_size: int = 0) -> Message:
        """Nothing more is sent until the reply, so a peer that never reads costs one request."""
        self._awaited, self._pinged = (id, asyncio.get_running_loop().create_future()), False
        self._reports = 0
        self._decoder.longest = max(self._decoder.longest, reply_size)
        self.allow(reply_size)
        for frame in frames:
            self.send(frame)
            self.traffic["out"] += len(frame)
        try:
            return await self._awaited[1]
        finally:
            self._awaited = None

    def ping(self) -> None:
        """Free the link of a request that the worker has chosen not to answer."""
        if self._awaited and not self._pinged:
            self._pinged = True
            self.send(messages.encode(Ping(self._awaited[0])))

    def stop(self, text: str, refused: bool = False, is_final: bool = True) -> None:
        self.send(messages.encode(Stop(0, text, refused, is_final)))

    def receive(self, frame: Frame, events: LinkEvents, more: bool = False) -> None:
        """Any bytes at all. `more` says that other frames of the same message followed."""
        message = None
        self.traffic["in"] += len(frame)
        self._received += len(frame)
        try:
            if more:
                raise WireError("sent a message of several frames")
            if not (decoded := self._decoder.feed(frame)):
                return
            if not isinstance(decoded, messages.FROM_WORKERS):
                raise WireError("sent a message that only a main node sends")
            message = decoded
        except WireError as error:
            events.on_garbage(self, str(error))
        size, self._received = self._received, 0
        self._deliver(message, size)

    def _deliver(self, message: Message | None, size: int) -> None:
        awaited = self._awaited
        if isinstance(message, WorkProgress):
            self._reports += 1
            if awaited and self._reports <= MOST_REPORTS and 0 <= message.fraction <= 1:
                self.progress = message
                return
        elif message and awaited and awaited[0] == message.id and not awaited[1].done():
            self._unasked, self.reply_size = 0, size
            awaited[1].set_result(message)
            return
        self._unasked += 1
        if self._unasked > UNASKED_LIMIT:
            self.cut("it sent a flood of messages")


class Links(Protocol):
    """Where workers connect: a `Router`, or anything else that reports `LinkEvents`."""

    endpoint: str
    bytes_in: int
    bytes_out: int

    async def aclose(self, patience: float) -> None:
        """What has been sent gets so many seconds to arrive."""
