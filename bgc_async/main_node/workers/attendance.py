"""Whom a step waits for, and who sends its stripes, given who has been prompt lately."""

from collections import Counter
from collections.abc import Callable, Iterable

from ...host.clock import Clock
from .deadlines import MAX_BACKOFF_STEPS, Deadlines
from .membership import Membership

ROLL_CALL_STEPS = 4
"""A straggler that is not needed is still waited for this often, so that a slow liar is named."""


class Attendance:
    def __init__(self, members: Membership, deadlines: Deadlines, clock: Clock) -> None:
        self._members, self._deadlines, self._clock = members, deadlines, clock
        self.unheard: Counter[int] = Counter()
        """The steps since each worker's response was last used."""
        self._relief: Counter[int] = Counter()
        """For how many more responses at full credit each is spared its stripes."""
        self._latest_relief: Counter[int] = Counter()

    def is_expected(self, worker: int) -> bool:
        return self._members.is_ready(worker) and not self._deadlines.is_shunned(worker)

    def is_present(self, worker: int) -> bool:
        """Also false for one that never answers, but that redundancy has made unnecessary."""
        return self.is_expected(worker) and self.unheard[worker] <= ROLL_CALL_STEPS

    def is_due_a_call(self, worker: int) -> bool:
        answers_late = self._members.connections[worker].answers_late
        return answers_late and self.unheard[worker] % ROLL_CALL_STEPS == 0

    def is_prompt(self, worker: int) -> bool:
        return self.is_expected(worker) and not self._relief[worker]

    def spared(self, workers: Iterable[int], senders: Iterable[int]) -> set[int]:
        """Those that are not prompt, unless so few are that one of them is a sender."""
        tardy = {worker for worker in workers if not self.is_prompt(worker)}
        return tardy if tardy.isdisjoint(senders) else set()

    def heard(self, worker: int) -> None:
        self.unheard[worker] = 0
        if self._relief[worker] and self._deadlines.share_left(worker) == 1:
            self._relief[worker] -= 1

    def relieve(self, worker: int) -> None:
        """Its stripes held up a step. Each try costs time, so the relief doubles."""
        length = min(max(2, 2 * self._latest_relief[worker]), MAX_BACKOFF_STEPS)
        self._relief[worker] = self._latest_relief[worker] = length

    async def catch_up(self, end_requests: Callable[[], None], ceiling: float) -> None:
        """If nobody keeps the pace, and an honest worker is late, wait for the late answers.

        Each step waits as long again as they are overdue, and none beyond `ceiling`.
        """
        pace, now = self._deadlines.pace, self._clock()
        connections = self._members.connections
        late = [one for one in connections.values() if one.is_overdue and now - one.asked < ceiling]
        if len(late) <= pace.suspects or pace.is_known or any(map(self.is_expected, connections)):
            return
        end_requests()
        asked = min(connection.asked for connection in late)
        until = asked + min(2 * (now - asked), ceiling)
        while (left := until - self._clock()) > 0 and not pace.is_known:
            if not any(one.is_overdue and one is connections.get(one.link.worker) for one in late):
                break
            await self._members.changed(left)
