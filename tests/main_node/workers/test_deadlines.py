"""The accounts of waiting. `test_waiting.py` has whole runs on a virtual clock."""

import pytest

from bgc_async.main_node.workers.deadlines import Deadlines
from bgc_async.main_node.workers.pace import Timing

pytestmark = pytest.mark.stalls


def after(seconds, suspects, own=0.0, loads=None):
    """Each worker has answered for one unit, in so many seconds."""
    deadlines = Deadlines()
    deadlines.own = own
    deadlines.begin_step(loads or dict.fromkeys(range(len(seconds)), 1), suspects)
    for worker, taken in enumerate(seconds):
        deadlines.answered(worker, Timing(taken, 1, taken), is_wanted=True)
    return deadlines


@pytest.mark.parametrize("theirs", [1e-6, 0.2, 1e6])
@pytest.mark.parametrize(("workers", "suspects"), [(3, 2), (4, 2), (7, 2), (5, 4)])
def test_faulty_workers_move_the_free_wait_neither_way(workers, suspects, theirs):
    seconds = [theirs] * suspects + [0.2] * (workers - suspects)
    assert after(seconds, suspects, own=0.2).free(1) == pytest.approx(0.2)


def test_the_free_wait_follows_the_load():
    assert after([2, 2, 2], 1, loads=dict.fromkeys(range(3), 5)).free(5) == 10


def test_a_debt_is_paid_off_from_a_quarter_of_the_free_time():
    deadlines = after([1, 1, 1], 1)
    deadlines.charge([0], 1.25)
    assert deadlines.is_shunned(0)
    deadlines.end_step(1.25 + 0.8)
    assert deadlines.credit(0) == pytest.approx(-0.05)
    deadlines.begin_step(dict.fromkeys(range(3), 1), 1)
    deadlines.end_step(0.6)
    assert not deadlines.is_shunned(0)


def test_a_worker_that_cannot_finish_is_sent_nothing_for_a_while():
    deadlines = after([0.01] * 3, 1)
    deadlines.answered(2, Timing(5, 1, 5), is_wanted=False)
    assert [deadlines.is_resting(worker) for worker in range(3)] == [False, False, True]
