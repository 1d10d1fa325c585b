"""One step of the real protocol, against workers whose honest answers come from plain integers.

Unlike `simulate`, it takes mini-batches, notes what each worker sent, and reuses honest answers
from one cast of liars to the next.
"""

import random
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations

import numpy as np

from bgc_async.adversaries.view import Knowledge, View, consult
from bgc_async.api.simulate import MatrixPartials
from bgc_async.coding.code import Batch, Code
from bgc_async.protocol.answers import Reference
from bgc_async.protocol.flowchart import verified_gradient
from bgc_async.protocol.state import Step
from bgc_async.protocol.workers import Query

Q = 2**61 - 1
PROTOCOL_ATTACKS = [
    "collude",
    "nudge",
    "repent",
    "inconsistent",
    "frame",
    "one-per-round",
    "scatter",
    "theorem-2",
]


def subsets(workers, largest):
    return [liars for size in range(largest + 1) for liars in combinations(range(workers), size)]


def of_type(events, kind):
    return [event for event in events if isinstance(event, kind)]


class Arena:
    """`shares` gives the assignment's column for each unit, by default one unit a column."""

    def __init__(self, assignment, tolerate, shares=None, dimension=3, counters=0, step=0):
        matrix = np.array(assignment, dtype=bool)
        shares = np.arange(matrix.shape[1]) if shares is None else np.array(shares)
        self.batch, self.tolerate = Batch(step, Code(matrix), shares), tolerate
        rng = random.Random(step)
        self.dimension = dimension + counters
        self.partials = [
            [rng.randint(-(2**30), 2**30) for _ in range(self.dimension)] for _ in shares
        ]
        self.total = [sum(column) for column in zip(*self.partials, strict=True)]
        self._rows = np.array(self.partials)
        self._parameters = dimension
        self.root = Query(step, 0, len(shares))
        self.honest = cache(self._honest)

    def _honest(self, worker, query):
        coordinates = range(self.dimension) if query.coordinate is None else [query.coordinate]
        weights = {i: self.batch.coefficient(worker, i) for i in range(query.start, query.stop)}
        sums = [sum(w * self.partials[i][c] for i, w in weights.items()) % Q for c in coordinates]
        return np.array(sums, dtype=np.uint64)

    def compute(self, units, edit=None):
        return MatrixPartials(self._rows[units])

    def view(self, worker, coalition, omniscient=True):
        visible = np.arange(self.batch.units) if omniscient else self.batch.held(worker)
        knowledge = Knowledge(self.compute, visible, self._parameters)
        return View(self.batch, worker, coalition, self.tolerate, knowledge)

    def response(self, attack, worker, coalition, omniscient=True):
        view = self.view(worker, coalition, omniscient)
        return consult(attack, self.root, self.honest(worker, self.root), view)

    def play(self, attack, liars, leaf="compute", absent=(), omniscient=True):
        """All `liars` share the one instance `attack`."""
        views = {worker: self.view(worker, liars, omniscient) for worker in liars}
        game = Game(self, attack, views, absent)
        reference = Reference(self.batch, self.compute)
        step = Step(
            self.batch,
            self.dimension,
            self.tolerate,
            leaf,
            game.convicted,
            game,
            reference,
            game.record,
        )
        game.costs = step.costs
        # Nothing in memory ever suspends, so one resumption runs the whole protocol.
        try:
            verified_gradient(step).send(None)
        except StopIteration as finished:
            game.gradient = finished.value.gradient.tolist()
        return game


@dataclass
class Game:
    arena: Arena
    attack: object
    views: dict
    absent: tuple
    convicted: set = field(default_factory=set)
    events: list = field(default_factory=list)
    asked: set = field(default_factory=set)
    wrong: set = field(default_factory=set)
    """The workers whose initial response was false."""
    symbols_sent: int = 0
    round_trips: int = 1

    def record(self, event):
        self.events.append(event)
        assert len(self.events) < 2000, "the protocol makes no progress"

    async def responses(self, workers, needed):
        root = self.arena.root
        replies = self._replies([w for w in workers if w not in self.asked], root)
        self.asked.update(workers)
        self.wrong |= {
            worker
            for worker in self.views.keys() & replies
            if replies[worker].tolist() != self.arena.honest(worker, root).tolist()
        }
        return replies

    async def symbols(self, workers, query):
        replies = self._replies(workers, query)
        self.symbols_sent += len(replies)
        self.round_trips += 1
        return replies

    def _replies(self, workers, query):
        replies = {w: self.arena.honest(w, query) for w in workers if w not in self.absent}
        for worker in self.views.keys() & replies:
            replies[worker] = consult(self.attack, query, replies[worker], self.views[worker])
        return replies

    def assert_exact_and_fair(self):
        case = type(getattr(self.attack, "attack", self.attack)).__name__, list(self.views)
        assert self.gradient == self.arena.total, case
        assert self.wrong <= self.convicted <= self.views.keys(), case
