"""Seeded property tests: any assignment, any liars, any lies, and any amount of silence."""

import math
import random

import numpy as np
import pytest

from bgc_async import TooManyFaultsError, simulate
from bgc_async.coding.assignments import cyclic
from bgc_async.coding.code import Batch, Code
from bgc_async.protocol.answers import Partials, Reference
from tests.support import mostly_long

Q = 2**61 - 1


class Puppet:
    """Plays one randomly chosen strategy, and counts what it really sends."""

    def __init__(self, rng, style, silent_from=math.inf):
        self.rng, self.style, self.silent_from = rng, style, silent_from
        self.queries = self.symbols = 0
        self.lied_at_first = False

    def respond(self, query, honest, view):
        self.queries += 1
        if self.queries > self.silent_from:
            return None
        reply = [int(value) for value in honest]
        coordinates = range(len(honest)) if query.coordinate is None else [query.coordinate]
        for index, coordinate in enumerate(coordinates):
            reply[index] = (reply[index] + self.error(query, view, coordinate)) % Q
        if query.coordinate is None:
            self.lied_at_first = reply != honest.tolist()
        else:
            self.symbols += 1
        return np.array(reply, dtype=np.uint64)

    def error(self, query, view, coordinate):
        if self.style == "noise" or (self.style == "repent" and query.coordinate is None):
            return self.rng.choice([0, 0, 1, Q - 1, self.rng.randrange(Q)])
        if self.style in ("alone", "together"):
            story = random.Random(coordinate + 100 * view.worker * (self.style == "alone"))
            unit = story.randrange(view.units)
            return view.coefficient(view.worker, unit) * (query.start <= unit < query.stop)
        return 0


def scenario(seed):
    rng = random.Random(seed)
    n = rng.randint(1, 9)
    s = rng.randint(0, n - 1)
    u = rng.choice([1, 1, min(s + 1, n - s), rng.randint(1, n - s)])
    p = rng.choice([1, 2, 3, 5, 8, 13, 37]) if s + u == n else rng.randint(n, 40)
    assignment = np.zeros((n, p), dtype=int)
    for unit in range(p):
        first = unit % n
        others = rng.sample([w for w in range(n) if w != first], s + u - 1)
        assignment[[first, *others], unit] = 1
    d = rng.randint(1, 4)
    partials = [[rng.randint(-(2**54), 2**54) for _ in range(d)] for _ in range(p)]
    liars = set(rng.sample(range(n), rng.choice([s, rng.randint(0, s)])))
    return rng, n, s, u, p, assignment, partials, liars


def cast(rng, n, liars, silence=False):
    styles = rng.choice([["together"], ["alone"], ["noise", "repent", "alone", "together"]])
    return {
        worker: Puppet(
            rng,
            rng.choice(styles) if worker in liars else "honest",
            rng.choice([0, 1, 2, 3, math.inf, math.inf]) if silence else math.inf,
        )
        for worker in range(n)
    }


@pytest.mark.parametrize("leaf", ["compute", "vote"])
def test_exact_fair_and_within_the_bounds(leaf):
    seen = set()
    for seed in range(800):
        rng, n, s, u, p, assignment, partials, liars = scenario(seed)
        puppets = cast(rng, n, liars)
        outcome = simulate(partials, assignment, s, puppets, leaf)

        assert outcome.gradient.tolist() == [sum(column) for column in zip(*partials, strict=True)]
        wrong = {worker for worker, puppet in puppets.items() if puppet.lied_at_first}
        assert wrong <= set(outcome.convicted) <= liars, seed
        r, rounds = n - s - u, max(0, s + 1 - u)
        assert outcome.local_computations <= (rounds if leaf == "compute" else s // u), seed
        assert outcome.tournament_symbols == sum(puppet.symbols for puppet in puppets.values())
        votes = s + u - 2 if leaf == "vote" else 0
        assert outcome.tournament_symbols <= rounds * ((r + 2) * math.ceil(math.log2(p)) + votes)
        assert outcome.stand_ins == 0
        cases = {"p=1": p == 1, "p odd": p == 37, "r=0": r == 0, "s=0": s == 0, "u=s+1": u == s + 1}
        seen |= {name for name, holds in cases.items() if holds}
    assert len(seen) == 5


@pytest.mark.parametrize("leaf", mostly_long(["compute", "vote"], "compute"))
def test_silence_of_anyone_at_any_moment_changes_nothing(leaf):
    reasons = set()
    for seed in range(1500):
        rng, n, s, _, _, assignment, partials, liars = scenario(seed)
        outcome = simulate(partials, assignment, s, cast(rng, n, liars, silence=True), leaf)
        assert outcome.gradient.tolist() == [sum(column) for column in zip(*partials, strict=True)]
        assert set(outcome.convicted) <= liars, seed
        reasons |= {getattr(event, "reason", None) for event in outcome.events}
    assert {"stand-in", "decoder", "computation"} <= reasons


def test_stragglers_are_free_up_to_the_redundancy():
    partials = np.arange(14).reshape(7, 2)
    for silent in range(8):
        outcome = simulate(partials, cyclic(7, 5), 2, dict.fromkeys(range(silent), "silent"))
        assert outcome.gradient.tolist() == [42, 49]
        assert (outcome.stand_ins, outcome.convicted) == (max(0, silent - 2), [])


def test_lying_and_then_stalling_is_no_escape():
    partials = np.arange(70).reshape(70, 1)
    outcome = simulate(partials, np.tile(cyclic(7, 3), 10), 2, {1: "lie-then-stall", 5: "silent"})
    assert (outcome.gradient.tolist(), outcome.convicted) == ([2415], [1])
    assert outcome.local_computations == 0


@pytest.mark.parametrize("kind", ["length", "shape", "dtype", "range"])
def test_a_malformed_reply_convicts(kind):
    outcome = simulate(np.ones((5, 3), int), cyclic(5, 2), 1, {3: f"garbage,kind={kind}"})
    assert (outcome.gradient.tolist(), outcome.convicted, outcome.rounds) == ([5, 5, 5], [3], 0)


@pytest.mark.parametrize(("replication", "attack"), [(2, "garbage"), (3, "random"), (4, "random")])
def test_too_many_liars_end_the_run_where_they_show(replication, attack):
    partials = np.arange(5).reshape(5, 1)
    attacks = dict.fromkeys([0, 1] if replication < 4 else [0, 1, 2], attack)
    with pytest.raises(TooManyFaultsError, match="more than 1 workers are faulty"):
        simulate(partials, cyclic(5, replication), 1, attacks)


@pytest.mark.parametrize("bits", [8, 57])
@pytest.mark.parametrize(("workers", "copies"), [(7, 3), (20, 14)])
async def test_stand_ins_that_share_units_equal_pythons_integers(workers, copies, bits):
    class Table(Partials):
        dimension = 5

        def __init__(self, chosen):
            self.rows = rows[chosen]

        def sum(self, members=None):
            return self.rows[slice(None) if members is None else members].sum(0)

        def column(self, coordinate):
            return self.rows[:, coordinate]

    rows = np.random.default_rng(0).integers(-(2**bits), 2**bits, (workers, 5))
    batch = Batch(0, Code(cyclic(workers, copies)), np.arange(workers))
    for worker, response in (await Reference(batch, Table).responses([0, 1, 2, 5])).items():
        weights = np.array([batch.coefficient(worker, unit) for unit in range(workers)], object)
        assert [response[at] for at in range(5)] == (weights @ rows.astype(object) % Q).tolist()
