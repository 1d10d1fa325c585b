"""A Python call's messages name keywords, and a command's name flags."""

import asyncio
import signal
from pathlib import Path

import pytest

import bgc_async
from bgc_async import InputError
from bgc_async.cli import main
from bgc_async.main_node.job.settings import OPTIONS
from bgc_async.options import reworded
from bgc_async.store.journal import log_warnings
from tests.support import events


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Use --batch-size 32.", "Use batch_size=32."),
        ("Use --spot-check 0.5, or more.", "Use spot_check=0.5, or more."),
        ("started with --single.", "started with single=True."),
        ("--portable was False, not True", "`portable` was False, not True"),
        ("Pass --header or --no-header.", "Pass header=True or header=False."),
        ("Use --tolerate 1 --redundancy 2.", "Use tolerate=1, redundancy=2."),
        ("Use --workers 6, or --assignment cyclic.", "Use workers=6, or assignment='cyclic'."),
        (
            "Pass --decimal . or --decimal , to name it.",
            "Pass decimal='.' or decimal=',' to name it.",
        ),
        ("Pass --drop 'a --seed 1' or not.", "Pass drop='a --seed 1' or not."),
        ("add: --drop id", "add: drop='id'"),
        ("add: --drop=-a", "add: drop='-a'"),
        ("Give --model FILE.py:FACTORY.", "Give model='FILE.py:FACTORY'."),
        ("Leave out --key and --authorized.", "Leave out `key` and `authorized`."),
        ("workers' --key and keys' --out.", "workers' `key` and keys' `out`."),
    ],
)
def test_a_flag_becomes_its_keyword(text, expected):
    assert reworded(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "Start it with `bgc train --resume` first.",
        "its --main-key is probably wrong. Give --attack NAME there.",
        "the column 'it's --lr 3' is empty",
        "cannot read a--seed, --seed.csv or /data/--seed.",
        "cannot read /data/run --seed 3/a.csv.",
    ],
)
def test_other_text_stays(text):
    assert reworded(text) == text


def test_every_flag_is_known():
    for name, option in OPTIONS.items():
        assert (
            reworded(f"Leave out {option.flag}.").replace("`", "").startswith(f"Leave out {name}")
        )


async def in_a_cluster(**options):
    async with bgc_async.open_cluster(**options):
        pass


async def in_a_notebook(**options):
    bgc_async.train(**options)


def protected(**options):
    with bgc_async.protect(pytest.importorskip("torch").nn.Linear(2, 1), **options):
        pass


def call(entry, **options):
    if asyncio.iscoroutine(result := entry(**options)):
        asyncio.run(result)


ENTRIES = [bgc_async.train, bgc_async.train_async, in_a_cluster, in_a_notebook, protected]


@pytest.mark.parametrize("entry", ENTRIES)
def test_an_error_of_a_python_call_names_keywords(entry):
    with pytest.raises(InputError, match=r"Use workers=3, or tolerate=1\.$"):
        call(entry, workers=2, tolerate=2)


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_file_name_stays(entry):
    (taken := Path("a --seed 3")).touch()
    with pytest.raises(InputError, match=r"a --seed 3/run.*another `out`"):
        call(entry, out=taken / "run", single=True)


@pytest.mark.parametrize("entry", [bgc_async.train, in_a_notebook])
def test_the_callers_own_text_stays(entry):
    with pytest.raises(InputError, match=r"my old --seed 3 rows\.csv"):
        call(entry, data="my old --seed 3 rows.csv")


def test_predict_and_audit_name_their_keywords():
    with pytest.raises(InputError, match=r"^`separator` must be one character"):
        bgc_async.predict("run", [[0.0]], separator="ab")
    asyncio.run(in_a_cluster(single=True, out="run"))
    with pytest.raises(InputError, match="Leave out `replay`"):
        bgc_async.audit_run("run", replay=True)


def test_a_command_names_flags(capsys, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *handler: None)
    assert main(["train", "--workers", "2"]) == 2
    assert "Use --workers 3, or --tolerate 1." in capsys.readouterr().err
    assert reworded("--seed 1") == "seed=1"


def test_the_logger_names_keywords_and_the_log_flags(caplog):
    result = bgc_async.train(steps=1, workers=1, tolerate=0)
    assert "`tolerate` is 0" in caplog.text
    assert any("--tolerate is 0" in one["text"] for one in events(result.run_dir, "notice"))


@pytest.mark.parametrize("kind", ["error", "invitation"])
def test_a_workers_own_flags_stay(kind, caplog):
    log_warnings({"event": "notice", "kind": kind, "is_warning": True, "text": "Leave out --key."})
    assert caplog.messages == ["Leave out --key."]
