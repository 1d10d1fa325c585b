"""An honest worker's answers, and the main node's own computation of the same."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import Protocol, TypeVar

import numpy as np

from ..coding import field
from ..coding.code import Batch, Indices
from ..coding.combinations import Combination, Response
from ..coding.field import Integers, Vector
from .events import Conviction
from .workers import Query

T = TypeVar("T")


class Partials(ABC):
    """The partial gradients of some units, as fixed-point integers that are never all stored."""

    dimension: int

    @abstractmethod
    def sum(self, members: Indices | None = None) -> Integers:
        """The sum over the units at these positions, or over all."""

    @abstractmethod
    def column(self, coordinate: int) -> Integers:
        """One coordinate of every unit."""

    def each(self, count: int) -> Iterator[Integers]:
        """Each of its `count` units alone."""
        return map(self.sum, np.arange(count)[:, None])

    def weighted(self, weights: Vector) -> Vector:
        """The field's Σ weight · unit. Units of one weight are added first and multiplied once."""
        terms = (
            (weight, field.from_signed(self.sum(np.flatnonzero(weights == weight))))
            for weight in np.unique(weights).tolist()
        )
        return field.accumulate(np.zeros(self.dimension, dtype=np.uint64), terms)


class Separate(Partials):
    """Units that are computed one at a time."""

    def __init__(self, dimension: int, units: Indices, vector: Callable[[int], Integers]) -> None:
        self.dimension, self._units, self._vector = dimension, units, vector

    def sum(self, members: Indices | None = None) -> Integers:
        total = np.zeros(self.dimension, dtype=np.int64)
        for unit in (self._units if members is None else self._units[members]).tolist():
            total += self._vector(unit)
        return total

    def column(self, coordinate: int) -> Integers:
        values = [self._vector(unit)[coordinate] for unit in self._units.tolist()]
        return np.array(values, dtype=np.int64)


Compute = Callable[[Indices], Partials]
"""Gives the partial gradients of some of a step's units."""


class Encoder:
    """What `worker` must answer in one step."""

    def __init__(self, batch: Batch, worker: int, compute: Compute) -> None:
        self._held = batch.held(worker)
        self._weights = batch.code.coefficients(worker)[batch.shares[self._held]]
        self._partials = compute(self._held)
        self._running_sums: dict[int, list[int]] = {}

    @cached_property
    def response(self) -> Vector:
        return self._partials.weighted(self._weights)

    def answer(self, query: Query) -> Vector:
        if query.coordinate is None:
            return self.response
        if query.coordinate not in self._running_sums:
            column = self._partials.column(query.coordinate).tolist()
            terms = map(operator.mul, column, self._weights.tolist())
            self._running_sums = {query.coordinate: list(accumulate(terms, initial=0))}
        sums = self._running_sums[query.coordinate]
        first, last = self._held.searchsorted((query.start, query.stop)).tolist()
        return np.array([(sums[last] - sums[first]) % field.MODULUS], dtype=np.uint64)


class Offload(Protocol):
    """Runs gradient work, where need be away from the event loop."""

    def __call__(self, work: Callable[[], T], /) -> Awaitable[T]: ...


async def inline(work: Callable[[], T]) -> T:
    return work()


class Reference:
    """The main node's own, trusted computations in one step."""

    def __init__(
        self,
        batch: Batch,
        compute: Compute,
        offload: Offload = inline,
        second_look: Callable[[Conviction], None] | None = None,
    ) -> None:
        self._batch, self._compute, self._offload = batch, compute, offload
        self._second_look = second_look
        self._encoders: dict[int, Encoder] = {}
        self._responses: dict[int, Response] = {}

    def encoder(self, worker: int) -> Encoder:
        if worker not in self._encoders:
            self._encoders[worker] = Encoder(self._batch, worker, self._compute)
        return self._encoders[worker]

    def prepare(self, workers: Sequence[int]) -> None:
        """Compute these workers' initial responses, and a unit that several hold only once."""
        batch, new = self._batch, [worker for worker in workers if worker not in self._responses]
        if len(new) > 1:
            weights = np.array([batch.code.coefficients(w)[batch.shares] for w in new])
            units = np.flatnonzero(weights.any(axis=0))
            patterns, kinds = np.unique(weights[:, units].T, axis=0, return_inverse=True)
            # Each pattern is kept as a vector, so many would not repay it.
            is_shared = np.count_nonzero(weights) > len(units)
            if is_shared and len(patterns) <= 2 * (len(new) + batch.code.replication):
                partials, kinds = self._compute(units), kinds.ravel()
                sums = [
                    field.wrap(partials.sum(np.flatnonzero(kinds == kind)))
                    for kind in range(len(patterns))
                ]
                for worker, factors in zip(new, patterns.T.tolist(), strict=True):
                    self._responses[worker] = Combination(factors, sums)
        for worker in set(new).difference(self._responses):
            self._responses[worker] = self.encoder(worker).response

    async def responses(self, workers: Sequence[int]) -> dict[int, Response]:
        await self._offload(partial(self.prepare, workers))
        return {worker: self._responses[worker] for worker in workers}

    async def stand_in(self, worker: int, query: Query) -> Vector:
        """What `worker` should have answered."""
        return await self._offload(lambda: self.encoder(worker).answer(query))

    async def partial(self, unit: int, coordinate: int) -> int:
        """The paper's local computation."""
        column = await self._offload(lambda: self._compute(np.array([unit])).column(coordinate))
        return int(column[0]) % field.MODULUS

    async def confirm(self, conviction: Conviction) -> None:
        """Raises if the model is one that might have made an honest worker look like this."""
        if self._second_look:
            await self._offload(partial(self._second_look, conviction))

    async def gradient(self) -> Integers:
        return await self._offload(lambda: self._compute(np.arange(self._batch.units)).sum())
