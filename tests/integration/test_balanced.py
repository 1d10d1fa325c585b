"""Workers of unlike speed, imitated by sleeping."""

import pytest

import bgc_async
from tests.support import ROOT, events, single_digest

PLUG_INS = ROOT / "tests/plug_ins.py"


def parts(assignment):
    return [row.count("1") / len(row) for row in assignment["matrix"]]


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


@pytest.mark.slow
def test_a_worker_that_is_four_times_slower_contributes(stage):
    job = {"model": f"{PLUG_INS}:Sleeper", "steps": 12, "batch_size": "full"}
    options = [f"--{name.replace('_', '-')}={value}" for name, value in job.items()]
    options += [*stage.make_keys(4), "--tolerate=1", "--assignment=balanced", "--json"]
    main = stage.bgc("train", *options, "--out", stage.run)
    for worker, seconds in enumerate([0.02, 0.08, 0.02, 0.02]):
        stage.worker(worker, "--model", job["model"], SECONDS_A_UNIT=seconds)
    result = main.result()
    assert (result["model_sha256"], result["stand_ins"]) == (single_digest(**job), 0)
    (assignment,) = events(stage.run, "assignment")
    assert sorted(parts(assignment)) == pytest.approx([0.2, 0.2, 0.8, 0.8], abs=0.05)
    assert parts(assignment)[1] < 0.5


@pytest.mark.slow
def test_rebalancing_follows_a_worker_that_slows_down():
    job = {"steps": 70, "batch_size": 100, "model": "logistic"}
    attacks = dict.fromkeys(range(4), f"{PLUG_INS}:Heavy,seconds=0.0005")
    attacks[2] = f"{PLUG_INS}:Heavy,seconds=0.0025"
    options = {"workers": 4, "tolerate": 1, "assignment": "balanced", "rebalance": True}
    result = bgc_async.train(**job, **options, attacks=attacks)
    assert result.model_sha256 == single_digest(**job)
    last = events(result.run_dir, "assignment")[-1]
    assert last["workers"] == [0, 1, 2, 3]
    assert parts(last)[2] < 0.3
    assert sum("2" in step["responses"] for step in events(result.run_dir, "step")[-20:]) > 15
