"""Measuring and following speeds, on made-up times."""

import asyncio
import random

import pytest

from bgc_async.main_node.job.settings import Settings
from bgc_async.main_node.workers.rebalancing import Rebalancer, UnitCounts
from bgc_async.main_node.workers.speeds import Speeds, measure
from tests.simulator.clock import VirtualLoop


def test_near_speeds_are_one_and_a_liar_stays_within_bounds():
    said = {0: 0.010, 1: 0.011, 2: 0.0105, 3: 0.042, 4: 1e-9, 5: None}

    async def time(worker):
        return said[worker] if worker in said else await asyncio.sleep(100)

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        found = runner.run(measure(time, runner.get_loop().time, range(7), 2, timeout=0.5))
    assert found == {0: 1, 1: 1, 2: 1, 3: 4, 4: 0.062, 6: 8}


def changes(slowness, steps=1000):
    """The steps in which the speeds are adopted anew. A step takes about a second."""
    speeds, rng, found = Speeds(), random.Random(0), []
    rebalancer = Rebalancer(Settings(workers=6, tolerate=1, assignment="balanced"), speeds)
    code = rebalancer.code_for(range(6), 1000)
    for step in range(steps):
        if rebalancer.follow_speeds(step, code, UnitCounts(1000, 300), 1.0) is not None:
            code = rebalancer.code_for(range(6), 1000)
            found.append(step)
        for worker in range(6):
            speeds.note(worker, step, 0.01 * slowness(worker, step) * rng.lognormvariate(0, 0.2))
    return found, code


def test_noise_and_passing_spells_change_nothing():
    assert changes(lambda worker, step: 4 if worker == 0 and step % 50 < 10 else 1)[0] == []


def test_a_lasting_change_is_followed_once():
    (step,), code = changes(lambda worker, step: 4 if worker in (0, 3) and step >= 100 else 1)
    assert 110 < step <= 120
    assert (0, 3) in code.pools
    assert code.holds(0).mean() == pytest.approx(1 / 9, abs=0.02)


def test_a_worker_that_keeps_changing_is_followed_ever_less():
    found, _ = changes(lambda worker, step: 4 if worker == 0 and step // 30 % 2 else 1, 3000)
    assert 2 < len(found) < 9
