"""Whole runs under --portable."""

import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import bgc_async
from bgc_async import InputError
from tests.portable import models
from tests.portable.machines import IMITATED
from tests.support import ROOT, bgc, environment, events, flags, python, single_digest, wait_until
from tests.torch_support import (
    CLUSTER,
    assert_is_backward,
    assert_same_bits,
    classify,
    nn,
    protected_run,
    rows,
)

FACTORY = f"{models.__file__}:resnet"
TRAINING = {"model": FACTORY, "steps": 6, "batch_size": 40, "micro_batch": 4, "portable": True}


@pytest.mark.long
def test_unlike_workers_serve_one_run_and_another_cpu_replays_it(stage):
    """Each machine is one remote worker, and a liar joins them."""
    machines = IMITATED.values()
    listen = stage.make_keys(len(machines) + 1)
    options = TRAINING | {"tolerate": 1, "timeout": 900, "out": stage.run, "json": True}
    main = stage.bgc("train", *listen, *flags(options))
    workers = [
        stage.worker(at, "--model", FACTORY, "--threads", at + 1, **variables)
        for at, variables in enumerate(machines)
    ]
    stage.worker(len(machines), "--model", FACTORY, "--attack", "sign-flip,start=3")
    assert main.wait(1200) == 0, main.stderr
    result = main.result()
    assert result["model_sha256"] == single_digest(**TRAINING)
    assert result["convicted"] == [len(machines)]
    heard = {worker for step in events(stage.run, "step") for worker in step["responses"]}
    assert len(heard) == len(machines) + 1
    assert [worker.wait() for worker in workers] == [0] * len(workers)
    elsewhere = environment(**IMITATED["SSE4 without FMA"])
    audit = bgc("audit", stage.run, "--replay", "--model", FACTORY, env=elsewhere)
    assert audit.returncode == 0, audit.stdout + audit.stderr


@pytest.mark.arm
@pytest.mark.timeout(1600)
def test_a_run_is_replayed_on_arm(stage):
    bgc_async.train(**TRAINING, single=True, out=stage.run)
    replay = "audit", stage.run, "--replay", "--model", FACTORY
    audit = stage.bgc(*replay, python=os.environ["ARM_PYTHON"])
    assert audit.wait(1200) == 0, audit.stderr


@pytest.mark.slow
def test_without_it_the_main_node_and_an_unlike_worker_point_to_it(stage):
    options = {name: value for name, value in TRAINING.items() if name != "portable"}
    main = stage.bgc("train", *stage.make_keys(2), "--tolerate", 1, *flags(options))
    wait_until(lambda: "With --portable" in main.stderr)
    unlike = stage.worker(0, "--model", FACTORY, **IMITATED["SSE4 without FMA"])
    assert unlike.wait() == 2
    assert "or train with --portable" in unlike.stderr


@pytest.mark.slow
def test_protect_gives_pytorchs_gradient_with_the_bits_of_one_process():
    def build():
        return nn.Sequential(nn.Linear(8, 8), nn.LayerNorm(8), nn.Tanh(), nn.Linear(8, 2))

    batches, attacks = [rows(seed=seed) for seed in range(3)], {1: "sign-flip"}
    alone, _ = protected_run(build, classify, batches, portable=True, single=True)
    module, cluster = protected_run(
        build, classify, batches, portable=True, attacks=attacks, **CLUSTER
    )
    assert_same_bits(module, alone)
    assert cluster.convicted == [1]
    assert bgc_async.audit_run(cluster.run_dir, model=bgc_async.TorchModel(module, classify)).valid
    with bgc_async.protect(module, classify, portable=True, single=True) as cluster:
        assert_is_backward(cluster, module, classify, rows())


class Late(nn.Linear):
    """Only one row in the data needs an operator that is not covered."""

    def forward(self, x):
        return super().forward(x.lgamma() if (x == 77).any() else x)


@pytest.mark.slow
def test_an_operator_that_appears_late_stops_the_run_and_accuses_nobody():
    features, labels = (part.numpy() for part in rows(200))
    features[5, 0] = 77
    options = {"batch_size": 8, "micro_batch": 2, "test_fraction": 0, "out": "run", **CLUSTER}
    with pytest.raises(InputError, match=r"does not cover the operator aten\.lgamma"):
        bgc_async.train((features, labels), model=Late(8, 2), portable=True, steps=30, **options)
    assert events("run", "step")
    assert not events("run", "conviction")


def test_built_in_models_need_no_option_and_numpy_models_cannot_have_it():
    assert single_digest(steps=2, portable=True) == single_digest(steps=2)
    custom = SimpleNamespace(initial=np.zeros, gradient=print)
    with pytest.raises(InputError, match="portable=True is for PyTorch models"):
        bgc_async.train(model=custom, portable=True, single=True)


@pytest.mark.long
def test_it_runs_where_no_cache_can_be_written():
    """Root may write anywhere, so files stand where the folders would be made."""
    shutil.copytree(ROOT / "bgc_async", "bgc_async", ignore=shutil.ignore_patterns("__pycache__"))
    for package in list(Path("bgc_async").rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    Path("home").touch()
    variables = {"PATH": os.defpath, "HOME": str(Path("home").resolve())}
    options = flags(TRAINING | {"single": True})
    program = (
        "import bgc_async.coding.kernels as k, bgc_async.cli as c; print(k.__file__); c.main()"
    )
    done = python("-c", program, "train", *options, env=variables)
    assert str(Path.cwd()) in done.stdout
    assert single_digest(**TRAINING) in done.stdout + done.stderr, done.stderr


@pytest.mark.long
def test_a_compressed_run_replays_on_another_cpu():
    job = TRAINING | {"steps": 3, "local_steps": 2, "islands": 2, "batch_size": 8, "compress": True}
    assert bgc("train", *flags(job), "--single", "--out", "run").returncode == 0
    elsewhere = environment(**IMITATED["SSE4 without FMA"])
    audit = bgc("audit", "run", "--replay", "--model", FACTORY, env=elsewhere)
    assert audit.returncode == 0, audit.stdout + audit.stderr
