"""How long an honest worker takes, in a measure that faulty workers cannot raise.

Each worker's latest answer says how long it will take in this step. Among any s_t + 1 workers one
is honest, so the (s_t + 1)-th slowest of those times is no slower than an honest one. The median
is taken where it is faster still. Late answers count.

An answer without stripes says nothing of an upload's time. So for a worker that may have to send
stripes, its last upload counts too.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple


class Timing(NamedTuple):
    seconds: float
    units: int
    computing: float
    """What the worker says it spent of those seconds. The rest is the link's."""
    upload: int = 0
    """The coordinates that it was asked to send."""

    def link_for(self, upload: int) -> float:
        """Less is not taken to be faster, since some of the time is the same for any."""
        return (self.seconds - self.computing) * max(1, upload / self.upload if self.upload else 1)

    def computing_for(self, units: int) -> float:
        return self.computing * max(1, units / self.units)


def vouched(seconds: Iterable[float], suspects: int) -> float | None:
    slowest = sorted(seconds, reverse=True)
    return slowest[max(suspects, len(slowest) // 2)] if len(slowest) > suspects else None


class Pace:
    def __init__(self) -> None:
        self.suspects = 0
        self._loads: Mapping[int, int] = {}
        self._latest: dict[int, Timing] = {}
        self._uploads: dict[int, Timing] = {}
        self._spared: Collection[int] = ()
        self._known: dict[int, float] = {}
        self._last = 0.0
        """The pace from when there last were enough answers to tell."""

    def begin_step(self, loads: Mapping[int, int], suspects: int, spared: Collection[int]) -> None:
        """The `spared` send no stripes, and would not be the next to."""
        self._loads, self.suspects, self._spared, self._known = loads, suspects, spared, {}

    def guess(self, worker: int, probe: Timing) -> None:
        """Until its first answer."""
        if worker not in self._latest:
            self.record(worker, probe)

    def record(self, worker: int, timing: Timing) -> None:
        if timing.units:
            self._latest[worker], self._known = timing, {}
            if timing.upload:
                self._uploads[worker] = timing

    def forget(self, worker: int) -> None:
        self._latest.pop(worker, None)
        self._uploads.pop(worker, None)

    @property
    def is_known(self) -> bool:
        return len(self._latest.keys() & self._loads.keys()) > self.suspects

    def seconds(self, upload: int = 0) -> float:
        """For an answer with so many coordinates."""
        if upload not in self._known:
            expected = (self._expected(w, upload) for w in self._latest if self._loads.get(w))
            self._known[upload] = self._last = vouched(expected, self.suspects) or self._last
        return self._known[upload]

    def _expected(self, worker: int, upload: int) -> float:
        latest = self._latest[worker]
        uploaded = latest if worker in self._spared else self._uploads.get(worker, latest)
        link = max(latest.link_for(upload), uploaded.link_for(upload))
        return link + latest.computing_for(self._loads[worker])
