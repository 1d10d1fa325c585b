"""The real protocol on in-memory workers, for one step of given partial gradients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..adversaries.loader import resolve_attacks
from ..adversaries.view import Adversary, Edit, Knowledge, View, consult
from ..coding import field
from ..coding.assignments import check_sizes, regular
from ..coding.code import Batch, Code, Indices
from ..coding.field import Integers, Vector
from ..errors import InputError
from ..host.blocking import blocking
from ..options import naming_keywords
from ..protocol.answers import Encoder, Partials, Reference
from ..protocol.events import Event
from ..protocol.flowchart import verified_gradient
from ..protocol.state import LeafRule, Step
from ..protocol.workers import Query, Reply


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of `simulate`. See that function for an example."""

    gradient: Integers
    """The sum of the partial gradients."""
    convicted: list[int]
    """The workers that were shown to be faulty, sorted."""
    rounds: int
    """Tournaments played."""
    local_computations: int
    """How many units the main node computed (c in the paper)."""
    tournament_symbols: int
    """How many numbers the workers sent in tournaments (κ in the paper)."""
    stand_ins: int
    """Responses that the main node computed for silent workers."""
    events: list[Event]
    """Every round, match and verdict, in order, with the fields that the log has."""


class MatrixPartials(Partials):
    def __init__(self, rows: Integers) -> None:
        self._rows, self.dimension = rows, rows.shape[1]

    def sum(self, members: Indices | None = None) -> Integers:
        total: Integers = (self._rows if members is None else self._rows[members]).sum(axis=0)
        return total

    def column(self, coordinate: int) -> Integers:
        return self._rows[:, coordinate]

    def weighted(self, weights: Vector) -> Vector:
        if not len(weights):
            return super().weighted(weights)
        response: Vector = field.combine(weights[None], field.from_signed(self._rows))[0]
        return response


class MemoryWorkers:
    """Workers that answer at once. Only they know which of them attack."""

    def __init__(
        self, batch: Batch, partials: Integers, tolerate: int, attacks: Mapping[int, Adversary]
    ) -> None:
        self._partials, self._attacks = partials, attacks
        self._root = Query(batch.step, 0, batch.units)
        self._encoders = {w: Encoder(batch, w, self.compute) for w in batch.code.workers}
        knowledge = Knowledge(self.compute, np.arange(batch.units), partials.shape[1])
        self._views = {w: View(batch, w, attacks, tolerate, knowledge) for w in attacks}
        self._asked: set[int] = set()

    def compute(self, units: Indices, edit: Edit | None = None) -> Partials:
        if edit:
            raise TypeError("simulate() has gradients but no samples. Use train() for this attack")
        return MatrixPartials(self._partials[units])

    async def responses(self, workers: Sequence[int], needed: int) -> Mapping[int, Reply]:
        unasked = [worker for worker in workers if worker not in self._asked]
        self._asked.update(unasked)
        return await self.symbols(unasked, self._root)

    async def symbols(self, workers: Sequence[int], query: Query) -> Mapping[int, Reply]:
        replies = {}
        for worker in workers:
            honest = self._encoders[worker].answer(query)
            if worker not in self._attacks:
                replies[worker] = honest
            elif (
                lie := consult(self._attacks[worker], query, honest, self._views[worker])
            ) is not None:
                replies[worker] = lie
        return replies


@naming_keywords
async def simulate_async(
    partials: ArrayLike,
    assignment: ArrayLike,
    tolerate: int,
    attacks: Mapping[int, Adversary | str] | None = None,
    leaf: LeafRule = "compute",
    step: int = 0,
) -> Outcome:
    """Run one step of the real protocol on workers in memory, and return the verified sum.

    Args:
        partials: (p, d) signed integers, one row a unit. Each value and each sum must stay below
            2^60 in magnitude.
        assignment: (n, p) of 0 and 1: who holds which unit. Each column adds up to s + u.
        tolerate: s, how many workers may be faulty.
        attacks: An adversary or its name for some workers, by number.
        leaf: How a tournament ends: "compute" or "vote".
        step: What adversaries see as `query.step`.

    Examples:
        >>> partials, assignment = [[1, 2], [3, 4], [5, 6]], [[1, 1, 0], [0, 1, 1], [1, 0, 1]]
        >>> outcome = bgc_async.simulate(partials, assignment, tolerate=1, attacks={2: "collude"})
        >>> outcome.gradient.tolist(), outcome.convicted
        ([9, 12], [2])
    """
    matrix = regular(assignment)
    code = Code(matrix)
    if tolerate >= code.replication:
        raise InputError(
            f"each unit has {code.replication} holders, too few for {tolerate} faulty workers. "
            f"Use tolerate={code.replication - 1}, or give each unit {tolerate + 1} holders."
        )
    check_sizes(len(matrix), tolerate, code.replication - tolerate)
    if leaf not in ("compute", "vote"):
        raise InputError("leaf must be 'compute' or 'vote'.")
    rows = _checked_partials(partials, code.shares)
    batch = Batch(step, code, np.arange(code.shares))
    workers = MemoryWorkers(batch, rows, tolerate, resolve_attacks(attacks, len(matrix)))
    events: list[Event] = []
    reference = Reference(batch, workers.compute)
    state = Step(batch, rows.shape[1], tolerate, leaf, set(), workers, reference, events.append)
    decoded = await verified_gradient(state)
    return Outcome(decoded.gradient, sorted(state.convicted), **vars(state.costs), events=events)


simulate = blocking(simulate_async)


def _checked_partials(partials: ArrayLike, units: int) -> Integers:
    try:
        rows = np.asarray(partials)
    except ValueError:
        raise InputError("the rows of partials differ in length. Give a (p, d) matrix.") from None
    if rows.ndim != 2 or len(rows) != units or not rows.size:
        raise InputError(
            f"partials has shape {rows.shape}. Give ({units}, d): one row for each column of the "
            "assignment, and at least one coordinate."
        )
    if rows.dtype.kind not in "iu" and not all(isinstance(value, int) for value in rows.flat):
        raise InputError(
            f"partials holds {rows.dtype} values. Give fixed-point integers, such as "
            "np.rint(gradients * 2**16).astype(np.int64)."
        )
    largest = max(int(rows.max()), -int(rows.min()))
    if largest * units > field.SIGNED_LIMIT:
        largest = max(largest, np.abs(rows.astype(object).sum(axis=0)).max())
    if largest > field.SIGNED_LIMIT:
        raise InputError(
            "the partial gradients or their sum pass 2^60 − 1, the limit of the field. "
            "Use fewer fractional bits."
        )
    return rows.astype(np.int64, copy=False)
