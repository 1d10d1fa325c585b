"""Workers that are absent, slow or hostile below the protocol."""

import asyncio
import os
from pathlib import Path

import numpy as np
import psutil
import pytest

import bgc_async
from bgc_async import train_async
from tests.support import PLUG_INS, events, is_alive, last_step, single_digest, wait_until

SMALL = {"steps": 60, "batch_size": 50}


def check(result, convicted):
    assert result.model_sha256 == single_digest(**SMALL)
    assert result.convicted == convicted
    audit = bgc_async.audit_run(result.run_dir, replay=True)
    assert audit.valid, audit.problem


@pytest.mark.long
@pytest.mark.stalls
@pytest.mark.parametrize(
    ("attack", "convicted"),
    [
        ("silent", []),
        ("slow", []),
        ("crash", []),
        ("lie-then-stall", [1]),
        ("garbage,kind=range", [1]),
        ("garbage,kind=nesting", [1]),
        ("flood,kind=small", []),
        ("flood,kind=replay", []),
        ("flood,kind=multipart", []),
        ("flood,kind=oversize", []),
    ],
)
async def test_wire_attacks_beside_a_liar(attack, convicted):
    attacks = {1: f"{attack},start=5", 3: "collude,start=20"}
    check(await train_async(**SMALL, workers=4, attacks=attacks), [*convicted, 3])


@pytest.mark.slow
async def test_an_impersonator_harms_only_itself():
    result = await train_async(**SMALL, workers=4, attacks={2: "impersonate,victim=0"})
    check(result, [])
    assert not [event for event in events(result.run_dir, "step") if 0 in event["absent"]]
    assert "refused a peer with a wrong password." in result.warnings


async def test_with_everyone_gone_the_main_node_finishes_alone():
    attacks = dict.fromkeys(range(3), "crash,start=5")
    result = await train_async(**SMALL, workers=3, tolerate=1, attacks=attacks)
    check(result, [])
    assert any("trains alone" in warning for warning in result.warnings)


@pytest.mark.stalls
@pytest.mark.slow
def test_liars_and_a_frozen_honest_worker(stage):
    attack = ["--attack", "1,3=collude,start=150", "--attack", f"2={PLUG_INS}:Dawdler"]
    main = stage.bgc("train", "--steps", 200, "--workers", 5, *attack, "--out", stage.run, "--json")
    wait_until(lambda: last_step(stage.run) > 0)
    workers = main.workers()
    workers[0].suspend()
    Path("hurry").touch()
    result = main.result()
    assert (result["model_sha256"], result["convicted"]) == (single_digest(steps=200), [1, 3])
    assert events(stage.run, "step")[150]["absent"] == [0]
    wait_until(lambda: not any(map(is_alive, workers)))


@pytest.mark.slow
async def test_rebalancing_outlasts_more_than_s_liars():
    attacks = {
        0: "collude,start=5",
        2: "random,start=15",
        3: "crash,start=20",
        4: "collude,start=55",
    }
    result = await train_async(**SMALL, workers=6, tolerate=1, rebalance=True, attacks=attacks)
    check(result, [0, 2, 4])
    members = [event["workers"] for event in events(result.run_dir, "assignment")]
    assert members[1:] == [[1, 2, 3, 4, 5], [1, 3, 4, 5], [1, 4, 5], [1, 5]]


@pytest.mark.slow
def test_too_many_faults_exit_with_3_and_a_resume_goes_on_without_them(stage):
    options = ["--workers", 4, "--tolerate", 1, "--attack", "0,1=garbage,start=10", "--steps", 20]
    main = stage.bgc("train", *options, "--out", stage.run)
    assert main.wait() == 3
    assert "more than 1 workers are faulty" in main.stderr
    audit = bgc_async.audit_run(stage.run)
    assert (audit.valid, audit.finished, audit.convicted) == (True, False, [0, 1])
    result = stage.bgc("train", "--resume", stage.run, "--json").result()
    assert (result["model_sha256"], result["convicted"]) == (single_digest(steps=20), [0, 1])
    assert events(stage.run, "assignment")[-1]["workers"] == [2, 3]
    assert bgc_async.audit_run(stage.run, replay=True).valid


class Counting:
    """Counts the micro-batches that the main node computes."""

    def initial(self, seed):
        return np.ones(3)

    def gradient(self, parameters, features, targets, seed):
        if psutil.Process().name() == "bgc-executor":
            with Path("calls").open("a") as file:
                file.write(".")
        return 1.0, parameters * features.mean()


@pytest.mark.stalls
@pytest.mark.slow
def test_a_unit_that_several_absent_workers_hold_is_computed_once():
    model, counts = Counting(), []
    options = {"steps": 8, "batch_size": 140, "micro_batch": 10}

    def on_event(event):
        if event["event"] == "step":
            counts.append(Path("calls").stat().st_size)

    attacks = dict.fromkeys(range(6), "silent")
    result = bgc_async.train(model=model, attacks=attacks, on_event=on_event, **options)
    assert result.model_sha256 == single_digest(model=model, **options)
    assert np.median(np.diff(counts)) == 14


class DiesOnce:
    def respond(self, query, honest, view):
        if query.step == 3:
            os._exit(1)
        return honest


@pytest.mark.slow
@pytest.mark.parametrize("attack", [DiesOnce(), "crash,start=3,stop=4"], ids=["live", "named"])
async def test_a_dead_local_worker_is_started_again(attack):
    before = set(psutil.Process().children(recursive=True))
    async with bgc_async.open_cluster(workers=3, tolerate=1, attacks={0: attack}) as cluster:
        parameters = cluster.initial_parameters()
        async with asyncio.timeout(200):
            while len(steps := events(cluster.run_dir, "step")) < 5 or steps[-1]["absent"]:
                await cluster.gradient(parameters)
                await asyncio.sleep(0.05)
        ours = set(psutil.Process().children(recursive=True)) - before
    assert steps[3]["absent"] == [0]
    wait_until(lambda: not any(map(is_alive, ours)))
