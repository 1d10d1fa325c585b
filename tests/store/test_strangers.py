"""A run's folder is data. It chooses no code, file or address unless this user made it here."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import bgc_async
from bgc_async import InputError
from bgc_async.audit.report import write_report
from tests.support import bgc

MODEL = """
import numpy as np
open("ran", "w").close()

class Model:
    def initial(self, seed):
        return np.zeros(2)

    def gradient(self, parameters, features, targets, seed):
        return 1.0, parameters - features[0, 0]

    def predict(self, parameters, features):
        return features[:, :1] * parameters
"""
CLUSTER = "--workers", 2, "--tolerate", 1, "--attack", "1=nudge"
TRAIN = "train", "data.csv", "--steps", 2, *CLUSTER, "--out", "run"


@pytest.fixture(autouse=True)
def _files():
    Path("data.csv").write_text("x,y\n" + "".join(f"{i % 7},{'ab'[i % 2]}\n" for i in range(99)))
    Path("model.py").write_text(MODEL)


def hand_over(monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(Path("stranger").absolute()))
    Path("ran").unlink(missing_ok=True)


@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("predict run data.csv", "--model model.py:Model"),
        ("audit run --replay", "--model model.py:Model --data data.csv"),
        ("train --resume run --steps 3", "--model model.py:Model data.csv"),
    ],
)
def test_only_its_owner_need_not_name_a_runs_code(command, names, monkeypatch):
    assert bgc(*TRAIN, "--model", "model.py:Model").returncode == 0
    assert bgc(*command.split()).returncode == 0
    hand_over(monkeypatch)
    refused = bgc(*command.split())
    assert (refused.returncode, "--model (it was" in refused.stderr) == (2, True)
    assert not Path("ran").exists()
    assert bgc(*command.split(), *names.split()).returncode == 0


def test_an_edited_model_file_chooses_no_code():
    bgc_async.train("data.csv", steps=2, single=True, out="run")
    arrays = dict(np.load("run/model.npz"))
    saved = {"name": "model.py:Model", "spec": json.loads(str(arrays["model"]))["spec"]}
    saved["spec"]["kind"] = "user"
    np.savez("run/model.npz", **arrays | {"model": np.array(json.dumps(saved))})
    with pytest.raises(InputError, match="Name it yourself with `model`"):
        bgc_async.predict("run", "data.csv")
    assert not Path("ran").exists()


def test_a_strangers_log_chooses_no_file_to_read(monkeypatch):
    assert bgc(*TRAIN).returncode == 0
    assert bgc_async.audit_run("run").convictions[0]["basis"] == "data"
    hand_over(monkeypatch)
    audit = bgc_async.audit_run("run")
    assert (audit.valid, audit.convictions[0]["basis"]) == (True, "log")
    assert "Name the data (it was" in audit.notes[0]
    assert "recomputed from the data." in write_report("run", data="data.csv").read_text()


def test_a_file_that_has_taken_the_datas_place_is_neither_quoted_nor_waited_for():
    assert bgc(*TRAIN).returncode == 0
    Path("data.csv").write_text("user,a-secret\nada,1\nbo,2\n")
    assert "a-secret" not in write_report("run").read_text()
    Path("data.csv").unlink()
    os.mkfifo("data.csv")
    assert bgc("audit", "run").returncode == 0


def test_a_strangers_log_chooses_no_address(stage, monkeypatch):
    def stop(event):
        if event["event"] == "opened":
            raise EOFError

    listen = stage.reserve_endpoint()
    with pytest.raises(EOFError):
        bgc_async.train(listen=listen, workers=2, tolerate=1, out="run", on_event=stop)
    hand_over(monkeypatch)
    with pytest.raises(InputError, match=r"Name `listen` \(it was tcp://"):
        bgc_async.train(resume="run")
