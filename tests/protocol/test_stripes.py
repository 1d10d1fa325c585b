"""Digests and stripes in place of vectors change no verdict, whatever the workers do."""

import random
from collections import Counter

import numpy as np
import pytest

from bgc_async import simulate
from bgc_async.api.simulate import MemoryWorkers
from bgc_async.coding import combinations, striping
from bgc_async.coding.assignments import cyclic, fractional
from bgc_async.coding.code import Batch, Code
from bgc_async.coding.striping import deal, from_table, gathered, to_table
from bgc_async.digests import full_digest
from bgc_async.protocol.answers import Reference
from bgc_async.protocol.flowchart import verified_gradient
from bgc_async.protocol.state import Step
from bgc_async.protocol.stripes import Sent, Striped
from tests.protocol.test_properties import cast, scenario


@pytest.fixture(autouse=True)
def _short_stripes(monkeypatch):
    monkeypatch.setattr(striping, "SHORTEST", 0)


class Repliers:
    """`bend(worker, stripes)` gives what a worker sends in place of those, or None for nothing."""

    def __init__(self, workers, due, bend):
        self.inner, self.due, self.bend = workers, due, bend
        self.symbols, self.kept, self.uploads = workers.symbols, {}, Counter()

    def stripes(self, worker, spans):
        values = self.bend(worker, gathered(self.kept[worker], spans))
        self.uploads[worker] += 0 if values is None else len(values)
        return values

    async def responses(self, workers, needed):
        new, sent = await self.inner.responses(workers, needed), {}
        self.kept |= new
        for worker, vector in new.items():
            values = self.stripes(worker, self.due.get(worker, []))
            sent[worker] = Sent(
                full_digest([vector]), vector[:0] if values is None else values, False
            )
        return sent

    async def fetch(self, wanted):
        fetched = {worker: self.stripes(worker, spans) for worker, spans in wanted.items()}
        return {worker: values for worker, values in fetched.items() if values is not None}


async def play(
    partials, assignment, s, attacks, is_prompt=bool, bend=lambda worker, values: values
):
    code, rows, events = Code(np.array(assignment, bool)), np.array(partials), []
    batch = Batch(0, code, np.arange(len(rows)))
    dealt, workers = deal(code, rows.shape[1], s, is_prompt), MemoryWorkers(batch, rows, s, attacks)
    repliers, reference = Repliers(workers, dealt.due, bend), Reference(batch, workers.compute)
    striped = Striped(repliers, code, dealt)
    step = Step(batch, rows.shape[1], s, "compute", set(), striped, reference, events.append)
    gradient = (await verified_gradient(step)).gradient
    assert gradient.tolist() == [sum(column) for column in zip(*partials, strict=True)]
    return step, events, repliers.uploads


def numbered(matrix, dimension=420):
    return (np.arange(dimension * matrix.shape[1]).reshape(-1, dimension) - 999).tolist()


@pytest.mark.parametrize("compiled_from", [1, 1 << 30])
@pytest.mark.parametrize(
    ("matrix", "each"), [(cyclic(7, 3), 300), (fractional(6, 3), 140), (cyclic(4, 4), 105)]
)
async def test_a_clean_step_moves_equal_parts_of_what_determines_the_rest(
    monkeypatch, matrix, each, compiled_from
):
    monkeypatch.setattr(combinations, "COMPILED_FROM", compiled_from)
    uploads = (await play(numbered(matrix), matrix, 2, {}, lambda worker: True))[2]
    assert list(uploads.values()) == [each] * len(matrix)


async def test_stripes_that_do_not_come_are_shared_out_among_the_others():
    def bend(worker, values):
        return values if worker else None

    matrix = cyclic(7, 3)
    step, _, uploads = await play(numbered(matrix), matrix, 2, {}, lambda worker: True, bend)
    assert (uploads.total(), max(uploads.values()), step.stood_in) == (5 * 420, 360, set())


def test_each_coordinate_is_dealt_just_often_enough():
    for seed in range(200):
        rng, code = random.Random(seed), Code(np.array(scenario(seed)[5], bool))
        dimension, prompt = rng.randint(1, 40), {w for w in code.workers if rng.random() < 0.7}
        due = from_table(to_table(deal(code, dimension, seed, prompt.__contains__).due), dimension)
        for pool in code.pools:
            copies = len(pool) - code.replication + 1
            sent = Counter(at for w in pool for span in due.get(w, []) for at in range(*span))
            assert sent == dict.fromkeys(range(dimension), copies), seed
            assert len(prompt & set(pool)) < copies or due.keys() & pool <= prompt, seed


@pytest.mark.parametrize("table", [[[0, 0, 9]], [[0, 0, 3], [0, 2, 4]], [[0, 3, 3]], [0, 0, 1]])
def test_a_main_node_cannot_ask_for_more_than_a_response(table):
    with pytest.raises((ValueError, TypeError)):
        from_table(np.array(table), 8)


async def test_every_event_is_as_if_all_had_sent_vectors():
    for seed in range(300):
        rng, n, s, _, _, assignment, partials, liars = scenario(seed)
        expected = simulate(partials, assignment, s, cast(rng, n, liars, seed % 2)).events
        puppets = cast(scenario(seed)[0], n, liars, seed % 2)
        prompt = set(random.Random(seed).choices(range(n), k=2 * n))
        assert (await play(partials, assignment, s, puppets, prompt.__contains__))[1] == expected


async def test_withholding_or_swapping_stripes_is_no_escape_and_no_crime_by_itself():
    reasons = set()
    for seed in range(400):
        rng, n, s, _, _, assignment, partials, liars = scenario(seed)
        puppets = cast(rng, n, liars)

        def bend(worker, values, rng=rng, liars=liars):
            return rng.choice([values, None, values ^ np.uint64(worker in liars)])

        step, events, _ = await play(partials, assignment, s, puppets, bend=bend)
        wrong = {worker for worker, puppet in puppets.items() if puppet.lied_at_first}
        assert wrong <= step.convicted <= liars, seed
        reasons |= {getattr(event, "reason", None) for event in events}
    assert {"digest", "malformed", "computation", "decoder"} <= reasons


@pytest.mark.parametrize("matrix", [cyclic(7, 3), fractional(6, 3)])
@pytest.mark.parametrize("then_silent", [False, True])
async def test_a_false_stripe_under_a_true_digest_convicts(matrix, then_silent):
    asked = Counter()

    def bend(worker, values):
        asked[worker] += 1
        if worker == 1 and asked[worker] == 1:
            return np.append(values[:-1], np.uint64(7))
        return None if worker == 1 and then_silent else values

    step, events, _ = await play(numbered(matrix), matrix, 2, {}, bend=bend)
    assert (step.convicted, events[0].reason, step.costs.rounds) == ({1}, "malformed", 0)
