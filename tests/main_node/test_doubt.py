"""More than s liars may have spoilt a model. Everything says so, until that is settled."""

import asyncio
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bgc_async
from bgc_async import TooManyFaultsError, audit_run, train
from bgc_async.adversaries import load_attack
from bgc_async.audit.report import write_report
from bgc_async.store.doubt import Reliance
from tests.support import bgc, events, single_digest

MODEL = {"model": "mlp:8", "batch_size": 50, "steps": 12}
CLUSTER = {"workers": 4, "tolerate": 1, "spot_check": 0, "out": "run"}
ROWS = np.zeros((2, 64))


class Pair:
    """Two workers agree on a lie in some steps. Later each lies alone, and is convicted."""

    def __init__(self, first=2, last=4):
        self.steps, self.collude = range(first, last + 1), load_attack("collude")

    def respond(self, query, honest, view):
        if view.step in self.steps:
            return self.collude.respond(query, honest, view)
        return (honest + (view.step == 6 + view.worker)) % view.modulus


class Phantom(Pair):
    """Workers 0 and 2 share no sample. They add their shares of one that does not exist."""

    def respond(self, query, honest, view):
        if view.step in self.steps:
            honest[0] = (int(honest[0]) + (1 - view.worker) * 2**30) % view.modulus
            return honest
        return super().respond(query, honest, view)


def says_so(caplog):
    """Which of the ways to look at a run tell of a doubt."""
    caplog.clear()
    bgc_async.predict("run", ROWS)
    said = {
        "audit": audit_run("run").doubt,
        "report": write_report("run").read_text(),
        "status": bgc("status", "run").stdout.splitlines()[0],
        "predict": caplog.text,
    }
    return {name for name, text in said.items() if "in doubt from step 0" in (text or "")}


EVERYTHING = {"audit", "report", "status", "predict"}


@pytest.mark.slow
@pytest.mark.parametrize(("liars", "attack"), [((0, 1), Pair), ((0, 2), Phantom)])
def test_convicts_who_answered_together_put_the_model_in_doubt_until_it_is_redone(
    liars, attack, caplog
):
    spoilt = train(**MODEL, **CLUSTER, rebalance=True, attacks={w: attack() for w in liars})
    assert spoilt.model_sha256 != single_digest(**MODEL)
    assert "in doubt from step 0" in spoilt.doubt
    assert spoilt.doubt in spoilt.warnings
    assert says_so(caplog) == EVERYTHING
    assert "the replay gives another gradient" in audit_run("run", replay=True).problem
    bgc_async.predict(shutil.copy("run/model.npz", "alone.npz"), ROWS)
    assert caplog.text.count("in doubt") == 2

    result = train(resume="run")
    assert (result.model_sha256, result.convicted) == (single_digest(**MODEL), list(liars))
    assert (result.doubt, result.warnings, says_so(caplog)) == (None, [], set())
    assert audit_run("run", replay=True).valid


@pytest.mark.slow
def test_a_replay_settles_a_doubt_about_a_model_that_is_right(caplog, monkeypatch):
    attack = f"0,1={__file__}:Pair,first=99"
    flags = "--workers 4 --tolerate 1 --rebalance --model mlp:8 --batch-size 50 --steps 12 --json"
    done = bgc("train", *flags.split(), "--attack", attack, "--spot-check", 0, "--out", "run")
    assert (done.returncode, json.loads(done.stdout)["model_sha256"]) == (3, single_digest(**MODEL))
    assert says_so(caplog) == EVERYTHING
    audit = audit_run("run", replay=True)
    assert (audit.valid, audit.doubt, says_so(caplog)) == (True, None, set())
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("XDG_STATE_HOME", str(Path("other").absolute()))
        assert audit_run("run").doubt

    assert train(resume="run", steps=14).model_sha256 == single_digest(**MODEL | {"steps": 14})
    assert events("run", "resumed")[0]["step"] == 12
    assert "The log says a replay settled that" in audit_run("run").notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("workers", [2, 4])
def test_a_run_that_failed_a_spot_check_resumes_to_the_right_model(workers, caplog):
    attacks = dict.fromkeys([0, 1], "collude,start=2")
    train(**MODEL | {"steps": 5}, **CLUSTER | {"workers": workers}, attacks=attacks)
    with pytest.raises(TooManyFaultsError, match="in doubt from step 0"):
        train(resume="run", steps=12, spot_check=1, attacks=attacks)
    assert says_so(caplog) == EVERYTHING

    def stop(event):
        if event["event"] == "resumed":
            raise EOFError

    with pytest.raises(EOFError):
        train(resume="run", on_event=stop)
    assert says_so(caplog) == EVERYTHING, "the saved model is still the spoilt one"
    result = train(resume="run", attacks=attacks)
    assert (result.model_sha256, result.convicted) == (single_digest(**MODEL), [0, 1])
    assert says_so(caplog) == set()
    assert audit_run("run", replay=True).valid


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["round", "spot_check", "evidence"])
async def test_an_interrupt_does_not_erase_a_failed_spot_check(moment):
    def interrupt(event):
        if event["event"] == moment and event["step"] == 3:
            training.cancel()

    options = CLUSTER | {"spot_check": 1, "attacks": dict.fromkeys([0, 1], "collude,start=3")}
    training = asyncio.create_task(bgc_async.train_async(**MODEL, **options, on_event=interrupt))
    with pytest.raises((asyncio.CancelledError, TooManyFaultsError)):
        await training
    if moment == "round" and len(events("run", "spot_check")) == 3:
        assert len(events("run", "step")) == 3, "it ended before the check, and so took no step"
    else:
        audit = audit_run("run")
        assert (audit.valid, audit.convicted, "from step 3" in audit.doubt) == (True, [0, 1], True)


def test_what_is_in_doubt():
    def first_step(answers, convicted, pools=((0, 1, 2, 3),), failed=None):
        reliance = Reliance({"settings": {"tolerate": 1}, "own_loop": False})
        reliance.pools = pools
        for step, workers in answers.items():
            reliance.rely(step, workers, ())
        reliance.review(convicted)
        if failed:
            reliance.fail_a_check(failed)
        return reliance.doubt and reliance.doubt.step

    assert first_step({0: {0, 1}, 4: {0, 1, 2}}, {0, 2}) == 4
    assert first_step({0: {0, 1}, 4: {1, 2}}, {0, 2}) is None
    assert first_step({0: {0, 1, 2, 3}}, {0, 2}, pools=[(0, 1), (2, 3)]) is None
    assert first_step({2: {0, 1}, 7: {0, 1}}, (), failed=9) == 2
    assert first_step({}, (), failed=9) == 9


def test_a_loop_carries_its_doubt_over_a_restart():
    torch = pytest.importorskip("torch")
    module, batch = torch.nn.Linear(2, 1), torch.ones(8, 2)
    options = {"workers": 4, "tolerate": 1, "micro_batch": 2, "assignment": "cyclic"}
    attacks = {0: "nudge,start=1", 1: "nudge,start=3"}
    with bgc_async.protect(module, lambda m, x: m(x).mean(), **options, attacks=attacks) as first:
        for _ in range(4):
            first.backward(batch)
    assert "in doubt from step 0" in first.doubt
    with bgc_async.protect(module, lambda m, x: m(x).mean(), single=True) as second:
        second.load_state_dict(first.state_dict())
    assert second.doubt == first.doubt == audit_run(second.run_dir).doubt
