"""A fleet under `train`, and the owner's commands between its runs."""

import json
from datetime import UTC, datetime
from pathlib import Path

import pytest

import bgc_async
from bgc_async.main_node.bottleneck import bottleneck
from bgc_async.store.history import History
from tests.support import bgc, events, single_digest


@pytest.mark.slow
def test_workers_are_invited_once_and_a_convicted_key_stays_out(stage):
    address = stage.reserve_endpoint()
    lines = bgc("invite", "fleet", "--address", address, "--count", 3, "--name", "rack").stdout
    words = [line.split()[2] for line in lines.splitlines()]
    ada, bo = stage.join(words[0], "ada"), stage.join(words[1], "bo")
    liar = stage.join(words[2], "cy", "--attack", "nudge")
    options = {"listen": address, "fleet": "fleet", "workers": 3, "tolerate": 1}
    first = bgc_async.train(steps=3, **options)
    assert (len(first.convicted), liar.wait()) == (1, 0)
    assert "(rack-3) claimed" in bgc_async.audit_run(first.run_dir).convictions[0]["sentence"]

    liar = stage.join(words[2], "cy")
    with pytest.raises(bgc_async.InputError, match="serves a run already"):
        bgc_async.train(**options, on_event=lambda event: bgc_async.train(**options))
    second = bgc_async.train(steps=4, lr=0.01, **options)
    assert (second.model_sha256, second.stand_ins) == (single_digest(steps=4, lr=0.01), 0)
    assert bgc_async.audit_run(second.run_dir).valid

    assert bgc("dismiss", "fleet", "rack-2").returncode == 0
    endless = "--workers=1", "--tolerate=0", "--steps=1000000", "--out", stage.run
    main = stage.bgc("train", "--listen", address, "--fleet", "fleet", *endless)
    assert (bo.wait(), "dismissed from the fleet" in bo.stderr) == (2, True)
    assert (liar.wait(), "is convicted" in liar.stderr) == (2, True)
    main.kill()
    assert ada.process.is_running()
    assert {one["name"] for one in events(stage.run, "enrolled")} <= {"rack-1"}


def test_invitations_between_runs():
    invite = "invite", "fleet", "--address", "tcp://127.0.0.1:9"
    word = bgc(*invite, "--count", 2).stdout.split()[2]
    assert Path("fleet").stat().st_mode & 0o077 == 0
    assert word not in Path("fleet/fleet.json").read_text()
    assert bgc("invite", "fleet", "--revoke", word).stdout == "Revoked 1 invitation.\n"
    assert json.loads(bgc("status", "fleet", "--json").stdout)["invitations"] == 1
    assert "printable" in bgc(*invite, "--name", "a\nb").stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "Give `listen`"), ({"listen": "tcp://127.0.0.1:9", "fleet": "."}, "is no fleet")],
)
def test_a_fleet_that_cannot_be_used_is_refused(options, message):
    Path("notes.txt").touch()
    with pytest.raises(bgc_async.InputError, match=message):
        bgc_async.train(**{"fleet": "fleet", "workers": 3} | options)


@pytest.mark.parametrize(
    ("waiting", "at_workers", "units", "expected"),
    [
        (0.9, 0.8, 8, ("workers", True)),
        (0.9, 0.8, 2, ("workers", False)),
        (0.9, 0.1, 8, ("network", False)),
        (0.2, 0.1, 8, ("main node", False)),
    ],
)
def test_the_bottleneck_of_steps_that_take_a_second(waiting, at_workers, units, expected):
    history = History({"settings": {"tolerate": 1, "redundancy": 1}, "operation": {"listen": "x"}})
    history.assignment = {"workers": [0, 1, 2, 3]}
    facts = {"seconds_waiting": waiting, "seconds_at_workers": at_workers, "stand_ins": 0}
    for second in range(5):
        time = datetime.fromtimestamp(second, UTC).isoformat()
        history.latest_steps.append({"time": time, "units": units, **facts})
    found = bottleneck(history)
    assert (found["where"], found["more_workers_help"]) == expected
    assert found["shares"]["workers"] == at_workers
