"""`train`, remote workers and proofs on an accelerator."""

import json
from pathlib import Path

import numpy as np
import pytest

import bgc_async
from bgc_async.models.encodings.rounding import GradientSum
from bgc_async.models.pytorch.device import DeviceSum
from bgc_async.models.pytorch.memory import mirrored, raw
from tests.accelerator.support import DEVICE, WITHOUT_ONE, imitated_only, network, on_host
from tests.support import bgc, environment, events, wait_until
from tests.torch_support import CLUSTER, F, classify, distance, gradients, nn, rows, torch

DATA = tuple(one.numpy() for one in rows(48))
JOB = {"steps": 4, "batch_size": 16, "micro_batch": 4, "raw_features": True}
FACTORY = """
from torch import nn
def build():
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Dropout(0.2), nn.Linear(16, 2))
def moved(): return build().to("{}")
"""


@pytest.fixture(autouse=True)
def _files():
    Path("model.py").write_text(FACTORY.format(DEVICE))
    np.savez("data.npz", x=DATA[0], y=DATA[1])


@pytest.mark.parametrize("coordinate", [None, 0, 700, 1002])
def test_the_device_rounds_as_python_does(coordinate, monkeypatch):
    monkeypatch.setattr("bgc_async.models.pytorch.device._current", torch.device(DEVICE, 0))
    numbers = np.random.default_rng(0).normal(size=1000).astype(np.float32)
    numbers[:3] = np.array([0.5, 1.5, -2.5]) / 2**30
    pieces = [numbers[:600], numbers[600:], np.array([np.nan, 1, 1], np.float32)]
    expected = [-3 * round(float(one) * 2**30) for one in numbers] + [0] * 3
    for kind, place in (DeviceSum, lambda a: torch.tensor(a).to(DEVICE)), (GradientSum, np.array):
        into = kind(total := np.zeros(1003, np.int64), coordinate)
        into.add(list(map(place, pieces)), 2.0**30, -3, 2.0**56)
        into.close()
        wanted = slice(None) if coordinate is None else coordinate
        assert total[wanted].tolist() == expected[wanted]


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.int8])
def test_any_changed_bit_of_a_tensor_shows(dtype):
    tensor, kept = (50 * torch.randn(40_001)).to(dtype).to(DEVICE), []
    for change in (
        lambda: None,
        tensor.neg_,
        tensor[-1:].neg_,
        lambda: tensor.copy_(tensor.flip(0)),
    ):
        change()
        kept.append(mirrored(tensor))
        np.testing.assert_array_equal(kept[-1], raw(tensor))


def test_a_step_of_train_is_pytorchs():
    module, options = network(), {"optimizer": "sgd", "lr": 1, "test_fraction": 0, "single": True}
    result = bgc_async.train(DATA, model=module, **JOB | options | {"steps": 1, "batch_size": 48})
    classify(module, [torch.tensor(one).to(DEVICE) for one in DATA]).backward()
    moved = {n: p.cpu() - result.state_dict()[n] for n, p in module.named_parameters()}
    assert distance(on_host(moved), on_host(gradients(module))) < 1e-5
    assert events(result.run_dir, "run_started")[0]["model"]["spec"]["device"] == DEVICE


@pytest.mark.parametrize(
    "more",
    [{}, {"local_steps": 3, "islands": 2}, {"local_steps": 3, "islands": 2, "compress": True}],
    ids=["exact", "local steps", "compressed"],
)
def test_it_convicts_resumes_and_replays(more):
    job = JOB | more | {"model": "model.py:build", "device": DEVICE}
    expected = bgc_async.train("data.npz", single=True, **job).model_sha256
    first = bgc_async.train("data.npz", attacks={1: "sign-flip"}, **job | CLUSTER | {"steps": 2})
    result = bgc_async.train(resume=first.run_dir, steps=4)
    assert (result.model_sha256, result.convicted) == (expected, [1])
    report = bgc_async.audit_run(result.run_dir, replay=True)
    assert (report.valid, report.replayed) == (True, True)


def test_a_dataset_and_a_factory_that_chooses_the_device():
    dataset = torch.utils.data.TensorDataset(*rows(48))
    options = {"steps": 2, "batch_size": 16, "micro_batch": 4, "model": "model.py:moved"}
    first, second = (bgc_async.train(dataset, **options | m) for m in ({"single": True}, CLUSTER))
    assert (first.model_sha256, second.stand_ins) == (second.model_sha256, 0)
    assert events(first.run_dir, "run_started")[0]["model"]["spec"]["device"] == DEVICE


def test_float_arithmetic_on_the_host_asks_for_like_cpus():
    def loss(scores, labels):
        return F.cross_entropy(scores, labels) * torch.ones(1).exp().item()

    def hardware(**more):
        run = bgc_async.train(DATA, model=network(), single=True, **JOB | more).run_dir
        return events(run, "run_started")[0]["model"]["spec"]["hardware"]

    assert ("CPU" in hardware(), "CPU" in hardware(loss=loss)) == (False, True)


async def test_a_loop_of_ones_own_gets_its_module_on_the_device():
    module = nn.Linear(8, 2).to(DEVICE)
    options = {"batch_size": "full", "micro_batch": 8, "test_fraction": 0, "raw_features": True}
    async with bgc_async.open_cluster(DATA, model=module, **options | CLUSTER) as cluster:
        await cluster.gradient(own := cluster.initial_parameters())
    classify(module, [torch.tensor(one).to(DEVICE) for one in DATA]).backward()
    assert own.weight.grad.device == module.weight.device
    assert distance(on_host(gradients(own)), on_host(gradients(module))) < 1e-5


def remote_run(stage, *odd_ones):
    """The second worker lies. The `odd_ones` are the variables of further machines."""
    model, job = ["--model", "model.py:build"], ["--steps=3", "--batch-size=16", "--micro-batch=4"]
    keys = stage.make_keys(3 + len(odd_ones))
    job += ["--device", DEVICE, "--tolerate=1", "--out", stage.run, "--json"]
    odd = [stage.worker(3 + at, *model, **variables) for at, variables in enumerate(odd_ones)]
    main = stage.bgc("train", "data.npz", *model, *job, *keys)
    first = stage.worker(0, *model, IMITATED_COUNT=2)
    stage.worker(1, *model, "--attack", "nudge")
    stage.worker(2, *model)
    assert main.result()["convicted"] == [1]
    return first, odd


def verdict(stage, **variables):
    proof, key = stage.run / "proofs/worker-1.npz", stage.folder / "keys/host1.key"
    options = "--key", key, "--model", "model.py:build", "--json"
    return json.loads(bgc("verify", proof, *options, env=environment(**variables)).stdout)


def test_a_proof_needs_the_device_and_the_rest_of_a_run_opens_anywhere(stage):
    _, (without,) = remote_run(stage, WITHOUT_ONE)
    assert (without.wait(), "finds no such device" in without.stderr) == (2, True)
    assert verdict(stage)["outcome"] == "lied"
    hardware = events(stage.run, "run_started")[0]["model"]["spec"]["hardware"]
    unsure = verdict(stage, **WITHOUT_ONE)
    assert (unsure["outcome"], hardware in unsure["sentence"]) == ("cannot tell", True)
    commands = ("audit", stage.run), ("report", stage.run), ("predict", stage.run, "data.npz")
    for command in commands:
        model = ("--model", "model.py:build") if command[0] == "audit" else ()
        done = bgc(*command, *model, env=environment(**WITHOUT_ONE))
        assert done.returncode == 0, done.stderr


@imitated_only
def test_another_kind_is_turned_away_and_cannot_judge(stage):
    first, (other,) = remote_run(stage, {"IMITATED_MODEL": "b"})
    assert other.wait() == 2
    assert "has Imitation B, where the run computes with Imitation A" in other.stderr
    wait_until(lambda: "computing on 2 GPUs" in first.stderr)
    unsure = verdict(stage, IMITATED_MODEL="b")
    assert (unsure["outcome"], "Imitation A" in unsure["sentence"]) == ("cannot tell", True)
    done = bgc("train", "--resume", stage.run, "--steps=4", env=environment(IMITATED_MODEL="b"))
    assert (done.returncode, "Another kind of device" in done.stderr) == (2, True)
