"""Keyed workers lie, and a stranger with only the proof and a public key sees it."""

import copy
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import zmq.auth

import bgc_async
from bgc_async.adversaries.registry import BUILT_IN
from bgc_async.audit.report import write_report
from tests.support import (
    ROOT,
    bgc,
    environment,
    events,
    is_alive,
    processes_below,
    single_digest,
    wait_until,
)

LIARS = [name for name, home in BUILT_IN.items() if ".wire." not in home]
LIARS += ["false-digest", "swap-vector", "false-witness", "withhold", "lie-then-stall"]
LIARS += ["false-stripe"]


def keyed(stage, attacks, workers, *options):
    _, listen, _, key, _, authorized = stage.make_keys(workers)
    for worker in range(workers):
        stage.worker(
            worker, *options, *(["--attack", attacks[worker]] if worker in attacks else [])
        )
    return {"listen": listen, "key": key, "authorized": authorized, "out": stage.run}


def stranger(stage, worker, key=None, model=None):
    """Copies into an empty folder."""
    folder = Path(tempfile.mkdtemp(dir=stage.folder))
    proof = shutil.copy(stage.run / f"proofs/worker-{worker}.npz", folder)
    public = shutil.copy(stage.folder / f"keys/host{worker if key is None else key}.key", folder)
    if model:
        model = f"{shutil.copy(model.partition(':')[0], folder)}:{model.partition(':')[2]}"
    return proof, public, model


def verdict(stage, worker, **options):
    proof, key, model = stranger(stage, worker, **options)
    return bgc_async.verify_proof(proof, key, model=model)


def test_the_commands_and_the_report(stage):
    result = bgc_async.train(steps=3, tolerate=1, **keyed(stage, {1: "random,start=1"}, 2))
    assert (result.model_sha256, result.convicted) == (single_digest(steps=3), [1])
    proof, key, _ = stranger(stage, 1)
    done = bgc("verify", proof, "--key", key, cwd=Path(proof).parent)
    assert (done.returncode, done.stdout.count("\n")) == (0, 1)
    assert "lied: in step 1" in done.stdout
    assert "no plausible gradient) for 0.weight[0,0] on sample" in done.stdout
    assert not verdict(stage, 1, key=0).lied
    assert (
        zmq.auth.load_certificate(key)[0] == zmq.auth.load_certificate("keys/host1.key_secret")[0]
    )

    audit = bgc_async.audit_run(stage.run)
    assert audit.describe()[1].endswith("worker-1.npz, which shows 1 sample of the data.")
    assert (stage.run / "proofs/worker-1.npz").stat().st_mode & 0o077 == 0
    page = write_report(stage.run).read_text()
    assert 'href="proofs/worker-1.npz"' in page
    assert "no plausible gradient" in page
    assert "e+08" not in page
    arrays = dict(np.load(proof))
    np.savez(stage.run / "proofs/worker-1.npz", **arrays | {"symbols": arrays["symbols"] + 1})
    assert "proves nothing" in bgc_async.audit_run(stage.run).problem


def test_local_workers_do_not_sign():
    result = bgc_async.train(steps=2, workers=2, tolerate=1, attacks={0: "nudge"})
    assert bgc_async.audit_run(result.run_dir).describe()[1].endswith("Not signed.")
    assert not Path(result.run_dir, "proofs").exists()


@pytest.mark.stalls
@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "options", "reason"),
    [
        (LIARS[::2], {"leaf": "compute"}, "computation"),
        pytest.param(LIARS[1::2], {"leaf": "vote"}, "computation", marks=pytest.mark.long),
        (["collude", "scatter"], {"redundancy": 3}, "decoder"),
        (["nudge", "collude"], {"redundancy": 2, "leaf": "vote"}, "vote"),
        (["collude", "label-flip", "withhold"], {"local_steps": 2, "islands": 8}, "digest"),
    ],
)
def test_each_lie_gives_a_proof(stage, names, options, reason):
    attacks = {worker: f"{name},start={worker}" for worker, name in enumerate(names)}
    cluster = keyed(stage, attacks, len(names) + 3)
    result = bgc_async.train(steps=len(names) + 4, tolerate=len(names), **cluster, **options)
    assert result.convicted == sorted(attacks)
    assert reason in {event["reason"] for event in events(stage.run, "conviction")}
    assert all(c["signed"] for c in bgc_async.audit_run(stage.run).convictions)
    for worker, attack in attacks.items():
        assert (found := verdict(stage, worker)).lied, (attack, found)


def test_liars_that_a_spot_check_finds_are_traced_to_one_sample_each(stage):
    cluster = keyed(stage, dict.fromkeys([0, 1], "sign-flip,start=1"), 2)
    with pytest.raises(bgc_async.TooManyFaultsError, match="a spot check showed"):
        bgc_async.train(steps=3, tolerate=1, spot_check=1, **cluster)
    assert [one["samples"] for one in bgc_async.audit_run(stage.run).convictions] == [1, 1]
    assert verdict(stage, 0).lied


class Unsigned:
    def respond(self, query, honest, view):
        view.wire.send(view.wire.reply(honest, seal=bytes(96)))


@pytest.mark.slow
def test_a_bad_signature_is_malformed_and_proves_nothing(stage):
    result = bgc_async.train(steps=2, tolerate=1, **keyed(stage, {0: f"{__file__}:Unsigned"}, 2))
    (conviction,) = events(stage.run, "conviction")
    assert (result.convicted, conviction["detail"]) == ([0], "sent a reply with a bad signature")
    assert not (stage.run / "proofs").exists()


@pytest.mark.slow
def test_a_key_of_format_1_signs_and_one_command_lets_strangers_check_it(stage):
    listen = stage.make_keys(2)
    for key in (ROOT / "tests/fixtures/format-1/keys").iterdir():
        shutil.copyfile(key, stage.folder / "keys" / f"host0{key.suffix}")
    secret = Path("keys/host0.key_secret").read_bytes()
    main = stage.bgc("train", *listen, "--tolerate", 1, "--steps", 2, "--json", "--out", stage.run)
    stage.worker(0, "--attack", "nudge"), stage.worker(1)
    assert main.result()["convicted"] == [0]
    assert "bgc keygen --upgrade host0" in main.stderr
    with pytest.raises(bgc_async.InputError, match="bgc keygen --upgrade host0"):
        verdict(stage, 0)
    before = zmq.auth.load_certificate("keys/host0.key")
    assert [bgc("keygen", "--upgrade", "keys/host0").returncode for _ in range(2)] == [0, 0]
    assert verdict(stage, 0).lied
    assert zmq.auth.load_certificate("keys/host0.key") == before
    assert Path("keys/host0.key_secret").read_bytes() == secret


MODEL = """
from torch import nn
from helper import WIDTH

def loss(module, batch):
    return nn.functional.cross_entropy(module(batch[0]), batch[1])

def build():
    return nn.Sequential(nn.Linear(8, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 2)), loss
"""


@pytest.mark.long
@pytest.mark.parametrize("portable", [False, True])
def test_a_proof_from_protect_needs_the_same_code_and_like_hardware(stage, portable):
    torch = pytest.importorskip("torch")
    Path("model.py").write_text(MODEL)
    Path("helper.py").write_text("WIDTH = 5\n")
    module, loss = bgc_async.host.plugins.load_object("model.py:build", "model")()
    cluster = keyed(stage, {0: "sign-flip"}, 2, "--model", "model.py:build")
    with bgc_async.protect(
        module, loss, micro_batch=4, tolerate=1, portable=portable, **cluster
    ) as c:
        c.backward((torch.randn(12, 8), torch.randint(2, (12,))))
    proof, key, model = stranger(stage, 0, model="model.py:build")
    helper = Path(shutil.copy("helper.py", Path(proof).parent))
    assert portable or bgc_async.verify_proof(proof, key, model=model).lied

    unlike = environment(ATEN_CPU_CAPABILITY="default")
    done = bgc("verify", proof, "--key", key, "--model", model, env=unlike, cwd=helper.parent)
    said = done.returncode, "lied" in done.stdout, "cannot tell" in done.stdout
    assert said == ((0, True, False) if portable else (1, False, True))
    helper.write_text("WIDTH = 5\nimport torch.nn; torch.nn.Tanh = torch.nn.ReLU\n")
    for other, problem in ((model, "not the one that the worker signed for"), (None, "no code")):
        with pytest.raises(bgc_async.InputError, match=problem):
            bgc_async.verify_proof(proof, key, model=other)


LIBRARY_USER = """
import numpy as np
import limits

class Model:
    def initial(self, seed):
        return np.zeros(1)

    def gradient(self, parameters, features, targets, seed):
        return 1.0, limits.clip(parameters)
"""


def test_another_release_of_a_library_is_turned_away_whatever_its_distribution_is_called(stage):
    Path("model.py").write_text(LIBRARY_USER)
    for release in (1, 2):
        (info := Path(f"site-{release}/limits_python-{release}.dist-info")).mkdir(parents=True)
        (info / "METADATA").write_text(f"Name: limits_python\nVersion: {release}\n")
        (info / "RECORD").write_text("limits.py,,\n")
        (info.parent / "limits.py").write_text(f"clip = lambda x: x.clip(-{release}00, None)\n")
    first, second = (f"{ROOT}:{stage.folder}/site-{release}" for release in (1, 2))
    model = "--model", "model.py:Model"
    stage.bgc("train", *stage.make_keys(1), *model, "--tolerate", 0, PYTHONPATH=first)
    worker = stage.worker(0, *model, PYTHONPATH=second)
    assert worker.wait() == 2
    assert re.search("its machine is limits 2, .* the main node's is limits 1,", worker.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(("step", "place"), [(0, "output bytes"), (1, "for 0.")])
def test_a_lie_in_either_pass_of_a_call_is_proved(stage, step, place):
    torch = pytest.importorskip("torch")
    Path("model.py").write_text(MODEL)
    Path("helper.py").write_text("WIDTH = 5\n")
    module, _ = bgc_async.host.plugins.load_object("model.py:build", "model")()
    module.args = {"token": "t0ken"}
    options = keyed(stage, {0: f"sign-flip,start={step}"}, 2, "--model", "model.py:build")
    with bgc_async.protect(module, micro_batch=4, tolerate=1, **options) as cluster:
        module(torch.randn(12, 8)).softmax(0).square().sum().backward()
    (conviction,) = bgc_async.audit_run(cluster.run_dir, model="model.py:build").convictions
    assert (conviction["step"], conviction["basis"], conviction["samples"]) == (step, "data", 4)
    proof, key, model = stranger(stage, 0, model="model.py:build")
    shutil.copy("helper.py", Path(proof).parent)
    verdict = bgc_async.verify_proof(proof, key, model=model)
    assert (verdict.lied, place in verdict.sentence) == (True, True), verdict.sentence
    assert b"t0ken" not in Path(proof).read_bytes()


@pytest.mark.slow
def test_remote_workers_train_large_weights_to_the_same_bits_and_a_lie_is_proved(stage):
    torch = pytest.importorskip("torch")
    Path("model.py").write_text(MODEL)
    Path("helper.py").write_text("WIDTH = 300_001\n")
    module, _ = bgc_async.host.plugins.load_object("model.py:build", "model")()
    alone, batch = copy.deepcopy(module), torch.randn(8, 8)
    remote = keyed(stage, {0: "sign-flip,start=5"}, 2, "--model", "model.py:build")
    for one, options in ((module, remote | {"tolerate": 1}), (alone, {"single": True})):
        optimizer = torch.optim.SGD(one.parameters(), 1e-5)
        with bgc_async.protect(one, micro_batch=4, **options):
            for _ in range(4):
                one(batch).square().mean().backward()
                optimizer.step()
        if one is module:
            proof, key, model = stranger(stage, 0, model="model.py:build")
    torch.testing.assert_close(module.state_dict(), alone.state_dict(), rtol=0, atol=0)
    shutil.copy("helper.py", Path(proof).parent)
    assert bgc_async.verify_proof(proof, key, model=model).lied


PAUSING = """
import os, threading, numpy as np

class Pausing:
    def __init__(self):
        if "PAUSED" in os.environ:
            open(os.environ["PAUSED"], "w").close()
            threading.Event().wait()

    def initial(self, seed):
        return np.zeros(2)

    def gradient(self, parameters, features, targets, seed):
        return 1.0, parameters - 1
"""


@pytest.mark.slow
def test_a_killed_verifier_leaves_no_process_computing(stage):
    Path("model.py").write_text(PAUSING)
    options = keyed(stage, {0: "nudge"}, 2, "--model", "model.py:Pausing")
    bgc_async.train(steps=1, tolerate=1, model="model.py:Pausing", **options)
    proof, key, model = stranger(stage, 0, model="model.py:Pausing")
    verifier = stage.bgc(
        "verify", proof, "--key", key, "--model", model, PAUSED=stage.folder / "paused"
    )
    wait_until((stage.folder / "paused").exists)
    (child,) = processes_below(verifier.process)
    verifier.process.kill()
    wait_until(lambda: not is_alive(child))
