"""How slow each worker is beside the others, for the balanced assignment.

Times are the workers' own word, so a liar may fake its speed. That costs time only: slowness counts
against a reference that faulty workers cannot raise, and within fixed bounds.
"""

import asyncio
import statistics
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence

from ...host.clock import Clock
from .pace import vouched

Timer = Callable[[int], Awaitable[float | None]]
"""Asks a worker how long its probe takes."""

SLOWEST, FASTEST = 8.0, 1 / 16
_ALIKE = 1.3
_KEPT = 20
_IN_TURN_SECONDS = 1.0


class Speeds:
    def __init__(self) -> None:
        self.slowness: dict[int, float] = {}
        """What the assignment was made for. A worker that was not measured counts as 1."""
        self._noted: dict[int, deque[tuple[int, float]]] = defaultdict(lambda: deque(maxlen=_KEPT))

    def note(self, worker: int, step: int, seconds_a_unit: float) -> None:
        self._noted[worker].append((step, max(seconds_a_unit, 1e-12)))

    def seconds_a_unit(self, worker: int) -> float | None:
        """By its own word."""
        noted = self._noted.get(worker)
        return statistics.median(seconds for _, seconds in noted) if noted else None

    def lately(self, since: int, suspects: int) -> tuple[dict[int, float], float]:
        """Each worker's slowness from step `since` on, and the seconds a unit that 1 stands for.

        Nothing changes unless four in five of some worker's times lie well to one side of its own.
        """
        recent = {w: sorted(t for at, t in kept if at >= since) for w, kept in self._noted.items()}
        recent = {worker: times for worker, times in recent.items() if len(times) > 1}
        medians = {worker: statistics.median(times) for worker, times in recent.items()}
        unit = _reference({w: m / self.slowness.get(w, 1) for w, m in medians.items()}, suspects)
        found, has_changed = dict(self.slowness), False
        for worker, times in recent.items() if unit else ():
            low, high = times[len(times) // 5], times[-1 - len(times) // 5]
            has_changed |= not low / _ALIKE <= unit * found.get(worker, 1) <= high * _ALIKE
            found[worker] = medians[worker] / unit
        if not has_changed:
            return self.slowness, unit
        scale = _reference({worker: found.get(worker, 1) for worker in recent}, suspects) or 1
        return _rounded({worker: slow / scale for worker, slow in found.items()}), unit * scale


def _reference(seconds: Mapping[int, float], suspects: int) -> float:
    """0 if they may all be faulty."""
    return vouched(seconds.values(), suspects) or 0.0


def _rounded(slowness: Mapping[int, float]) -> dict[int, float]:
    """Workers that differ by no more than timings do get one figure."""
    groups: list[list[int]] = []
    for worker in sorted(slowness, key=slowness.__getitem__):
        if groups and slowness[worker] <= _ALIKE * slowness[groups[-1][0]]:
            groups[-1].append(worker)
        else:
            groups.append([worker])
    middles = (statistics.median(slowness[worker] for worker in group) for group in groups)
    return {
        worker: round(min(max(middle, FASTEST), SLOWEST), 3)
        for group, middle in zip(groups, middles, strict=True)
        for worker in group
    }


async def measure(
    time: Timer, clock: Clock, workers: Sequence[int], suspects: int, timeout: float
) -> dict[int, float]:
    """All at once. Workers may share cores, so if that shows a difference, again one at a time."""
    seconds = await _together(time, clock, workers, suspects, timeout)
    if not (unit := _reference(seconds, suspects)):
        return {}
    is_unlike = len(set(_rounded({w: one / unit for w, one in seconds.items()}).values())) > 1
    if is_unlike and unit * len(seconds) < _IN_TURN_SECONDS:
        for worker in [worker for worker, one in seconds.items() if one < timeout]:
            again = await _together(time, clock, [worker], 0, min(timeout, 1 + 3 * SLOWEST * unit))
            seconds[worker] = min([seconds[worker], *again.values()])
    unit = _reference(seconds, suspects)
    return _rounded({worker: one / unit for worker, one in seconds.items()})


async def _together(
    time: Timer, clock: Clock, workers: Collection[int], suspects: int, timeout: float
) -> dict[int, float]:
    """One that does not answer in time counts as `timeout`."""
    started, tasks = clock(), {w: asyncio.ensure_future(time(w)) for w in workers}
    pending, deadline = set(tasks.values()), started + timeout
    try:
        while pending and (left := deadline - clock()) > 0:
            _, pending = await asyncio.wait(pending, timeout=left, return_when="FIRST_COMPLETED")
            if sum(bool(task.result()) for task in tasks.values() if task.done()) > suspects:
                deadline = min(deadline, started + 1 + 2 * SLOWEST * (clock() - started))
    finally:
        for task in pending:
            task.cancel()
        await asyncio.gather(*pending, return_exceptions=True)
    found = {w: timeout if task in pending else task.result() for w, task in tasks.items()}
    return {worker: seconds for worker, seconds in found.items() if seconds}
