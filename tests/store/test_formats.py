"""Folders and keys as each released format wrote them. These fixtures are never regenerated."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_digits

import bgc_async
from bgc_async.audit.report import write_report
from bgc_async.store.log import LOG_FORMAT
from tests.support import ROOT, single_digest

FIXTURES = ROOT / "tests" / "fixtures"
RUNS = sorted(str(run.parent.relative_to(FIXTURES)) for run in FIXTURES.rglob("finished"))
PROOFS = sorted(str(proof.relative_to(FIXTURES)) for proof in FIXTURES.rglob("proof"))
NOT_RESUMED = {"format-1/misread", "format-1/pytorch"}
"""Today's rules read other samples from the first one's table, and give the second other labels."""
NOT_RECOMPUTED = NOT_RESUMED | {"format-1/function"}


@pytest.fixture(params=RUNS)
def result(request):
    if "pytorch" in request.param:
        pytest.importorskip("torch")
    shutil.copytree(FIXTURES / request.param, ".", dirs_exist_ok=True)
    return json.loads(Path("finished/result.json").read_text())


def named():
    """The run's data and code, which a folder that was made elsewhere does not choose."""
    model = "model.py:build" if Path("model.py").exists() else None
    return {"data": next(Path().glob("data.*"), None), "model": model}


def test_every_released_format_has_fixtures():
    assert {run.split("/")[0] for run in RUNS} >= {f"format-{n}" for n in range(1, LOG_FORMAT)}


def test_it_audits_and_reports(result, request):
    audit = bgc_async.audit_run("finished", replay=True, expect=result["log_head"], **named())
    assert (audit.valid, audit.convicted) == (True, result["convicted"]), audit.problem
    if request.node.callspec.id in NOT_RECOMPUTED:
        assert not audit.replayed
        assert "Commit 90b717f of bgc-async can recompute it" in audit.notes[0]
    else:
        assert (audit.replayed, audit.notes) == (True, [])
        assert {conviction["basis"] for conviction in audit.convictions} == {"data"}
    assert "The audit passed" in write_report("finished").read_text()
    assert "Unfinished" in write_report("interrupted").read_text()


def test_it_predicts(result):
    if named()["data"]:
        expected = json.loads(Path("predictions.json").read_text())
        assert bgc_async.predict("finished", **named()).tolist() == expected
    else:
        digits, rows = load_digits(), np.load("finished/model.npz")["test_rows"]
        labels = bgc_async.predict("finished", digits.images[rows]).astype(int)
        assert (labels == digits.target[rows]).mean() == result["test_accuracy"]


@pytest.mark.parametrize("run", [run for run in RUNS if "pytorch" in run])
def test_its_weights_load(run):
    pytest.importorskip("torch")
    module = runpy.run_path(FIXTURES / run / "model.py")["build"]().module
    assert not any(module.load_state_dict(bgc_async.load_state_dict(FIXTURES / run / "finished")))


@pytest.mark.slow
def test_it_resumes_and_is_carried_on(result, request):
    if request.node.callspec.id in NOT_RESUMED:
        before = Path("interrupted/audit.jsonl").read_bytes()
        with pytest.raises(bgc_async.InputError, match="Commit 90b717f of bgc-async can"):
            bgc_async.train(resume="interrupted", **named())
        assert Path("interrupted/audit.jsonl").read_bytes() == before
        return
    resumed = bgc_async.train(resume="interrupted", **named())
    assert (resumed.model_sha256, resumed.convicted) == (result["model_sha256"], [0])
    first = bgc_async.train(resume="finished", steps=11, **named())
    second = bgc_async.train(resume="interrupted", steps=11)
    assert first.model_sha256 == second.model_sha256 != result["model_sha256"]
    for run in "finished", "interrupted":
        audit = bgc_async.audit_run(run, replay=True)
        assert (audit.valid, audit.replayed) == (
            True,
            request.node.callspec.id not in NOT_RECOMPUTED,
        )


def test_a_conviction_of_format_3_keeps_its_proof():
    run = FIXTURES / "format-3" / "built-in" / "invited"
    (conviction,) = bgc_async.audit_run(run, replay=True).convictions
    assert (conviction["proof"], conviction["samples"]) == ("proofs/worker-1.npz", 1)
    assert bgc_async.verify_proof(run / conviction["proof"], run.with_suffix(".key")).lied


def test_a_run_of_format_3_that_failed_a_spot_check_resumes():
    shutil.copytree(FIXTURES / "format-3" / "built-in" / "doubted", "run")
    assert "in doubt from step 3" in bgc_async.audit_run("run").doubt
    result = bgc_async.train(resume="run")
    assert result.model_sha256 == single_digest(model="logistic", steps=8, batch_size=8)
    assert bgc_async.audit_run("run", replay=True).valid


def test_a_later_format_is_refused_by_name(result):
    log = Path("finished/audit.jsonl")
    log.write_text(log.read_text().replace('"format":', '"format":9', 1))
    assert "Upgrade bgc-async" in bgc_async.audit_run("finished").problem


@pytest.mark.parametrize(("name", "folder"), [("main", "."), ("host0", "keys")])
def test_a_key_pair_serves_on_either_side(stage, name, folder):
    listen = stage.make_keys(1)
    for key in (FIXTURES / "format-1" / "keys").iterdir():
        shutil.copyfile(key, stage.folder / folder / f"{name}{key.suffix}")
    main = stage.bgc("train", *listen, "--tolerate", 0, "--steps", 3, "--json")
    assert stage.worker(0).wait() == 0
    result = main.result()
    assert (result["model_sha256"], result["stand_ins"]) == (single_digest(steps=3), 0)


@pytest.mark.parametrize("proof", PROOFS)
def test_a_stored_proof_stands_unless_it_could_be_forged(proof):
    folder, model = FIXTURES / proof, None
    if "pytorch" in proof:
        pytest.importorskip("torch")
        model = f"{folder.parent / 'model.py'}:build"
    verdict = bgc_async.verify_proof(folder / "worker-1.npz", folder / "liar.key", model=model)
    if model and "format-2" in proof:
        assert (verdict.outcome, "of format 1" in verdict.sentence) == ("cannot tell", True)
    else:
        assert verdict.lied, verdict.sentence


def test_a_protected_loop_audits():
    pytest.importorskip("torch")
    shutil.copytree(FIXTURES / "format-2" / "pytorch-protect", ".", dirs_exist_ok=True)
    audit = bgc_async.audit_run("run", model="model.py:build")
    assert (audit.valid, [c["basis"] for c in audit.convictions]) == (True, ["data"])
    assert "The audit passed" in write_report("run").read_text()


def test_a_model_of_format_1_takes_its_decimal_mark_from_the_log(tmp_path):
    run = FIXTURES / "format-1" / "misread" / "finished"
    (tmp_path / "new.tsv").write_text("km\tincome\n999.000\t\\N\n")
    large, small = bgc_async.predict(run, {"km": [999_000, 999], "income": ["\\N"] * 2})
    assert bgc_async.predict(run, tmp_path / "new.tsv")[0] == large != small
