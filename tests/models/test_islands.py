"""Local steps, against the same algorithm written plainly."""

import os
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import bgc_async
from bgc_async import DivergedError, InputError
from tests.support import bgc, events, mostly_slow, single_digest

JOB = {"steps": 4, "local_steps": 5, "batch_size": 32, "model": "mlp:8"}


class Quadratic:
    """Its parameters seek the mean of the features. It notes its rows in a file."""

    def initial(self, seed):
        return np.ones(2)

    def gradient(self, parameters, features, targets, seed):
        with Path("seen").open("ab") as file:
            file.write(features.astype(np.float64).tobytes())
        return 0.5, parameters - features.mean(axis=0, dtype=np.float64)


def test_a_step_is_nesterov_on_the_mean_change_of_the_islands():
    features, model = np.random.default_rng(0).normal(size=(60, 2)), Quadratic()
    options = {"steps": 3, "local_steps": 4, "islands": 3, "batch_size": 15, "micro_batch": 3}
    options |= {"optimizer": "sgd", "lr": 0.1, "outer_lr": 0.7, "outer_momentum": 0.5}
    result = bgc_async.train(
        (features, features[:, 0]), model=model, test_fraction=0, single=True, **options
    )
    seen = np.fromfile("seen")[-360:].reshape(3, 3, 4, 5, 2)
    rows = [{tuple(row) for row in seen[:, island].reshape(-1, 2)} for island in range(3)]
    assert (list(map(len, rows)), len(set().union(*rows))) == ([20] * 3, 60)
    theta, velocity = np.ones(2), 0
    for islands in seen:
        ends = np.tile(theta, (3, 1))
        for batches in islands.swapaxes(0, 1):
            ends -= 0.1 * (ends - batches.mean(axis=1))
        change = theta - ends.mean(axis=0)
        velocity = 0.5 * velocity + change
        theta = theta - 0.7 * (change + 0.5 * velocity)
    assert np.load(f"{result.run_dir}/model.npz")["parameters.flat"] == pytest.approx(theta, 1e-9)


def test_one_island_without_outer_momentum_is_plain_training():
    job = {"model": "mlp:8", "batch_size": "full", "optimizer": "sgd", "single": True}
    local = {"steps": 3, "local_steps": 4, "islands": 1, "outer_lr": 1, "outer_momentum": 0}
    ours, plain = (
        np.load(f"{bgc_async.train(**job | more).run_dir}/model.npz")["parameters.1.weight"]
        for more in (local, {"steps": 12})
    )
    assert ours == pytest.approx(plain, abs=1e-4)


def test_one_local_step_is_no_local_steps():
    assert single_digest(steps=2, local_steps=1) == single_digest(steps=2)


def test_the_digest_of_a_built_in_model_is_pinned():
    assert (
        single_digest(**JOB) == "0ffe7888f903ee38d229d9d1287968c2f67a266c448c287358f8721c1bc47d0b"
    )


@pytest.mark.parametrize(
    "cluster",
    mostly_slow(
        [
            (4, 2, "cyclic", "label-flip", "collude"),
            (9, 2, "random", "alie", "withhold"),
            (6, 2, "fractional", "lie-then-stall", "false-witness"),
        ],
        (4, 2, "cyclic", "label-flip", "collude"),
    ),
)
@pytest.mark.stalls
def test_the_model_depends_on_no_worker(cluster):
    workers, tolerate, assignment, *names = cluster
    attacks = {0: f"{names[0]},start=1", 2: f"{names[1]},start=2"}
    result = bgc_async.train(
        **JOB, workers=workers, tolerate=tolerate, assignment=assignment, attacks=attacks
    )
    assert (result.model_sha256, result.convicted) == (single_digest(**JOB), [0, 2])
    audit = bgc_async.audit_run(result.run_dir, replay=True)
    assert audit.valid, audit.problem
    assert names[0] != "label-flip" or " on island " in audit.convictions[0]["sentence"]


def test_a_run_is_carried_on_with_its_outer_momentum():
    short = bgc_async.train(**JOB | {"steps": 2}, single=True)
    assert bgc_async.train(resume=short.run_dir, steps=4).model_sha256 == single_digest(**JOB)


class Slow(Quadratic):
    """Counts its passes in a file for each process."""

    def __init__(self, folder, seconds):
        self.folder, self.seconds = folder, seconds

    def gradient(self, parameters, features, targets, seed):
        time.sleep(self.seconds)
        with (self.folder / f"{psutil.Process().name()}-{os.getpid()}").open("a") as file:
            file.write(".")
        return 0.5, parameters - features[:, :2].mean(axis=0)


@pytest.mark.slow
def test_long_steps_show_progress_pass_the_timeout_and_are_not_redone_for_a_dispute(tmp_path):
    shown, job = [], {"steps": 1, "local_steps": 30, "islands": 2, "batch_size": 8}
    cluster = {"workers": 2, "tolerate": 1, "timeout": 0.5, "attacks": {0: "collude"}}
    result = bgc_async.train(model=Slow(tmp_path, 0.04), **job, **cluster, on_event=shown.append)
    assert (result.convicted, result.stand_ins, result.local_computations) == ([0], 0, 1)
    assert any(0 < event["done"] < 30 for event in shown if event["event"] == "inner_steps")
    passes = [len(path.read_text()) for path in tmp_path.glob("bgc-worker-*")]
    assert passes == [2 * 30 + 2] * 2, "its two islands, and the probe"


def test_divergence_within_an_island_accuses_nobody(tmp_path):
    with pytest.raises(DivergedError, match=r"in step 0.*No worker is accused"):
        bgc_async.train(**JOB, optimizer="sgd", lr=1e5, single=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"islands": 2}, "Add `local_steps`"),
        ({"local_steps": 5, "islands": 3}, "Use batch_size=255"),
        ({"local_steps": 5, "outer_momentum": 1}, "below 1"),
        ({"local_steps": 5, "islands": 2000, "batch_size": "full"}, "too few for 2000 islands"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        bgc_async.train(single=True, **options)


@pytest.mark.slow
def test_the_command_shows_inner_steps_and_the_report_names_them(tmp_path):
    done = bgc("train", "--steps", 3, "--local-steps", 10, "--single", "--out", "run")
    assert "step 2/3  inner step 20/30" in done.stderr
    assert len(events("run", "evaluation")) == 2
    assert bgc("report", "run").returncode == 0
    assert "10 on each of 4 islands" in (tmp_path / "run/report.html").read_text()
