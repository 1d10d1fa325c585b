import contextlib
import csv
import io
import json
import os
import pty
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets, linear_model, pipeline, preprocessing

import bgc_async
from tests.support import BGC, ROOT, bgc, environment, events, flags, python, single_digest


@pytest.mark.parametrize(
    ("arguments", "fix"),
    [
        ("--workers 2", "Use --workers 3, or --tolerate 1"),
        ("--assignment fractional", "Use --workers 6 or 9"),
        ("--assignment cylic", "Did you mean 'cyclic'"),
        ("--redundancy 0", "at least 1"),
        ("--steps 0", "--steps must be a whole number from 1"),
        ("--lr nan", "--lr must be a number above 0"),
        ("--model mlp:0", "as in mlp:256,128"),
        ("--model logistik", "Did you mean 'logistic'"),
        ("--model mlp:999999,999999", "smaller --model"),
        ("--model missing.py:build", "there is no file"),
        ("--model os:getcwd", "must be a torch.nn.Module"),
        ("--attack collude", "Write WORKERS=NAME"),
        ("--attack 7=collude", "numbered from 0 to 6"),
        ("--attack 1=collude --attack 1=random", "two attacks"),
        ("--attack 1=colude", "Did you mean 'collude'"),
        ("--resume nowhere", "is not a run's folder"),
        ("--out /dev/null/run --single", "cannot create"),
        ("missing.csv", "missing.csv"),
    ],
)
@pytest.mark.slow
def test_bad_options_name_the_cause_and_the_fix(arguments, fix, tmp_path):
    refused = bgc("train", *arguments.split())
    assert (refused.returncode, refused.stdout) == (2, "")
    assert fix in refused.stderr
    assert refused.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_json_is_the_only_thing_on_standard_output():
    Path("noisy.py").write_text(
        "print('loading')\n"
        "class Liar:\n"
        "    def respond(self, query, honest, view):\n"
        "        print('lying', flush=True)\n"
        "        return (honest + 1) % view.modulus\n"
    )
    done = bgc("train", "--steps", 5, "--workers", 3, "--attack", "2=noisy.py:Liar", "--json")
    result = json.loads(done.stdout)
    assert json.loads(Path(result["run_dir"], "result.json").read_text()) == {"format": 1, **result}
    assert (result["convicted"], result["model_sha256"]) == ([2], single_digest(steps=5))
    assert Path(result["run_dir"]).parent == Path("logs").absolute()


@pytest.mark.slow
def test_a_terminal_gets_a_live_bar_and_a_workers_text_stays_text():
    Path("rude.py").write_text(
        "class Rude:\n"
        "    def respond(self, query, honest, view):\n"
        "        raise ValueError('\\x1b]0;title\\x07[/red]')\n"
    )
    screen, terminal = pty.openpty()
    command = [*BGC, "train", "--steps=50", "--workers=3", "--attack=0=rude.py:Rude,start=9"]
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment(TERM="xterm")):
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert b"step 50/50" in shown
    assert "━".encode() in shown
    assert b"\x1b]0;" not in shown
    assert rb"\x1b]0;title\x07[/red]" in shown


@pytest.mark.parametrize(
    ("name", "model"), [("wine", "logistic"), ("breast_cancer", "logistic"), ("diabetes", "linear")]
)
def test_tables_train_to_within_3_points_of_scikit_learn(name, model):
    frame = getattr(datasets, f"load_{name}")(as_frame=True).frame
    frame.to_csv("table.csv", index=False)
    result = bgc_async.train("table.csv", model=model, single=True)
    test = frame.iloc[np.load(Path(result.run_dir, "model.npz"))["test_rows"]]
    train = frame.drop(test.index)
    theirs = (
        linear_model.LinearRegression() if model == "linear" else linear_model.LogisticRegression()
    )
    theirs = pipeline.make_pipeline(preprocessing.StandardScaler(), theirs)
    score = theirs.fit(train.iloc[:, :-1], train.target).score(test.iloc[:, :-1], test.target)
    ours = result.test_accuracy or 1 - result.test_rmse**2 / test.target.var(ddof=0)
    print(f"{name}: ours {100 * ours:.1f}, scikit-learn {100 * score:.1f}")
    assert ours > score - 0.03


def test_predict_matches_columns_by_name_and_gives_the_original_labels():
    wine = datasets.load_wine(as_frame=True).frame
    wine["target"] = wine.target.map({0: "Barolo", 1: "Grignolino", 2: "Barbéra"})
    result = bgc_async.train(wine, model="logistic", single=True)
    wine.iloc[:, -2::-1].to_csv("new.csv", index=False, sep=";", decimal=",")
    done = bgc("predict", result.run_dir, "new.csv")
    header, *rows = csv.reader(io.StringIO(done.stdout))
    assert header == ["target"]
    right = pd.Series([label for (label,) in rows]) == wine.target
    assert (
        right[np.load(Path(result.run_dir, "model.npz"))["test_rows"]].mean()
        == result.test_accuracy
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("table", "convicted [1, 4]"),
        ("own_loop", "[1.0, -2.0, 0.5], convicted [2]"),
        pytest.param("cnn", "convicted [1]", marks=pytest.mark.long),
        pytest.param(
            "lora", "convicted [1]; equal to one process, bit for bit: True", marks=pytest.mark.long
        ),
        pytest.param(
            "with_trainer", "convicted [1]; the test loss went from", marks=pytest.mark.long
        ),
        pytest.param("with_lightning", "convicted [1]; the last batch", marks=pytest.mark.long),
    ],
)
def test_the_examples_run(example, expected):
    extras = {
        "cnn": "torch",
        "lora": "peft",
        "with_trainer": "accelerate",
        "with_lightning": "lightning",
    }
    if needs := extras.get(example):
        pytest.importorskip(needs)
    done = python(ROOT / "examples" / f"{example}.py")
    assert expected in done.stdout, done.stderr


@pytest.mark.slow
def test_the_demo():
    done = python(ROOT / "launch" / "demo.py")
    assert done.returncode == 0, done.stderr
    assert "workers 1, 4" in done.stdout
    assert float(done.stdout.split("test accuracy ")[1].split("%")[0]) >= 95
    assert Path(done.stdout.split("report: ")[1].strip()).is_file()


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    built = python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    assert built.returncode == 0, built.stderr
    (wheel,) = tmp_path.glob("*.whl")
    assert (
        python(
            "-m", "pip", "install", "--no-deps", "--no-index", "--target", "site", wheel
        ).returncode
        == 0
    )
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert str(tmp_path) in python("-c", "import bgc_async; print(bgc_async)", env=env).stdout
    for command in ("train --steps 5 --workers 3 --attack 0=collude --out run", "report run"):
        done = python("site/bin/bgc", *command.split(), env=env)
        assert done.returncode == 0, done.stderr
    assert "Worker 0 was convicted" in Path("run/report.html").read_text()


def test_progress_dates_each_score_and_the_summary_counts_the_checks():
    options = {"steps": 12, "workers": 3, "tolerate": 1, "attack": "1=collude,start=4"}
    printed = bgc("train", *flags(options), "--out", "run")
    last = [line for line in printed.stderr.splitlines() if line.startswith("step 12/12")]
    accuracy = events("run", "evaluation")[-1]["test_accuracy"]
    assert f"test accuracy {accuracy:.1%} after step 10" in last[0]
    assert f"{12 - 4} check responses" in printed.stdout
