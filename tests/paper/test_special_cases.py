"""The earlier schemes that the paper contains, and its Fig. 1."""

import math
import runpy
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from bgc_async.adversaries import load_attack
from bgc_async.coding.assignments import cyclic, fractional, random
from bgc_async.protocol.events import Conviction, Dispute
from tests.paper.arena import PROTOCOL_ATTACKS, Arena, of_type

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", PROTOCOL_ATTACKS)
@pytest.mark.parametrize(("n", "s"), [(3, 1), (9, 2), (15, 7)])
def test_dracos_replication_needs_no_interaction(n, s, name):
    arena = Arena(random(n, 2 * s + 1), s, dimension=8)
    for liars in (range(s), range(n - s, n), range(0, 2 * s, 2)):
        game = arena.play(load_attack(name), liars)
        game.assert_exact_and_fair()
        assert (game.costs.local_computations, game.symbols_sent) == (0, 0)


@pytest.mark.parametrize(("n", "s", "u"), [(5, 2, 3), (9, 5, 3), (12, 6, 4)])
def test_lemma_3_the_decoder_finds_u_minus_1_liars_in_different_coordinates(n, s, u):
    game = Arena(cyclic(n, s + u), s, dimension=s).play(load_attack("scatter"), range(s))
    game.assert_exact_and_fair()
    verdicts = of_type(game.events, Conviction)
    assert [verdict.reason for verdict in verdicts[s + 1 - u :]] == ["decoder"] * (u - 1)


@pytest.mark.parametrize("n", range(2, 8))
def test_gradient_coding_decodes_from_any_n_minus_u_plus_1_workers(n):
    for u in range(2, n + 1):
        arena = Arena(cyclic(n, u), 0)
        for stragglers in combinations(range(n), u - 1):
            game = arena.play(None, [], absent=stragglers)
            game.assert_exact_and_fair()
            assert (game.costs.stand_ins, game.costs.local_computations) == (0, 0)


@pytest.mark.parametrize("name", PROTOCOL_ATTACKS)
@pytest.mark.parametrize(("n", "s"), [(6, 1), (9, 2), (8, 3)])
def test_fractional_repetition_plays_pairwise_within_one_block(n, s, name):
    p, size = 24, s + 1
    arena = Arena(fractional(n, size), s, shares=np.arange(p) % (n // size))
    for liars in combinations(range(n), s):
        game = arena.play(load_attack(name), liars)
        game.assert_exact_and_fair()
        assert game.symbols_sent <= 2 * s * math.ceil(math.log2(p))
        pairs = [dispute.groups for dispute in of_type(game.events, Dispute)]
        assert pairs
        assert all(first // size == second // size for (first,), (second,) in pairs)


def test_figure_1_is_told_as_in_the_paper_and_the_docs(capsys):
    runpy.run_path(str(ROOT / "examples/figure_1.py"), run_name="__main__")
    story = capsys.readouterr().out
    g1, g2, g3, e = 10, 20, 30, 3.5
    for line in (
        f"W1 sends {2 * (g1 / 2 + g2):g}",
        f"W2 sends {-2 * (g2 - g3):g}",
        f"W3 sends {-2 * (g1 / 2 + g3 + e):g}",
        f"{{W1, W3}} decodes to {g1 + g2 + g3 + e:g}",
        f"{{W2, W3}} decodes to {g1 + g2 + g3 + 2 * e:g}",
        "W3 is convicted",
        f"The gradient is {g1 + g2 + g3}, after 1 local computation",
    ):
        assert line in story
    assert story.count("convicted") == 1
