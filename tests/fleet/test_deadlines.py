"""The waiting policy on a made-up clock."""

import pytest

from bgc_async.fleet.deadlines import Deadlines
from bgc_async.fleet.pace import Timing

STEP = 0.01


def play(takes, workers=7, suspects=2, steps=2000):
    """`takes(worker, step)` is in seconds. Returns each step's time, and the number of misses."""
    deadlines, times, misses = Deadlines(ceiling=60), [], 0
    for step in range(steps):
        deadlines.begin_step(dict.fromkeys(range(workers), 10), suspects, sum(times))
        seconds = {w: takes(w, step) for w in range(workers) if not deadlines.is_shunned(w)}
        awaited, heard, waited = sorted(seconds, key=seconds.get), {}, 0
        while awaited:
            deadlines.observe(heard, awaited)
            worker = awaited.pop(0)
            waited = max(waited, min(seconds[worker], deadlines.limit(worker)))
            deadlines.charge(worker, waited)
            if waited < seconds[worker]:
                deadlines.miss(worker)
                misses += 1
            else:
                heard[worker] = seconds[worker]
            deadlines.answered(worker, Timing(seconds[worker], 10), worker in heard)
        times.append(waited)
    return times, misses


def test_a_hiccup_is_waited_out():
    assert play(lambda worker, step: STEP + 0.9 * ((worker, step) == (0, 100)))[1] == 0


@pytest.mark.parametrize("delay", [0.03, 0.2, 0.99, 1e9])
def test_stalling_in_every_step_costs_little_beyond_the_first_deadline(delay):
    assert sum(play(lambda worker, _: STEP + delay * (worker == 0))[0]) < 1 + 1.25 * 2000 * STEP


@pytest.mark.parametrize(("workers", "suspects"), [(3, 2), (4, 2), (7, 2), (5, 4)])
@pytest.mark.parametrize("growth", [1.05, 2, 3])
def test_faulty_workers_cannot_ratchet_the_pace_up(workers, suspects, growth):
    times, _ = play(
        lambda w, step: STEP * growth ** (step * (w < suspects)), workers, suspects, 300
    )
    assert max(times) <= 1 + 10 * STEP
    assert sum(times) < 2 * suspects + 2.5 * 300 * STEP


def test_when_all_slow_down_all_are_waited_for_again():
    times, _ = play(lambda worker, step: STEP if step < 10 else 30, steps=20)
    assert times[12:] == [30] * 8


def test_a_worker_that_cannot_finish_is_sent_nothing_for_a_while():
    deadlines = Deadlines(ceiling=60)
    deadlines.begin_step(dict.fromkeys(range(3), 1), 1, 0)
    for worker, seconds in enumerate([STEP, STEP, 5]):
        deadlines.answered(worker, Timing(seconds, 1), is_wanted=worker < 2)
    assert [deadlines.is_resting(worker) for worker in range(3)] == [False, False, True]


def test_deadlines_follow_the_load_up_to_the_ceiling():
    deadlines = Deadlines(ceiling=30)
    deadlines.begin_step({0: 0, 1: 1, 2: 1, 3: 2, 4: 100}, 1, 0)
    deadlines.observe({0: 0.001}, [1, 2, 3, 4])
    assert deadlines.limit(1) == 30
    for worker in (1, 2):
        deadlines.answered(worker, Timing(2, 1), is_wanted=True)
    deadlines.observe({0: 0.001, 1: 2, 2: 2}, [3, 4])
    assert (deadlines.limit(3), deadlines.limit(4)) == (11, 30)


@pytest.mark.parametrize(("own", "limit"), [(None, 3), (Timing(0.5, 1), 6)])
def test_with_too_few_answers_the_probes_or_the_main_node_give_the_pace(own, limit):
    deadlines = Deadlines(ceiling=60)
    deadlines.begin_step(dict.fromkeys(range(3), 1), 1, 0)
    deadlines.pace.probes, deadlines.pace.own = dict.fromkeys(range(3), Timing(0.2, 1)), own
    deadlines.answered(0, Timing(50, 1), is_wanted=True)
    assert deadlines.limit(1) == limit
