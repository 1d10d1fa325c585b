import argparse
import json

import numpy as np
import pytest

from bgc_async import InputError
from bgc_async.adversaries import load_attack
from bgc_async.api.plan import Choice, plan
from bgc_async.cli import plan as command
from bgc_async.coding.assignments import cyclic
from tests.paper.arena import Arena


def output(capsys, options):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    assert command.run(parser.parse_args(options.split())) == 0
    return capsys.readouterr().out


def test_a_plan_worked_by_hand():
    assert plan(10, 4, units=1000, dimension=50)[1] == Choice(
        redundancy=2,
        replication=6,
        load=0.6,
        units_per_worker=600,
        free_stragglers=1,
        tournaments=3,
        local_computations=3,
        tournament_symbols=180,
        round_trips=31,
        bytes_per_step=50 * (10 * 4 + 5 * 8),
    )
    vote = plan(10, 4, units=1000, leaf="vote")[1]
    assert (vote.local_computations, vote.tournament_symbols, vote.round_trips) == (2, 192, 34)


@pytest.mark.parametrize("leaf", ["compute", "vote"])
@pytest.mark.parametrize("units", [1, 8, 64])
def test_the_protocol_keeps_to_the_plan(units, leaf):
    for choice in plan(8, 3, units, leaf=leaf):
        arena = Arena(cyclic(8, choice.replication), 3, shares=np.arange(units) % 8)
        late = range(8 - choice.free_stragglers, 8)
        assert arena.play(None, [], absent=late).costs.stand_ins == 0
        game = arena.play(load_attack("one-per-round"), range(3), leaf)
        assert game.costs.local_computations <= choice.local_computations
        assert game.symbols_sent <= choice.tournament_symbols
        assert game.round_trips <= choice.round_trips
        assert len(arena.batch.held(0)) == choice.units_per_worker


def test_the_worst_case_is_met_when_everyone_holds_everything():
    (choice,) = plan(5, 4, units=64)
    game = Arena(np.ones((5, 64)), 4).play(load_attack("one-per-round"), range(4))
    assert (game.symbols_sent, game.round_trips) == (choice.tournament_symbols, choice.round_trips)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((3, 3), "--workers 4"),
        ((0, 0), "--workers 1"),
        ((7, -1), "--tolerate"),
        ((7, 2, 0), "--units"),
        ((7, 2, 8, -5), "--dimension"),
        ((7, 2, 8, 5, "guess"), "--leaf"),
    ],
)
def test_an_impossible_plan_names_the_option(arguments, cause):
    with pytest.raises(InputError, match=cause):
        plan(*arguments)


def test_the_table_has_numbers_or_else_formulas(capsys):
    numbers = output(capsys, "--units 128 --dimension 650").splitlines()
    assert " ".join(numbers[1].split()) == "1 3 42.9% 55 0 2 84 15 44,200"
    formulas = output(capsys, "--leaf vote").splitlines()
    assert " ".join(formulas[1].split()) == "1 3 42.9% 0 2 12L + 2 2L + 3"


def test_json_has_the_rows_that_the_table_leaves_out(capsys):
    assert "Each further u, up to 99," in output(capsys, "--workers 100 --tolerate 1")
    choices = json.loads(output(capsys, "--workers 100 --tolerate 1 --json"))["choices"]
    assert [choice["redundancy"] for choice in choices] == list(range(1, 100))
    assert choices[0]["tournament_symbols"] is None


def test_traffic_and_local_steps_worked_by_hand(capsys):
    options = "--workers 6 --dimension 1000000 --link-speed 100 --step-time 1"
    rows = {
        r["assignment"]: r for r in json.loads(output(capsys, f"{options} --json"))["assignments"]
    }
    assert [rows[name]["vectors"] for name in ("cyclic", "fractional", "balanced")] == [4, 2, 2]
    assert rows["balanced"]["bytes_per_step"] == 40_000_000
    # 3.3 s on the link is a tenth of a step that computes for 29.7 s, at half a second each.
    assert "--assignment balanced --local-steps 60," in output(capsys, options)
    assert "fractional" not in output(capsys, "--workers 7")


@pytest.mark.parametrize("options", ["--link-speed 100", "--dimension 9 --link-speed nan"])
def test_a_link_that_cannot_be_planned_for_is_refused(capsys, options):
    with pytest.raises(InputError, match="--link-speed"):
        output(capsys, options)


@pytest.mark.parametrize(
    ("speeds", "seconds"),
    [
        ("--uplink-speed 8", 8 / 3),
        ("--link-speed 80 --uplink-speed 8", 2.4 + 8 / 3),
        ("--link-speed 80 --uplink-speed 80", 2.4 + 1.6),
        ("--link-speed 8 --compress", (6 * 3.5 + 2 * 5) / 8 + 0.2),
    ],
)
def test_the_slower_of_two_links_sets_the_time_for_stripes(capsys, speeds, seconds):
    options = f"--workers 6 --dimension 1000000 --step-time 1 {speeds}"
    row = json.loads(output(capsys, f"{options} --json"))["assignments"][-1]
    assert row["link_seconds"] == pytest.approx(seconds + 0.1)
    assert row["upload_bytes"] == (208_334 if "compress" in speeds else 2_666_667)
    assert row["saving"] == pytest.approx(row["local_steps"] * 48e6 / row["bytes_per_step"])
    assert ("--compress," in output(capsys, options)) == ("compress" in speeds)
