"""How long an honest worker takes, in a measure that faulty workers cannot raise.

Among any s_t + 1 workers one is honest, so the (s_t + 1)-th slowest of their latest answers is no
slower than an honest one. The median is taken where it is faster still. Late answers count.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

Clock = Callable[[], float]
"""Seconds, as the event loop counts them."""

_LAG = 1.5


class Timing(NamedTuple):
    seconds: float
    units: float
    computing: float = math.inf
    """What the worker says it spent of those seconds. The rest is the link's."""
    is_vector: bool = False

    def scaled(self, units: float, is_vector: bool = False) -> float:
        """Less work is not taken to be faster, since much of the time may be the link's."""
        # A vector has twice the bytes of the parameters that came.
        upload = 2 * max(0, self.seconds - self.computing) * (is_vector > self.is_vector)
        return self.seconds * max(1, units / self.units) + upload


def vouched(timings: Iterable[Timing], suspects: int) -> Timing | None:
    slowest = sorted(timings, key=lambda timing: timing.seconds / timing.units, reverse=True)
    return slowest[max(suspects, len(slowest) // 2)] if len(slowest) > suspects else None


class Pace:
    def __init__(self) -> None:
        self.suspects = 0
        self.own: Timing | None = None
        """Of the main node's latest stand-ins."""
        self.probes: dict[int, Timing] = {}
        self._latest: dict[int, Timing] = {}
        self._vouched: Timing | None = None
        self._is_stale = False

    def record(self, worker: int, timing: Timing) -> None:
        self._latest[worker], self._is_stale = timing, True

    def forget(self, worker: int) -> None:
        self._latest.pop(worker, None)

    def lags(self, worker: int) -> bool:
        """Whether its latest answer was well behind the pace."""
        latest = self._latest.get(worker)
        usual = latest and self.seconds(latest.units, latest.is_vector)
        return bool(latest and usual and latest.seconds > _LAG * usual)

    @property
    def is_known(self) -> bool:
        return len(self._latest) > self.suspects

    def seconds(self, units: float, is_vector: bool = False) -> float | None:
        """With too few answers, the last known pace or the main node's own, whichever is slower."""
        if self._is_stale:
            self._vouched = vouched(self._latest.values(), self.suspects) or self._vouched
            self._is_stale = False
        known = [t for t in (self._vouched, None if self.is_known else self.own) if t]
        if known:
            return max(timing.scaled(units, is_vector) for timing in known)
        # In the first step, a probe is a high guess, and any answer may only lower it.
        guesses = [vouched(self.probes.values(), self.suspects), *self._latest.values()]
        return min((timing.scaled(units, is_vector) for timing in guesses if timing), default=None)
