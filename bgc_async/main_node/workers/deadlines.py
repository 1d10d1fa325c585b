"""How long to wait for workers, and at whose expense. Lateness never convicts.

1. A wait is free for as long as the step would take without those who are awaited: the pace, or
   the time that the main node needs to stand in for them, whichever is longer.
2. Every later second is charged to each who is still awaited. If one leaves without an answer, in
   whatever way, the time that it takes to make up for that is charged to it too.
3. Charges come out of a worker's credit. One that has none left is not waited for.
4. A quarter of each step's free time is shared out to refill credits.

So a hiccup is waited out, and beyond their credit all faulty workers together add at most a
quarter to what the steps would take without them.

Where local workers are at least as many as the cores, their free waits are twice as long. Those who
fail together, more than s_t of them, are not charged for the making up. A worker without credit is
shunned for 2, 4, ... steps, and if it answered too slowly it is not sent those steps either.

A full credit is a second or more. A worker with a slow uplink is spared its stripes for a while. If
all links slow down at once, the main node waits up to its patience, and takes the new pace. A
closed connection is noticed at once, and a dead TCP link closes within about 15 s.
"""

import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass

from ...host.clock import Clock
from .pace import Pace, Timing

CREDIT_SECONDS, CREDIT_WAITS = 1.0, 1.5
"""A full credit is this many seconds, or this many free waits if that is more."""
REFILL = 1 / 4
SURGE = 10
"""A wait stays free up to this many times as long, while most workers are still at it."""
MAX_BACKOFF_STEPS = 256
_NO_TIME = 1e-4


@dataclass
class _Account:
    credit: float = 1.0
    """As a share of a full one. Making up for a worker can take it below zero."""
    backoff: int = 1
    """The steps for which it was last shunned. They double, since each try costs time."""
    shunned_until: int = 0
    too_slow: Timing | None = None
    """Its latest answer, if that took longer than it could have been waited for."""


class Deadlines:
    def __init__(self, ceiling: float = math.inf, crowding: float = 1.0) -> None:
        """Where workers queue for the main node's own cores, all take `crowding` times as long."""
        self.ceiling, self.crowding, self.pace = ceiling, crowding, Pace()
        self.own = 0.0
        """The main node's seconds for a unit, which no worker can bend."""
        self.full_credit = CREDIT_SECONDS
        self._accounts: dict[int, _Account] = defaultdict(_Account)
        self._steps, self._charged = 0, 0.0

    def begin_step(
        self, loads: Mapping[int, int], suspects: int, spared: Collection[int] = ()
    ) -> None:
        self.pace.begin_step(loads, suspects, spared)
        self._steps, self._charged = self._steps + 1, 0.0
        for account in self._accounts.values():
            slow = account.too_slow
            if slow and slow.seconds <= (1 + REFILL) * self.free(slow.units, slow.upload):
                # The others have slowed down too.
                account.too_slow, account.shunned_until, account.backoff = None, 0, 1

    def end_step(self, seconds: float) -> None:
        debtors = [account for account in self._accounts.values() if account.credit < 1]
        # However many are owed, those that may be faulty get no more than the whole.
        shares = max(1, min(len(debtors), self.pace.suspects))
        for account in debtors:
            refill = REFILL * max(0, seconds - self._charged) / shares
            account.credit = min(1, account.credit + refill / self.full_credit)

    def free(self, units: int, upload: int = 0) -> float:
        """Seconds to wait before so many units are better computed at the main node."""
        return self.crowding * max(self.pace.seconds(upload), self.own * units)

    def credit(self, worker: int) -> float:
        return self._accounts[worker].credit * self.full_credit

    def share_left(self, worker: int) -> float:
        """Of a full credit."""
        return self._accounts[worker].credit

    def charge(self, workers: Collection[int], seconds: float) -> None:
        self._charged += seconds
        for worker in workers:
            self._accounts[worker].credit -= seconds / self.full_credit

    def answered(self, worker: int, timing: Timing, is_wanted: bool) -> None:
        account, free = self._accounts[worker], self.free(timing.units, timing.upload)
        if is_wanted or timing.seconds <= free + max(REFILL * free, self.credit(worker)):
            account.too_slow = None
            account.backoff = 1 if account.credit == 1 else account.backoff
        else:
            account.too_slow = timing
            self.shun(worker)
        self.pace.record(worker, timing)

    def shun(self, worker: int) -> None:
        if self._steps >= (account := self._accounts[worker]).shunned_until:
            account.backoff = min(2 * account.backoff, MAX_BACKOFF_STEPS)
            account.shunned_until = self._steps + account.backoff

    def pardon(self, worker: int) -> None:
        """Its debts stand."""
        self._accounts[worker] = _Account(self._accounts[worker].credit)

    def is_shunned(self, worker: int) -> bool:
        account = self._accounts[worker]
        return self._steps < account.shunned_until or account.credit < -_NO_TIME

    def is_resting(self, worker: int) -> bool:
        """It could not finish a step in time, so it is not sent one."""
        account = self._accounts[worker]
        return self._steps < account.shunned_until and account.too_slow is not None


class Wait:
    """One wait for some workers, by the first three rules."""

    def __init__(
        self,
        deadlines: Deadlines,
        changed: Callable[[float], Awaitable[None]],
        clock: Clock,
        started: float,
    ) -> None:
        self._deadlines, self._changed, self._clock = deadlines, changed, clock
        self._started, self._vouched = started, 0.0

    @property
    def elapsed(self) -> float:
        return self._clock() - self._started

    async def hold(
        self,
        awaited: Collection[int],
        done: int,
        free: float,
        surge: float,
        longest: Callable[[int, float], float] = lambda worker, free: math.inf,
    ) -> list[int]:
        """Until something changes. Returns those whose time is up.

        While more are awaited than are `done`, or can be faulty, the wait is free up to `surge`.
        `longest` may end a worker's time sooner than its credit does.
        """
        deadlines, elapsed = self._deadlines, self.elapsed
        surge = min(surge, deadlines.ceiling)
        if len(awaited) > max(done, deadlines.pace.suspects) and elapsed < surge - _NO_TIME:
            await self._changed(surge - elapsed)
            self._vouched = self.elapsed if self.elapsed < surge - _NO_TIME else 0.0
            return []
        free = min(max(free, deadlines.crowding * self._vouched), deadlines.ceiling)
        deadlines.full_credit = max(CREDIT_SECONDS, CREDIT_WAITS * free)
        if elapsed < free - _NO_TIME:
            await self._changed(free - elapsed)
            return []
        left = {
            worker: min(deadlines.credit(worker), end - elapsed)
            for worker in awaited
            for end in [min(longest(worker, free), deadlines.ceiling)]
        }
        if (seconds := min(left.values())) > _NO_TIME:
            await self._changed(seconds)
            # A pause of the main node's own is nobody's fault.
            deadlines.charge(awaited, min(seconds, self.elapsed - elapsed))
        return [worker for worker in awaited if left[worker] <= _NO_TIME]
