from pathlib import Path

import pytest

from tests.simulator.scenario import draw_scenario, staged
from tests.simulator.sweep import sweep
from tests.support import python


@pytest.mark.parametrize("mode", ["workers", "main-node"])
def test_a_few_seeds(mode):
    assert sweep(mode, range(15))[1] == {}


@pytest.mark.long
@pytest.mark.parametrize("first", [15, 165])
def test_faulty_workers_break_no_promise(first):
    totals, failures = sweep("workers", range(first, first + 150))
    assert failures == {}
    assert all(totals[kind] for kind in ("vote", "proof", "attempt scale", "timed run"))
    assert all(totals[kind] for kind in ("enrolled", "dismissed"))


@pytest.mark.slow
def test_both_passes_of_a_call_keep_every_promise():
    pytest.importorskip("torch")
    totals, failures = sweep("calls", range(25))
    assert failures == {}
    assert all(totals[f"lie in a {kind} pass"] for kind in ("forward", "backward"))
    assert totals["proof"] and totals["true statement"] > totals["refusal"] > 0  # noqa: PT018


@pytest.mark.long
def test_a_dishonest_main_node_frames_nobody():
    totals, failures = sweep("main-node", range(15, 115))
    assert failures == {}
    assert totals["true statement"] > totals["refusal"] > 0


@pytest.mark.parametrize("seed", range(4))
def test_a_seed_gives_the_same_run_again(seed):
    def story(out):
        salted = {"time", "hash", "sha256", "header", "run_dir"}
        salted |= {"main_key", "expires", "text"}
        events = draw_scenario(seed).play(out)[1]
        return [{name: event[name] for name in event.keys() - salted} for event in events]

    assert story("first") == story("second")


def test_a_run_that_takes_too_long_is_reported(monkeypatch):
    monkeypatch.setattr("tests.simulator.scenario._LONGEST_SECONDS", 5)
    with pytest.raises(TimeoutError):
        staged({}, 3, 1, unit_seconds=0.5).play("run")


def test_one_command_replays_a_seed():
    done = python("-m", "tests.simulator", "--seed", 3)
    assert done.returncode == 0, done.stderr
    assert Path(done.stdout.splitlines()[0], "audit.jsonl").is_file()
