"""Linear combinations of long vectors, which are computed only as far as they are needed.

A response that other vectors determine is never stored. Combining such responses combines their
weights, so a check that holds by construction costs no pass over the vectors.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from . import field
from .field import MODULUS, Integers, Vector

COMPILED_FROM = 1 << 19
"""Symbols a step from which the compiled kernels repay the second that they take to load."""
_USUAL_ROWS = 8
_SMALL = 1 << 20
_RUN = 1 << 15


def _is_long(rows: int, dimension: int) -> bool:
    return max(rows, _USUAL_ROWS) * dimension >= COMPILED_FROM


def prepare(workers: int, dimension: int) -> None:
    """Load the kernels now if steps of this size will use them."""
    if _is_long(workers, dimension):
        from . import kernels

        rows = [np.zeros(1, dtype=np.uint64)]
        kernels.first_nonzero([[1]], rows)
        kernels.Combiner([1], 1, rows).fill(np.empty(1, dtype=np.int64), 0, is_signed=True)


@dataclass(frozen=True, eq=False)
class Stripe:
    """A vector that is zero but for one run of coordinates, and stores only that run."""

    values: Vector
    start: int
    dimension: int

    def __len__(self) -> int:
        return self.dimension

    def __getitem__(self, coordinate: int) -> int:
        at = coordinate - self.start
        return int(self.values[at]) if 0 <= at < len(self.values) else 0


Row = Vector | Stripe


def _sections(rows: Sequence[Row]) -> Iterator[tuple[slice, dict[int, Vector]]]:
    """The runs of coordinates within which no stripe begins or ends, and the rows' parts there."""
    stored = [(row.start, row.values) if isinstance(row, Stripe) else (0, row) for row in rows]
    ends = {end for start, values in stored for end in (start, start + len(values))}
    for start, stop in pairwise(sorted({0, len(rows[0]), *ends})):
        parts = {
            at: values[start - first : stop - first]
            for at, (first, values) in enumerate(stored)
            if first <= start < first + len(values)
        }
        yield slice(start, stop), parts


@dataclass(frozen=True, eq=False)
class Combination:
    """Σ weight · row / divisor. The divisor stands apart so that the weights can stay small."""

    weights: Sequence[int]
    rows: Sequence[Row]
    divisor: int = 1

    def __len__(self) -> int:
        return len(self.rows[0])

    def __getitem__(self, coordinate: int) -> int:
        return sum(weight * int(row[coordinate]) for weight, row in self.terms) % MODULUS

    @cached_property
    def terms(self) -> list[tuple[int, Row]]:
        """Each row with its weight, the divisor included."""
        factor = field.inverse(self.divisor)
        return [(w * factor % MODULUS, row) for w, row in zip(self.weights, self.rows, strict=True)]

    def runs(self) -> Iterator[Vector]:
        """Its elements, in runs that stay in the cache. Each is valid until the next."""
        for _, part in self._parts():
            if part.is_stored:
                yield part.rows[0]
                continue
            fill, room = part.filler(self._is_long), np.empty(_RUN, dtype=np.int64)
            for start in range(0, len(part.rows[0]), _RUN):
                yield fill(room[: len(part.rows[0]) - start], start, False).view(np.uint64)

    def signed(self) -> Integers:
        whole = np.empty(len(self), dtype=np.int64)
        for section, part in self._parts():
            part.filler(self._is_long)(whole[section], 0, True)
        return whole

    @property
    def _is_long(self) -> bool:
        return _is_long(len(self.rows), len(self))

    def _parts(self) -> Iterator[tuple[slice, "_Part"]]:
        divided = [field.signed(weight) for weight, _ in self.terms]
        for section, parts in _sections(self.rows):
            if not (used := [at for at in parts if divided[at]]):
                yield section, _Part([1], 1, [np.zeros(section.stop - section.start, np.uint64)])
                continue
            is_small = max(abs(divided[at]) for at in used) <= _SMALL
            weights, divisor = (divided, 1) if is_small else (self.weights, self.divisor)
            rows = [parts[at] for at in used]
            yield section, _Part([weights[at] for at in used], field.inverse(divisor), rows)


class _Part(NamedTuple):
    """`factor` · Σ weight · row, of rows that are stored whole."""

    weights: Sequence[int]
    factor: int
    rows: Sequence[Vector]

    @property
    def is_stored(self) -> bool:
        return self.factor == 1 and self.weights == [1]

    def filler(self, is_compiled: bool) -> Callable[[Integers, int, bool], Integers]:
        if is_compiled:
            from . import kernels

            return kernels.Combiner(*self).fill
        return self._fill

    def _fill(self, out: Integers, start: int, is_signed: bool) -> Integers:
        rows = [row[start : start + len(out)] for row in self.rows]
        weights = [weight * self.factor for weight in self.weights]
        if len(rows) <= 2:
            vector = reduce(field.add, map(field.scale, rows, weights))
        else:
            (vector,) = field.combine([weights], rows)
        out[:] = field.to_signed(vector) if is_signed else vector.view(np.int64)
        return out


Response = Vector | Combination


def runs_of(response: Response) -> Iterable[Vector]:
    return response.runs() if isinstance(response, Combination) else [response]


def combined(terms: Iterable[tuple[int, Response]], divisor: int = 1) -> Combination:
    rows: dict[int, Row] = {}
    weights: dict[int, int] = {}
    for outer, part in terms:
        for inner, row in part.terms if isinstance(part, Combination) else [(1, part)]:
            rows[id(row)] = row
            weights[id(row)] = (weights.get(id(row), 0) + outer * inner) % MODULUS
    return Combination(list(weights.values()), list(rows.values()), divisor)


def first_nonzero(checks: Iterable[Combination]) -> int:
    """The first coordinate at which any of them is not zero, or −1."""
    open_checks = [check for check in checks if any(check.weights)]
    if not open_checks:
        return -1
    rows = {id(row): row for check in open_checks for row in check.rows}
    by_row = [dict(zip(map(id, c.rows), c.weights, strict=True)) for c in open_checks]
    weights = [[check.get(key, 0) for key in rows] for check in by_row]
    is_compiled = _is_long(len(rows), len(open_checks[0]))
    for section, parts in _sections(list(rows.values())):
        within = [[check[at] for at in parts] for check in weights]
        if any(map(any, within)):
            at = _first_failure(within, list(parts.values()), is_compiled)
            if at >= 0:
                return int(section.start + at)
    return -1


def _first_failure(checks: list[list[int]], rows: list[Vector], is_compiled: bool) -> int:
    if is_compiled:
        from . import kernels

        return kernels.first_nonzero(checks, rows)
    failed = field.combine(checks, rows).any(axis=0)
    return int(failed.argmax()) if failed.any() else -1
