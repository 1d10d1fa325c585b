"""The waiting policy on a made-up clock."""

import pytest

from bgc_async.fleet.deadlines import Deadlines

STEP = 0.01


def play(delay, steps=2000):
    """Worker 0 takes `delay(step)` longer than six others. Returns the time and its misses."""
    deadlines, now, misses = Deadlines(7, ceiling=60), 0.0, 0
    for step in range(steps):
        deadlines.begin_step(dict.fromkeys(range(7), 10), now)
        deadlines.observe(dict.fromkeys(range(1, 7), STEP), [0])
        waited = STEP
        if not deadlines.is_shunned(0):
            waited = min(STEP + delay(step), deadlines.limit(0))
            deadlines.charge(0, waited)
            if waited < STEP + delay(step):
                deadlines.miss(0)
                misses += 1
        now += waited
    return now, misses


def test_a_hiccup_is_waited_out():
    assert play(lambda step: 0.9 * (step == 100))[1] == 0


@pytest.mark.parametrize("delay", [0.03, 0.2, 0.99, 1e9])
def test_stalling_in_every_step_costs_little_beyond_the_first_deadline(delay):
    assert play(lambda step: delay)[0] < 1 + 1.25 * 2000 * STEP


def test_deadlines_follow_the_load_up_to_the_ceiling():
    deadlines = Deadlines(5, ceiling=30)
    deadlines.begin_step({0: 0, 1: 1, 2: 1, 3: 2, 4: 100}, 0)
    deadlines.observe({0: 0.001}, [1, 2, 3, 4])
    assert deadlines.limit(1) == 30
    deadlines.observe({0: 0.001, 1: 2, 2: 2}, [3, 4])
    assert (deadlines.limit(3), deadlines.limit(4)) == (11, 30)
