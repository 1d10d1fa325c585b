"""Theorem 1 for every n ≤ 7, s, u, set of liars and protocol attack; the vote for n ≤ 6."""

import math

import numpy as np
import pytest

from bgc_async.adversaries import load_attack
from bgc_async.coding.assignments import cyclic
from tests.paper.arena import PROTOCOL_ATTACKS, Arena, subsets

SIZES = [(n, s, u) for n in range(1, 8) for s in range(n) for u in range(1, n - s + 1)]
MARKS = {5: pytest.mark.slow, 6: pytest.mark.long, 7: pytest.mark.long}
"""By n."""


@pytest.mark.parametrize(
    ("n", "s", "u"),
    [pytest.param(*size, marks=MARKS.get(size[0], ())) for size in SIZES],
)
def test_exact_and_within_the_bounds_for_every_set_of_liars(n, s, u):
    p, r, rounds = n + 1, n - s - u, max(0, s + 1 - u)
    arena = Arena(cyclic(n, s + u), s, shares=np.arange(p) * n // p)
    kappa = (r + 2) * rounds * math.ceil(math.log2(p))
    most = 0
    for attack in map(load_attack, PROTOCOL_ATTACKS):
        for liars in subsets(n, s):
            game = arena.play(attack, liars)
            game.assert_exact_and_fair()
            assert game.wrong == set(liars)
            assert game.costs.local_computations <= rounds
            assert game.costs.tournament_symbols == game.symbols_sent <= kappa
            most = max(most, game.costs.local_computations)
            # The two leaf rules run the same code until a tournament reaches its leaf.
            if game.costs.rounds and n <= 6:
                game = arena.play(attack, liars, "vote")
                game.assert_exact_and_fair()
                assert game.costs.local_computations <= s // u
                assert game.symbols_sent <= kappa + rounds * (s + u - 2)
    assert most == rounds


@pytest.mark.parametrize(("n", "s", "u"), [(7, 2, 1), (12, 5, 1), (12, 5, 3), (30, 9, 4)])
def test_one_liar_a_round_reaches_the_bound_on_c(n, s, u):
    game = Arena(cyclic(n, s + u), s).play(load_attack("one-per-round"), range(s))
    game.assert_exact_and_fair()
    assert game.costs.local_computations == game.costs.rounds == s + 1 - u
