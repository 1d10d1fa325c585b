"""A file is written whole or not at all, where it belongs, and over nothing else."""

import errno
import fcntl
import os
import resource
from pathlib import Path

import numpy as np
import pytest

import bgc_async
from bgc_async import InputError
from bgc_async.audit.report import write_report
from bgc_async.transport import keyring
from bgc_async.transport.identity import read_key_pair, read_public_key
from tests.support import bgc, events, single_digest


def full_at(size):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))}


@pytest.fixture
def run():
    Path("data.csv").write_text("x,y\n" + "".join(f"{i % 7},{'ab'[i % 2]}\n" for i in range(900)))
    return Path(bgc_async.train("data.csv", steps=2, single=True, out="run").run_dir)


@pytest.mark.slow
def test_a_full_disk_leaves_nothing_so_the_same_command_then_works(run):
    for size, *command in [0, "keygen", "ada"], [999, "predict", run, "data.csv", "--out", "p.csv"]:
        before = set(Path().iterdir())
        full = bgc(*command, **full_at(size))
        assert (full.returncode, "Free some space" in full.stderr) == (1, True), full.stderr
        assert set(Path().iterdir()) == before
        assert bgc(*command).returncode == 0
    assert len(Path("p.csv").read_text().splitlines()) == 901
    assert Path("ada.key_secret").stat().st_mode & 0o777 == 0o600


def test_half_of_a_kept_key_is_completed():
    Path("empty.key_secret").touch()
    assert keyring.keep(Path("empty")) == read_key_pair(Path("empty"))
    Path("empty.key").unlink()
    assert keyring.keep(Path("empty"))[0] == read_public_key(Path("empty.key"))


def test_a_report_replaces_only_a_report(run):
    assert write_report(run) == write_report(run)
    Path("thesis.txt").write_text("mine")
    (run / "report.html").unlink()
    (run / "report.html").symlink_to("../thesis.txt")
    before = (run / "model.npz").read_bytes()
    for out in None, run / "model.npz", Path("thesis.txt"):
        with pytest.raises(InputError, match="exists already"):
            write_report(run, out)
    assert (Path("thesis.txt").read_text(), (run / "model.npz").read_bytes()) == ("mine", before)


def test_predictions_go_through_no_link(run):
    Path("out.csv").symlink_to("elsewhere.csv")
    assert bgc("predict", run, "data.csv", "--out", "out.csv").returncode == 2
    assert not Path("elsewhere.csv").exists()


@pytest.mark.parametrize("name", ["audit.jsonl", "checkpoint.npz", "model.npz", "disputes"])
@pytest.mark.slow
def test_a_resumed_run_writes_through_no_link(name):
    options = {"workers": 2, "tolerate": 1, "model": "mlp:4"}
    bgc_async.train(steps=2, out="run", **options)
    Path("run/disputes").mkdir()
    Path("outside").mkdir()
    Path("run", name).rename(target := Path("outside", name).absolute())
    Path("run", name).symlink_to(target)
    before = {path: path.read_bytes() for path in Path("outside").rglob("*.*")}
    with pytest.raises(bgc_async.BgcError, match=name):
        bgc_async.train(resume="run", steps=4, attacks={0: "nudge"})
    assert {path: path.read_bytes() for path in Path("outside").rglob("*.*")} == before


def test_a_run_stays_with_its_folder_when_that_is_renamed():
    def rename(event):
        if event["event"] == "step" and event["step"] == 1:
            Path("run").rename("old")
            assert bgc("train", "--single", "--steps", 2, "--out", "run").returncode == 0

    result = bgc_async.train(steps=5, single=True, out="run", on_event=rename)
    assert (result.run_dir, result.model_sha256) == (
        str(Path("old").absolute()),
        single_digest(steps=5),
    )
    assert [bgc_async.audit_run(name).valid for name in ("old", "run")] == [True, True]
    assert events("run", "run_finished")[0]["model_sha256"] == single_digest(steps=2)


def test_a_result_does_not_load_another_runs_model():
    module = pytest.importorskip("torch").nn.Linear(64, 10)
    first = bgc_async.train(model=module, steps=1, single=True, out="run")
    Path("run").rename("old")
    bgc_async.train(model=module, steps=2, single=True, out="run")
    with pytest.raises(InputError, match="now holds another model"):
        first.state_dict()


def test_a_new_run_leaves_an_earlier_proof_alone():
    Path("run/proofs").mkdir(parents=True)
    np.savez("run/proofs/worker-0.npz", format=3)
    with pytest.raises(InputError, match="holds an earlier run"):
        bgc_async.train(single=True, out="run")


def test_a_folder_that_cannot_be_locked_is_named(monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.raises(InputError, match=r"cannot lock .*run/audit\.jsonl.* a local disk"):
        bgc_async.train(single=True, steps=1, out="run")
