"""A main node that is interrupted, killed, or out of disk."""

import resource
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import bgc_async
from bgc_async import InputError
from tests.support import (
    PLUG_INS,
    ROOT,
    bgc,
    events,
    is_alive,
    last_step,
    mostly_long,
    single_digest,
    wait_until,
)

CLUSTER = ["--steps", 300, "--workers", 3, "--tolerate", 1]


@pytest.mark.parametrize(
    "number",
    mostly_long([signal.SIGINT, signal.SIGTERM, signal.SIGKILL], signal.SIGINT, signal.SIGKILL),
)
def test_a_stopped_run_leaves_nothing_behind_and_resumes(stage, number):
    launcher = [sys.executable, ROOT / "launch" / "local.py"]
    attacks = "--attack", "1=collude,start=5", "--attack", f"0={PLUG_INS}:Dawdler,start=21"
    main = stage.start(*launcher, *CLUSTER, *attacks, "--out", stage.run)
    wait_until(lambda: last_step(stage.run) > 2)
    workers = main.workers()
    wait_until(lambda: last_step(stage.run) > 20)
    workers[2].suspend()
    main.process.send_signal(number)
    assert main.wait() == (-number if number == signal.SIGKILL else 130)
    wait_until(lambda: not any(map(is_alive, workers)) and not list(stage.temporary.iterdir()))
    assert "Traceback" not in main.stderr
    with (stage.run / "audit.jsonl").open("a") as log:
        log.write('{"event":"step","st')
    audit = bgc_async.audit_run(stage.run)
    assert (audit.valid, audit.finished) == (True, False)

    result = stage.bgc("train", "--resume", stage.run, "--json").result()
    assert (result["model_sha256"], result["convicted"]) == (single_digest(steps=300), [1])
    assert not [step for step in events(stage.run, "step")[6:] if "1" in step["responses"]]
    assert (events(stage.run, "resumed")[0]["step"] > 20) or number == signal.SIGKILL
    assert bgc_async.audit_run(stage.run, replay=True, expect=result["log_head"]).valid


@pytest.mark.slow
def test_the_next_run_sweeps_up_after_one_that_was_killed_whole(stage):
    main = stage.bgc("train", *CLUSTER, "--steps", 10**6, "--out", stage.run)
    wait_until(lambda: last_step(stage.run) > 0)
    other = ["train", "--steps", 1, "--workers", 1, "--tolerate", 0, "--json"]
    stage.bgc(*other).result()
    family = main.process.children(recursive=True)
    for process in (main.process, *family):
        process.suspend()  # Or else one of them would clean up.
    for process in family:
        process.kill()
    main.kill()
    assert list(stage.temporary.iterdir())
    stage.bgc(*other).result()
    assert not list(stage.temporary.iterdir())


@pytest.mark.slow
def test_a_running_run_cannot_be_resumed(stage):
    stage.bgc("train", "--single", "--steps", 10**7, "--out", stage.run)
    wait_until(lambda: last_step(stage.run) > 0)
    with pytest.raises(InputError, match="in use"):
        bgc_async.train(resume=stage.run)


def test_a_log_cut_at_any_byte_resumes(tmp_path):
    options = {"steps": 8, "model": "logistic"}
    bgc_async.train(**options, single=True, out="run")
    log = Path("run/audit.jsonl")
    whole = log.read_bytes()
    ends = [at for at, byte in enumerate(whole) if byte == 10]
    for size in {end + shift for end in ends for shift in (0, 1, 40)}:
        log.write_bytes(whole[:size])
        for name in ("checkpoint.npz", "result.json"):
            Path("run", name).unlink(missing_ok=True)
        assert bgc_async.train(resume="run").model_sha256 == single_digest(**options)
        assert bgc_async.audit_run("run").valid


class Decaying:
    def __init__(self, rate):
        self.rate = rate

    def initial(self, seed):
        return np.ones(3)

    def gradient(self, parameters, features, targets, seed):
        return 1.0, parameters * self.rate


def stop_in_step_15(**options):
    def on_event(event):
        if event["event"] == "step" and event["step"] == 15:
            raise EOFError

    with pytest.raises(EOFError):
        bgc_async.train(
            steps=20, checkpoint_every=10, single=True, out="run", on_event=on_event, **options
        )


class Turning(Decaying):
    """It is the same as `Decaying(1)` for the first steps."""

    def gradient(self, parameters, features, targets, seed):
        return 1.0, parameters * (self.rate if parameters[0] < 0.995 else 1)


@pytest.mark.parametrize(("other", "step"), [(Decaying(1.5), 0), (Turning(1.5), 10)])
def test_a_step_with_another_gradient_stops_the_resume_and_loses_nothing(other, step):
    stop_in_step_15(model=Decaying(1))
    with pytest.raises(InputError, match=f"step {step} now gives another gradient"):
        bgc_async.train(resume="run", model=other)
    result = bgc_async.train(resume="run", model=(model := Decaying(1)))
    assert result.model_sha256 == single_digest(model=model, steps=20)
    assert bgc_async.audit_run("run").valid


RIDGE = """
import numpy as np

class Ridge:
    def initial(self, seed):
        return np.zeros(3)

    def gradient(self, parameters, features, targets, seed):
        return 1.0, parameters - 1 + 0 * (parameters[0] > 0.005)

if __name__ == "__main__":
    steps = 10
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "goes_on_from"),
    [
        ("steps = 10", "steps = 20  # More.", 10),
        ("import numpy", "import os, numpy", 0),
        ("parameters - 1", "parameters - 2", "the model is not the one that this run trained"),
        ("+ 0 *", "+ 9 *", "step 6 now gives another gradient"),
    ],
)
def test_after_an_edit_of_the_code_a_resume_gives_the_unbroken_model_or_stops(
    old, new, goes_on_from
):
    Path("model.py").write_text(RIDGE)
    bgc_async.train(model="model.py:Ridge", steps=10, single=True, out="run")
    checkpoint = Path("run/checkpoint.npz").read_bytes()
    Path("model.py").write_text(RIDGE.replace(old, new))
    if isinstance(goes_on_from, str):
        with pytest.raises(InputError, match=goes_on_from):
            bgc_async.train(resume="run", steps=20, checkpoint_every=1)
        assert Path("run/checkpoint.npz").read_bytes() == checkpoint
        Path("model.py").write_text(RIDGE)
        goes_on_from = 10
    result = bgc_async.train(resume="run", steps=20)
    assert (
        result.model_sha256
        == bgc_async.train(model="model.py:Ridge", steps=20, single=True).model_sha256
    )
    assert events("run", "resumed")[-1]["step"] == goes_on_from
    assert bgc_async.audit_run("run", replay=True).valid


@pytest.mark.slow
def test_a_resume_keeps_the_latest_options_and_the_earlier_warnings():
    options = {"workers": 2, "tolerate": 1, "spot_check": 0, "attacks": {1: "crash,start=2"}}
    first = bgc_async.train(steps=4, **options, out="run")
    bgc_async.train(resume="run", steps=8, spot_check=1)
    last = bgc_async.train(resume="run", steps=12)
    assert [event["step"] for event in events("run", "spot_check")] == list(range(4, 12))
    assert first.warnings
    assert set(first.warnings) <= set(last.warnings)


@pytest.mark.parametrize("name", ["parameters.0.weight", "optimizer.mean"])
def test_an_edited_checkpoint_is_refused(name):
    stop_in_step_15()
    arrays = dict(np.load("run/checkpoint.npz"))
    np.savez("run/checkpoint.npz", **arrays | {name: -arrays[name]})
    with pytest.raises(InputError, match=r"not one that audit\.jsonl records"):
        bgc_async.train(resume="run")


@pytest.mark.slow
def test_a_finished_run_is_carried_on_to_more_steps():
    options = {"workers": 3, "tolerate": 1, "attacks": {0: "nudge,start=6"}}
    bgc_async.train(steps=4, **options, out="run")
    assert bgc("train", "--resume", "run", "--steps", 5).returncode == 0
    result = bgc_async.train(resume="run", steps=9, **options)
    assert (result.steps, result.convicted) == (9, [0])
    assert result.model_sha256 == single_digest(steps=9)
    assert bgc_async.train(resume="run") == result
    assert bgc_async.audit_run("run", replay=True, expect=result.log_head).valid
    with pytest.raises(InputError, match="`steps` was 9, not 8"):
        bgc_async.train(resume="run", steps=8)


def test_changed_settings_and_data_are_refused_by_name():
    features = np.random.default_rng(0).normal(size=(50, 3))
    np.savez("data.npz", X=features, y=features[:, 0] > 0)
    first = bgc_async.train("data.npz", steps=3, single=True, out="run")
    before = Path("run/audit.jsonl").read_bytes()
    assert bgc_async.train("data.npz", steps=3, resume="run") == first
    with pytest.raises(InputError, match=r"`lr` was 0\.002, not 0\.5; `seed` was 0, not 1"):
        bgc_async.train(resume="run", lr=0.5, seed=1)
    with pytest.raises(InputError, match="holds an earlier run"):
        bgc_async.train(out="run")
    np.savez("data.npz", X=features[::-1], y=features[:, 0] > 0)
    with pytest.raises(InputError, match="the data is not what this run was trained on"):
        bgc_async.train(resume="run")
    assert Path("run/audit.jsonl").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("limit", [60_000, 150_000], ids=["checkpoint", "log"])
def test_a_full_disk_is_a_clear_error_and_loses_nothing(limit):
    def cap():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    full = bgc("train", *CLUSTER, "--checkpoint-every", 20, "--out", "run", preexec_fn=cap)
    assert full.returncode == 1
    assert "Free some space" in full.stderr
    assert "Traceback" not in full.stderr
    assert not list(Path("run").glob(".*"))
    assert bgc_async.train(resume="run").model_sha256 == single_digest(steps=300)
    assert (events("run", "resumed")[0]["step"] > 0) == (limit > 100_000)
    assert bgc_async.audit_run("run").valid
