"""Digests in place of vectors change no verdict, whoever sends and whatever they do."""

import numpy as np
import pytest

from bgc_async import simulate
from bgc_async.coding.assignments import cyclic, fractional
from bgc_async.coding.code import Batch, Code
from bgc_async.digests import full_digest
from bgc_async.protocol.answers import Reference
from bgc_async.protocol.flowchart import verified_gradient
from bgc_async.protocol.state import Step
from bgc_async.protocol.witnesses import Sent, Witnessed
from bgc_async.simulation import MemoryWorkers
from tests.protocol.test_properties import cast, scenario


class Repliers:
    """`fetched(worker, vector)` gives what a witness sends when it is asked for its vector."""

    def __init__(self, workers, senders, fetched):
        self.inner, self.senders, self.fetched = workers, senders, fetched
        self.symbols, self.kept, self.vectors = workers.symbols, {}, 0

    def sent(self, vector):
        self.vectors += 1
        return Sent(full_digest([vector]), vector)

    async def responses(self, workers, needed):
        new = await self.inner.responses(workers, needed)
        self.kept |= new
        return {
            w: self.sent(v) if w in self.senders else Sent(full_digest([v])) for w, v in new.items()
        }

    async def fetch(self, workers):
        vectors = {worker: self.fetched(worker, self.kept[worker]) for worker in workers}
        return {w: self.sent(vector) for w, vector in vectors.items() if vector is not None}


async def play(partials, assignment, s, attacks, choose, fetched=lambda worker, vector: vector):
    code, rows, events = Code(np.array(assignment, bool)), np.array(partials), []
    batch = Batch(0, code, np.arange(len(rows)))
    senders = [w for pool in code.pools for w in choose(pool, len(pool) - code.replication + 1)]
    workers = MemoryWorkers(batch, rows, s, attacks)
    repliers = Repliers(workers, senders, fetched)
    witnessed, reference = (
        Witnessed(repliers, code, rows.shape[1]),
        Reference(batch, workers.compute),
    )
    step = Step(batch, rows.shape[1], s, "compute", set(), witnessed, reference, events.append)
    gradient = (await verified_gradient(step)).gradient
    assert gradient.tolist() == [sum(column) for column in zip(*partials, strict=True)]
    return step, events, repliers.vectors


@pytest.mark.parametrize(
    ("matrix", "vectors"), [(cyclic(7, 3), 5), (fractional(6, 3), 2), (cyclic(4, 4), 1)]
)
async def test_a_clean_step_moves_only_the_vectors_that_determine_the_rest(matrix, vectors):
    partials = np.arange(3 * matrix.shape[1]).reshape(-1, 3).tolist()
    assert (await play(partials, matrix, 2, {}, lambda pool, count: pool[-count:]))[2] == vectors


async def test_every_event_is_as_if_all_had_sent_vectors():
    for seed in range(300):
        rng, n, s, _, _, assignment, partials, liars = scenario(seed)
        expected = simulate(partials, assignment, s, cast(rng, n, liars, seed % 2)).events
        rng = scenario(seed)[0]
        puppets = cast(rng, n, liars, seed % 2)

        def choose(pool, count, seed=seed):
            return np.random.default_rng(seed).choice(pool, count, replace=False).tolist()

        assert (await play(partials, assignment, s, puppets, choose))[1] == expected, seed


async def test_withholding_or_swapping_a_vector_is_no_escape_and_no_crime_by_itself():
    reasons = set()
    for seed in range(400):
        rng, n, s, _, _, assignment, partials, liars = scenario(seed)
        puppets = cast(rng, n, liars)

        def fetched(worker, vector, rng=rng, liars=liars):
            return rng.choice([vector, None, vector ^ np.uint64(worker in liars)])

        step, events, _ = await play(partials, assignment, s, puppets, rng.sample, fetched)
        wrong = {worker for worker, puppet in puppets.items() if puppet.lied_at_first}
        assert wrong <= step.convicted <= liars, seed
        reasons |= {getattr(event, "reason", None) for event in events}
    assert {"digest", "malformed", "computation", "decoder"} <= reasons
