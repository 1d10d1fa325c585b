"""The balanced assignment. Workers of different speeds run on the simulator's virtual clock."""

from dataclasses import replace

import pytest

import bgc_async
from tests.simulator.checks import check_run
from tests.simulator.scenario import function_model, staged
from tests.support import events, single_digest


def parts(assignment):
    return [row.count("1") / len(row) for row in assignment["matrix"]]


@pytest.mark.slow
def test_any_number_of_workers_with_liars_rebalancing_and_a_resume():
    job, attacks = {"steps": 12, "batch_size": 50}, {1: "collude,start=2", 4: "nudge,start=9"}
    options = {"workers": 5, "tolerate": 1, "assignment": "balanced", "rebalance": True}
    first = bgc_async.train(**job | {"steps": 6}, **options, attacks=attacks)
    result = bgc_async.train(resume=first.run_dir, steps=12, attacks=attacks)
    assert (result.model_sha256, result.convicted) == (single_digest(**job), [1, 4])
    assert [len(e["workers"]) for e in events(result.run_dir, "assignment")] == [5, 4, 3]
    assert bgc_async.audit_run(result.run_dir, replay=True).valid


def test_workers_on_one_machine_start_with_equal_shares(monkeypatch):
    async def noisy(fleet, worker):
        return 0.001 * 3**worker

    monkeypatch.setattr("bgc_async.main_node.workers.fleet.Fleet.time", noisy)
    result = bgc_async.train(steps=1, workers=3, tolerate=1, assignment="balanced")
    (assignment,) = events(result.run_dir, "assignment")
    assert parts(assignment) == [2 / 3] * 3


def test_a_worker_that_is_four_times_slower_contributes():
    scenario = staged({}, 4, 1, function_model("Steady", 12, 12), assignment="balanced")
    slow, scenario.is_timed = scenario.machines[1], False
    slow.hardware = replace(slow.hardware, unit_seconds=4 * slow.hardware.unit_seconds)
    check_run(scenario, "run")
    assert not any(step["absent"] for step in events("run", "step"))
    (assignment,) = events("run", "assignment")
    assert sorted(parts(assignment)) == pytest.approx([0.2, 0.2, 0.8, 0.8], abs=0.05)
    assert parts(assignment)[1] < 0.5


def test_rebalancing_follows_a_worker_that_slows_down():
    shaping = function_model("Steady", 70, 12)
    scenario = staged({}, 4, 1, shaping, assignment="balanced", rebalance=True)
    slow, scenario.is_timed = scenario.machines[2], False
    compute = slow.compute

    def slower_in_training(request, unit_seconds):
        return compute(request, unit_seconds * (5 if slow.work else 1))

    slow.compute = slower_in_training
    check_run(scenario, "run")
    first, *_, last = events("run", "assignment")
    assert (parts(first)[2], last["workers"]) == (0.5, [0, 1, 2, 3])
    assert parts(last)[2] < 0.3
    assert all("2" in step["responses"] for step in events("run", "step")[-20:])
