"""How long to wait for each worker. A missed deadline costs a stand-in, never a conviction.

A worker is on time within 2.5 times the median of the others. Beyond that it draws on a credit of
one second, which refills at 5% of real time. So a hiccup is waited out, while all of a worker's
overtime together is at most one second and 5% of the run. After a miss, the worker is still asked
but not waited for, during a number of steps that doubles with each further miss.
"""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass

MARGIN = 2.5
CREDIT_SECONDS = 1.0
REFILL = 0.05
MAX_BACKOFF_STEPS = 256


@dataclass
class _Account:
    credit: float = CREDIT_SECONDS
    updated: float = 0.0
    backoff: int = 1
    shunned_until: int = 0


class Deadlines:
    def __init__(self, workers: int, ceiling: float) -> None:
        self._ceiling = ceiling
        self._accounts = [_Account() for _ in range(workers)]
        self._loads: Mapping[int, int] = {}
        self._usual: tuple[float, float] | None = None
        """The median seconds and units of a worker, in the latest step that has shown them."""
        self._is_current = False
        self._steps = 0

    def begin_step(self, loads: Mapping[int, int], now: float) -> None:
        self._loads, self._is_current = loads, False
        self._steps += 1
        for account in self._accounts:
            account.credit = min(CREDIT_SECONDS, account.credit + REFILL * (now - account.updated))
            account.updated = now
            if account.credit == CREDIT_SECONDS:
                account.backoff = 1

    def observe(self, seconds: Mapping[int, float], awaited: list[int]) -> None:
        """Learn this step's pace, once half of the workers that have work have answered."""
        done = [worker for worker in seconds if self._loads[worker]]
        if done and len(done) >= sum(1 for worker in awaited if self._loads[worker]):
            if not self._is_current:
                load = statistics.median(self._loads[worker] for worker in done)
                self._usual = max(seconds[worker] for worker in done), load
            self._is_current = True

    def is_shunned(self, worker: int) -> bool:
        return self._steps < self._accounts[worker].shunned_until

    def on_time(self, worker: int) -> float:
        """Seconds that the worker may take for free."""
        if self._usual is None:
            return self._ceiling
        seconds, load = self._usual
        # Until this step shows its own pace, allow for one that is much slower than the last.
        margin = MARGIN if self._is_current else 4 * MARGIN
        return min(self._ceiling, margin * seconds * max(1, self._loads[worker] / load))

    def limit(self, worker: int) -> float:
        return min(self._ceiling, self.on_time(worker) + self._accounts[worker].credit)

    def charge(self, worker: int, waited: float) -> None:
        account = self._accounts[worker]
        account.credit = max(0, account.credit - max(0, waited - self.on_time(worker)))

    def miss(self, worker: int) -> None:
        account = self._accounts[worker]
        account.credit = 0
        account.backoff = min(2 * account.backoff, MAX_BACKOFF_STEPS)
        account.shunned_until = self._steps + account.backoff
