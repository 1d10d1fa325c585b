"""How long to wait for each worker. A missed deadline costs a stand-in, never a conviction.

A worker is on time within 2.5 times the honest pace. Beyond that it draws on a credit of one
second, which refills at 5% of real time. So a hiccup is waited out, while all of a worker's
overtime together is at most one second and 5% of the run. After a miss, the worker is not waited
for, during a number of steps that doubles with each further miss.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from .pace import Pace, Timing, vouched

MARGIN = 2.5
SURGE = 4
"""A step may be this many times slower than the pace, if its first answers are."""
CREDIT_SECONDS = 1.0
REFILL = 0.05
MAX_BACKOFF_STEPS = 256
ERROR_STEPS = 20
"""A second error report within this many steps counts as a miss."""


@dataclass
class _Account:
    credit: float = CREDIT_SECONDS
    updated: float = 0.0
    backoff: int = 1
    shunned_until: int = 0
    last_error: int = -ERROR_STEPS
    too_slow: Timing | None = None
    """Its latest answer, if that took longer than it was allowed."""


class Deadlines:
    def __init__(self, ceiling: float) -> None:
        self.ceiling, self.pace = ceiling, Pace()
        self.sending = Pace()
        """Of the answers that were vectors, since a link may be much slower one way."""
        self.senders: set[int] = set()
        self._accounts: dict[int, _Account] = defaultdict(_Account)
        self.loads: Mapping[int, float] = {}
        self._current: Timing | None = None
        """What this step's first answers took."""
        self._steps = 0

    def begin_step(self, loads: Mapping[int, float], suspects: int, now: float) -> None:
        self.loads, self._current, self.pace.suspects = loads, None, suspects
        self.sending.suspects = suspects
        self._steps += 1
        for account in [self._accounts[worker] for worker in {*loads, *self._accounts}]:
            account.credit = min(CREDIT_SECONDS, account.credit + REFILL * (now - account.updated))
            account.updated = now
            slow = account.too_slow
            if slow and slow.seconds <= MARGIN * (self._usual(slow.units, slow.is_vector) or 0):
                # The others have slowed down too.
                account.too_slow, account.shunned_until, account.backoff = None, 0, 1

    def _usual(self, units: float, is_vector: bool) -> float | None:
        usual = self.pace.seconds(units, is_vector)
        if usual is not None and is_vector and self.sending.is_known:
            return max(usual, self.sending.seconds(units) or 0)
        return usual

    def answered(self, worker: int, timing: Timing, is_wanted: bool) -> None:
        account = self._accounts[worker]
        usual = self._usual(timing.units, timing.is_vector) or self.ceiling
        if is_wanted or timing.seconds <= MARGIN * usual + account.credit:
            account.too_slow = None
            account.backoff = 1 if account.credit == CREDIT_SECONDS else account.backoff
        else:
            account.too_slow = timing
            self._shun(account)
        if timing.units:
            self.pace.record(worker, timing)
            if timing.is_vector:
                self.sending.record(worker, timing)

    def lags(self, worker: int) -> bool:
        return self.pace.lags(worker) or (self.sending.is_known and self.sending.lags(worker))

    def failed(self, worker: int) -> None:
        account = self._accounts[worker]
        if self._steps - account.last_error < ERROR_STEPS:
            self.miss(worker)
        account.last_error = self._steps

    def observe(self, seconds: Mapping[int, float], awaited: list[int]) -> None:
        """Note this step's own pace, once half have answered or the rest may all be faulty."""
        done = [worker for worker in seconds if self.loads[worker]]
        waiting = sum(1 for worker in awaited if self.loads[worker])
        if done and not self._current and waiting <= max(len(done), self.pace.suspects):
            typical = vouched((Timing(seconds[w], self.loads[w]) for w in done), 0)
            assert typical
            self._current = Timing(max(seconds[worker] for worker in done), typical.units)

    def is_shunned(self, worker: int) -> bool:
        return self._steps < self._accounts[worker].shunned_until

    def is_resting(self, worker: int) -> bool:
        """It could not finish a step in time, so it is not sent one."""
        return self.is_shunned(worker) and self._accounts[worker].too_slow is not None

    def on_time(self, worker: int) -> float:
        """Seconds that the worker may take for free."""
        if (usual := self._usual(load := self.loads[worker], worker in self.senders)) is None:
            return self.ceiling
        current = self._current.scaled(load) if self._current else SURGE * usual
        return min(self.ceiling, MARGIN * min(max(current, usual), SURGE * usual))

    def limit(self, worker: int) -> float:
        return min(self.ceiling, self.on_time(worker) + self._accounts[worker].credit)

    def charge(self, worker: int, waited: float) -> None:
        account = self._accounts[worker]
        account.credit = max(0, account.credit - max(0, waited - self.on_time(worker)))

    def miss(self, worker: int) -> None:
        self._accounts[worker].credit = 0
        self.pace.forget(worker)
        self._shun(self._accounts[worker])

    def pardon(self, worker: int) -> None:
        self._accounts[worker] = _Account()

    def _shun(self, account: _Account) -> None:
        account.backoff = min(2 * account.backoff, MAX_BACKOFF_STEPS)
        account.shunned_until = self._steps + account.backoff
