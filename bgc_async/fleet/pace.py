"""How long an honest worker takes, in a measure that faulty workers cannot raise.

Each worker's latest answer says how long it will take in this step. Among any s_t + 1 workers one
is honest, so the (s_t + 1)-th slowest of those times is no slower than an honest one. The median
is taken where it is faster still. Late answers count.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

Clock = Callable[[], float]
"""Seconds, as the event loop counts them."""


class Timing(NamedTuple):
    seconds: float
    units: int
    computing: float
    """What the worker says it spent of those seconds. The rest is the link's."""

    def scaled(self, units: int, uploads: float) -> float:
        """Less work is not taken to be faster, since some of the time is the same for any."""
        link = self.seconds - self.computing
        return link * max(1, uploads) + self.computing * max(1, units / self.units)


def vouched(seconds: Iterable[float], suspects: int) -> float | None:
    slowest = sorted(seconds, reverse=True)
    return slowest[max(suspects, len(slowest) // 2)] if len(slowest) > suspects else None


class Pace:
    def __init__(self) -> None:
        self.suspects = 0
        self._loads: Mapping[int, int] = {}
        self._latest: dict[int, Timing] = {}
        self._known: dict[float, float] = {}
        self._last = 0.0
        """The usual pace, from when there last were enough answers to tell."""

    def begin_step(self, loads: Mapping[int, int], suspects: int) -> None:
        self._loads, self.suspects, self._known = loads, suspects, {}

    def guess(self, worker: int, probe: Timing) -> None:
        """Until its first answer."""
        if worker not in self._latest:
            self.record(worker, probe)

    def record(self, worker: int, timing: Timing) -> None:
        if timing.units:
            self._latest[worker], self._known = timing, {}

    def forget(self, worker: int) -> None:
        self._latest.pop(worker, None)

    @property
    def is_known(self) -> bool:
        return len(self._latest.keys() & self._loads.keys()) > self.suspects

    def seconds(self, uploads: float = 1) -> float:
        """For an answer that has so many times the usual stripes."""
        if uploads not in self._known:
            busy = [(one, load) for w, one in self._latest.items() if (load := self._loads.get(w))]
            expected = (timing.scaled(load, uploads) for timing, load in busy)
            self._known[uploads] = vouched(expected, self.suspects) or self._last
            self._last = self._known.get(1, self._last)
        return self._known[uploads]
