"""Forgeries of real logs. Each must fail the audit, at the right line."""

import hashlib
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import bgc_async
from bgc_async import audit_run
from bgc_async.digests import arrays_sha256
from tests.support import bgc, events, mostly_long

Q = 2**61 - 1
RUNS = {
    "compute": {
        "attacks": {1: "collude,start=3", 4: "lie-then-stall,start=6", 0: "silent,start=2"}
    },
    "vote": {
        "workers": 5,
        "redundancy": 2,
        "leaf": "vote",
        "attacks": {0: "collude", 1: "random", 4: "silent,stop=1"},
    },
}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, options in RUNS.items():
        bgc_async.train(steps=12, batch_size=50, model="logistic", **options, out=folder / name)
    return folder


@pytest.fixture
def log(originals, request):
    shutil.copytree(originals / getattr(request, "param", "compute"), "run")
    return events("run")


def save(log, rechain=False):
    """The chain as the docs define it, written apart from the product's."""
    head = ""
    for event in log if rechain else ():
        body = json.dumps(
            {k: v for k, v in event.items() if k != "hash"}, sort_keys=True, separators=(",", ":")
        )
        head = event["hash"] = hashlib.sha256((head + body).encode()).hexdigest()
    Path("run/audit.jsonl").write_text("".join(json.dumps(event) + "\n" for event in log))
    if rechain:
        result = json.loads(Path("run/result.json").read_text())
        forged = {"log_head": head, "convicted": log[-1].get("convicted")}
        Path("run/result.json").write_text(json.dumps(result | forged))


def find(log, kind):
    return next(index for index, event in enumerate(log) if event["event"] == kind)


def assert_fails_at(index, **options):
    report = audit_run("run", **options)
    assert (report.valid, report.line) == (False, index + 1), report.problem


@pytest.mark.parametrize("log", RUNS, indirect=True)
def test_an_untouched_log_passes_also_after_javascript_has_read_it(log):
    head = log[-1]["hash"]
    save(
        [json.loads(json.dumps(event), parse_int=lambda text: int(float(text))) for event in log],
        True,
    )
    report = audit_run("run", replay=True, expect=head)
    assert (report.valid, report.finished, len(report.convicted)) == (True, True, 2)
    assert {conviction["basis"] for conviction in report.convictions} == {"data"}


def test_the_command_explains_each_conviction(log):
    conviction = log[find(log, "conviction")]
    true = int(log[find(log, "local_computation")]["value"])
    true = (true - Q if true > Q // 2 else true) / 2**32
    said = bgc("audit", "run").stdout
    for part in (
        "step 3",
        "worker 1",
        f"sample {conviction['training_unit']}",
        "0.weight[0,0]",
        f"{true:.6g}",
    ):
        assert part in said
    wrong = bgc("audit", "run", "--expect", "00", "--json")
    assert (wrong.returncode, json.loads(wrong.stdout)["line"]) == (1, len(log))


@pytest.mark.parametrize("rechain", [False, True])
def test_a_changed_symbol(log, rechain):
    symbols = log[at := find(log, "match")]["symbols"]
    symbols[min(symbols)] = str((int(symbols[min(symbols)]) + 1) % Q)
    save(log, rechain)
    assert_fails_at(at)


@pytest.mark.parametrize("rechain", [False, True])
@pytest.mark.parametrize("kind", ["match", "leaf", "local_computation", "conviction"])
def test_a_removed_line(log, kind, rechain):
    del log[at := find(log, kind)]
    save(log, rechain)
    assert_fails_at(at)


@pytest.mark.parametrize("rechain", [False, True])
def test_swapped_lines(log, rechain):
    at = find(log, "match")
    log[at], log[at + 1] = log[at + 1], log[at]
    save(log, rechain)
    assert_fails_at(at)


@pytest.mark.parametrize("name", ["parameters.0.bias", "test_rows"])
def test_a_swapped_model(log, name):
    arrays = dict(np.load("run/model.npz"))
    np.savez("run/model.npz", **arrays | {name: arrays[name] + 1})
    assert_fails_at(len(log) - 1)


def test_a_log_cut_short_is_unfinished_unless_a_result_says_otherwise(log):
    save(log[:20])
    assert_fails_at(20)
    Path("run/result.json").unlink()
    assert audit_run("run").describe()[0].startswith("VALID, but unfinished")


@pytest.mark.parametrize("log", RUNS, indirect=True)
@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("is_added", [False, True])
def test_an_honest_workers_conviction_with_the_chain_recomputed(log, which, is_added):
    at = [index for index, event in enumerate(log) if event["event"] == "conviction"][which]
    forged = log[at] | {"worker": 2}
    log[at : at + (not is_added)] = [forged]
    save(log, rechain=True)
    assert_fails_at(at)


def test_a_false_local_computation_needs_the_data_to_be_seen(log):
    log[at := find(log, "local_computation")]["value"] = "12345"
    save(log, rechain=True)
    assert_fails_at(at)
    log[0]["sources"]["data"] = "moved.csv"
    save(log, rechain=True)
    assert_fails_at(at + 1)


def test_swapped_evidence(log):
    arrays = dict(np.load("run/disputes/step-3.npz"))
    np.savez("run/disputes/step-3.npz", **arrays | {"parameters": arrays["parameters"] + 1})
    assert_fails_at(find(log, "evidence"))


def test_a_false_gradient_needs_the_replay_to_be_seen(log):
    log[at := find(log, "step")]["gradient"] = "0" * 32
    save(log, rechain=True)
    assert audit_run("run").valid
    assert_fails_at(at, replay=True)


@pytest.mark.parametrize(
    ("kind", "name"),
    [("step", "loss"), ("evaluation", "test_accuracy"), ("run_finished", "test_rmse")],
)
def test_a_false_loss_or_score_needs_the_replay_to_be_seen(log, kind, name):
    log[at := find(log, kind)][name] = 0.123
    save(log, rechain=True)
    Path("run/result.json").unlink()
    assert audit_run("run").valid
    assert_fails_at(at, replay=True)


def test_other_preprocessing_needs_the_replay_to_be_seen(log):
    arrays = dict(np.load("run/model.npz"))
    arrays["test_rows"] = arrays["test_rows"][::-1].copy()
    np.savez("run/model.npz", **arrays)
    del arrays["format"]
    log[-1]["model_file_sha256"] = arrays_sha256(arrays)
    save(log, rechain=True)
    assert audit_run("run").valid
    assert_fails_at(len(log) - 1, replay=True)


@pytest.mark.parametrize("name", ["convicted", "warnings", "model_sha256", "run_dir"])
def test_a_result_that_lacks_a_field(log, name):
    result = json.loads(Path("run/result.json").read_text())
    del result[name]
    Path("run/result.json").write_text(json.dumps(result))
    assert_fails_at(len(log) - 1)


def test_a_step_that_was_redone_with_another_gradient(log):
    at = find(log, "step")
    log[at + 1 :] = [{"event": "resumed", "step": 0}, *(dict(e) for e in log[at - 1 : at + 1])]
    log[-1]["gradient"] = "0" * 32
    save(log, rechain=True)
    assert "another gradient" in audit_run("run").problem


@pytest.mark.parametrize("given", [{}, {"data": "moved.csv"}, {"test_data": "moved.csv"}])
def test_the_audit_runs_no_code_that_a_log_names(log, given):
    Path("moved.csv").write_text("x,y\n" + "1,0\n2,1\n" * 20)
    Path("planted.py").write_text("open('ran', 'w')")
    log[0]["settings"]["model"] = "planted.py:build"
    save(log, rechain=True)
    assert "--model" in audit_run("run", **given).notes[0]
    assert not Path("ran").exists()


MEAN = """
import numpy as np

class Mean:
    def initial(self, seed):
        return np.zeros(1)

    def gradient(self, parameters, features, targets, seed):
        errors = parameters[0] - targets
        return np.mean(errors**2), np.array([2 * errors.mean()])
"""


@pytest.mark.parametrize("was_named", [True, False])
def test_the_model_may_be_given_from_anywhere_but_must_be_the_same(was_named):
    Path("trained.py").write_text(MEAN)
    model = "trained.py:Mean" if was_named else runpy.run_path("trained.py")["Mean"]()
    bgc_async.train(model=model, steps=2, workers=2, tolerate=1, attacks={1: "nudge"}, out="run")
    Path("trained.py").rename("moved.py")
    audit = audit_run("run", model="moved.py:Mean", replay=True)
    assert (audit.valid, audit.replayed, audit.convicted, audit.notes) == (True, True, [1], [])
    Path("other.py").write_text(MEAN.replace("zeros", "ones"))
    with pytest.raises(bgc_async.InputError, match="not the one that this run trained"):
        audit_run("run", model="other.py:Mean")


@pytest.mark.parametrize("value", mostly_long([None, "x", -1, [], {}, [[1]], 1e300], None, [[1]]))
def test_no_value_in_any_field_crashes_the_audit(log, value):
    log[0]["sources"]["data"] = "moved.csv"
    firsts = {event["event"]: event for event in reversed(log)}
    failures = 0
    for event in firsts.values():
        for field in event.keys() - {"hash"}:
            event[field], kept = value, event[field]
            save(log, rechain=True)
            failures += not audit_run("run").valid
            event[field] = kept
    assert failures > 50
