"""How long an honest worker takes, in a measure that faulty workers cannot raise.

Each worker's latest answers say how long it will take in this step. Among any s_t + 1 workers one
is honest, so the (s_t + 1)-th slowest of those times is no slower than an honest one. The median
is taken where it is faster still. Late answers count.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

Clock = Callable[[], float]
"""Seconds, as the event loop counts them."""

_LAG = 1.5


class Timing(NamedTuple):
    seconds: float
    units: int
    computing: float
    """What the worker says it spent of those seconds. The rest is the link's."""
    is_vector: bool = False


def vouched(seconds: Iterable[float], suspects: int) -> float | None:
    slowest = sorted(seconds, reverse=True)
    return slowest[max(suspects, len(slowest) // 2)] if len(slowest) > suspects else None


@dataclass
class _Record:
    latest: Timing
    upload: float | None = None
    """The link's time in its latest answer that was a vector."""

    def expected(self, units: int, is_vector: bool) -> float:
        """Less work is not taken to be faster, since some of the time is the same for any."""
        latest, link = self.latest, self.latest.seconds - self.latest.computing
        if is_vector:
            # A vector has twice the bytes of the parameters that came.
            link = 3 * link if self.upload is None else max(link, self.upload)
        return link + latest.computing * max(1, units / latest.units)


class Pace:
    def __init__(self) -> None:
        self.suspects = 0
        self._loads: Mapping[int, int] = {}
        self._records: dict[int, _Record] = {}
        self._seconds = {False: 0.0, True: 0.0}
        """For a digest and for a vector. With too few records, the last that were known."""
        self._is_stale = False

    def begin_step(self, loads: Mapping[int, int], suspects: int) -> None:
        self._loads, self.suspects, self._is_stale = loads, suspects, True

    def guess(self, worker: int, probe: Timing) -> None:
        """Until its first answer."""
        if worker not in self._records:
            self.record(worker, probe)

    def record(self, worker: int, timing: Timing) -> None:
        if timing.units:
            record = self._records.setdefault(worker, _Record(timing))
            record.latest, self._is_stale = timing, True
            if timing.is_vector:
                record.upload = timing.seconds - timing.computing

    def forget(self, worker: int) -> None:
        self._records.pop(worker, None)

    @property
    def is_known(self) -> bool:
        return len(self._records.keys() & self._loads.keys()) > self.suspects

    def seconds(self, is_vector: bool) -> float:
        if self._is_stale:
            busy = [(one, load) for w, one in self._records.items() if (load := self._loads.get(w))]
            for kind, last in self._seconds.items():
                expected = (record.expected(load, kind) for record, load in busy)
                self._seconds[kind] = vouched(expected, self.suspects) or last
            self._is_stale = False
        return self._seconds[is_vector]

    def lags(self, worker: int) -> bool:
        """Whether its vector would come well behind the pace."""
        record, load = self._records.get(worker), self._loads.get(worker, 0)
        return bool(record and record.expected(load, True) > _LAG * self.seconds(True))
