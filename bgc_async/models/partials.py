"""The partial gradients of a model that computes in floating point, each rounded to integers."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..coding import field
from ..coding.code import Indices
from ..coding.field import Integers, Vector
from ..protocol.answers import Partials
from .units import Units

_SMALL_WEIGHT = 1 << 16


class Share(NamedTuple):
    """Some units, and how many times each counts in their sum."""

    units: Units
    times: Integers
    coordinate: int | None = None
    """The only one that is wanted."""


class Sum(NamedTuple):
    values: Integers
    bound: int
    """On their magnitudes, had none wrapped round. It stops growing at the modulus."""


class RoundedPartials(Partials):
    """Keeps no gradient. Each question runs its units once, so memory is O(d) a core.

    The sums are of integers, so how the units are shared among the cores changes no bit.
    """

    def __init__(
        self,
        dimension: int,
        units: Units,
        cores: int,
        add_up: Callable[[Sequence[Share]], list[Sum]],
    ) -> None:
        self.dimension, self._units, self._cores, self._add_up = dimension, units, cores, add_up

    def _sum(self, numbers: Indices, times: Integers) -> Sum:
        parts = np.array_split(np.arange(len(numbers)), max(1, min(self._cores, len(numbers))))
        sums = self._add_up([Share(self._units.take(numbers[at]), times[at]) for at in parts])
        total = sums[0].values
        for other in sums[1:]:
            total += other.values
        return Sum(total, sum(one.bound for one in sums))

    def sum(self, members: Indices | None = None) -> Integers:
        numbers = self._units.numbers if members is None else self._units.numbers[members]
        return self._sum(numbers, np.ones(len(numbers), np.int64)).values

    def weighted(self, weights: Vector) -> Vector:
        """Small weights multiply in plain integers, which is exact unless the bound says not."""
        factors = field.to_signed(weights)
        if np.abs(factors).max(initial=0) <= _SMALL_WEIGHT:
            total = self._sum(self._units.numbers, factors)
            if total.bound < field.MODULUS:
                return field.wrap(total.values)
        return super().weighted(weights)

    def each(self, count: int, coordinate: int | None = None) -> Iterator[Integers]:
        once = np.ones(1, np.int64)
        for start in range(0, count, self._cores):
            numbers = self._units.numbers[start : start + self._cores, None]
            shares = [Share(self._units.take(one), once, coordinate) for one in numbers]
            yield from (one.values for one in self._add_up(shares))

    def column(self, coordinate: int) -> Integers:
        values = self.each(len(self._units.numbers), coordinate)
        return np.array([one[0] for one in values], dtype=np.int64)
