"""Real worker processes over real sockets, against the one-process run."""

import numpy as np
import pytest

import bgc_async
from bgc_async import train_async
from tests.support import events, mostly_long, single_digest

SMALL = {"steps": 30, "batch_size": 50}


def test_the_default_model_is_the_same_in_every_release():
    assert single_digest() == "eee0e9768179cfa46787a6a73a146b5befb71886577e01206bdd805b405af11b"


@pytest.mark.parametrize(
    ("cluster", "attacks"),
    [
        ({}, {}),
        ({}, {1: "collude,start=10", 4: "collude,start=10"}),
        ({"workers": 6, "assignment": "fractional"}, {0: "random", 5: "sign-flip,start=3"}),
        (
            {"workers": 5, "assignment": "random", "redundancy": 2, "leaf": "vote"},
            {0: "collude", 1: "collude"},
        ),
        ({"workers": 4, "tolerate": 1, "redundancy": 2}, {3: "sign-flip"}),
        ({"workers": 3}, {0: "random", 2: "collude"}),
        ({"workers": 1, "tolerate": 0}, {}),
        ({"workers": 4, "tolerate": 0, "redundancy": 3}, {}),
        ({"assignment": [[1, 0, 1, 1], [1, 1, 0, 0], [0, 1, 1, 1]], "tolerate": 1}, {1: "random"}),
    ],
)
async def test_the_model_does_not_depend_on_the_workers(cluster, attacks):
    result = await train_async(**SMALL, **cluster, attacks=attacks)
    assert result.model_sha256 == single_digest(**SMALL)
    assert result.convicted == sorted(attacks)
    audit = bgc_async.audit_run(result.run_dir, replay=True, expect=result.log_head)
    assert audit.valid, audit.problem


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"model": "logistic", "optimizer": "sgd", "batch_size": "full"},
        {"model": "linear", "optimizer": "momentum", "batch_size": 1},
        {"model": "mlp:300,200,9", "batch_size": 3},
    ],
)
async def test_each_model_optimiser_and_batch_size(model):
    result = await train_async(**model, steps=12, attacks={2: "random,start=2"})
    assert (result.model_sha256, result.convicted) == (single_digest(**model, steps=12), [2])
    assert bgc_async.audit_run(result.run_dir, replay=True).valid


async def test_an_assignment_file_with_one_unit_a_column():
    matrix = np.zeros((4, 1438), dtype=int)
    for unit in range(1438):
        matrix[np.random.default_rng(unit).choice(4, 3, replace=False), unit] = 1
    np.savetxt("matrix.csv", matrix, fmt="%d", delimiter=",")
    result = await train_async(
        **SMALL, assignment="matrix.csv", attacks={0: "collude", 3: "random"}
    )
    assert (result.model_sha256, result.convicted) == (single_digest(**SMALL), [0, 3])


@pytest.mark.parametrize("attack", mostly_long(["collude", "sign-flip", "random"], "collude"))
async def test_without_tolerance_the_same_attack_ruins_the_model(attack):
    result = await train_async(steps=150, workers=4, tolerate=0, attacks={1: attack})
    assert result.test_accuracy < 0.5
    assert any("not checked" in warning for warning in result.warnings)


async def test_a_worker_is_sent_only_its_own_samples():
    class Snoop:
        def respond(self, query, honest, view):
            view.gradient(view.held(view.worker))
            view.gradient(np.setdiff1d(np.arange(view.units), view.held(view.worker))[:1])

    result = await train_async(**SMALL, workers=3, tolerate=1, attacks={0: Snoop()})
    report = "attack plug-in Snoop of worker 0 raised LookupError: a unit's samples are not on"
    assert any(report in warning for warning in result.warnings)
    assert (result.model_sha256, result.convicted) == (single_digest(**SMALL), [])


async def test_the_plain_forms_work_inside_a_running_loop():
    assert bgc_async.simulate([[3], [4]], [[1, 1]], tolerate=0).gradient.tolist() == [7]
    assert bgc_async.train(**SMALL, workers=2, tolerate=1).model_sha256 == single_digest(**SMALL)


async def test_the_log_is_small_and_knows_of_no_attack():
    result = await train_async(**SMALL, workers=8, attacks={1: "sign-flip,start=1000"}, out="run")
    with open("run/audit.jsonl") as log:  # noqa: PTH123
        lines = log.readlines()
    assert not [line for line in lines if "sign-flip" in line]
    assert sum(len(line) for line in lines if '"step":17,' in line) < 1200
    assert len(events("run", "step")) == result.steps


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"lr": 1e6}, {"lr": 10}, {"lr": 1e300, "optimizer": "sgd"}])
async def test_divergence_accuses_nobody(options):
    with pytest.raises(bgc_async.DivergedError, match=r"diverged.*No worker is accused"):
        await train_async(**options, workers=3, tolerate=1, out="run")
    assert [event["reason"] for event in events("run", "conviction", "run_stopped")] == ["diverged"]
    assert bgc_async.audit_run("run", replay=True).valid
