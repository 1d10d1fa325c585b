"""Linear combinations of long vectors, which are computed only as far as they are needed.

A response that other vectors determine is never stored. Combining such responses combines their
weights, so a check that holds by construction costs no pass over the vectors.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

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
class Combination:
    """Σ weight · row / divisor. The divisor stands apart so that the weights can stay small."""

    weights: Sequence[int]
    rows: Sequence[Vector]
    divisor: int = 1

    def __len__(self) -> int:
        return len(self.rows[0])

    def __getitem__(self, coordinate: int) -> int:
        return sum(weight * int(row[coordinate]) for weight, row in self.terms()) % MODULUS

    def terms(self) -> Iterator[tuple[int, Vector]]:
        factor = field.inverse(self.divisor)
        return zip((weight * factor % MODULUS for weight in self.weights), self.rows, strict=True)

    def runs(self) -> Iterator[Vector]:
        """Its elements, in runs that stay in the cache. Each is valid until the next."""
        return (run.view(np.uint64) for run in self._runs(None, is_signed=False))

    def signed(self) -> Integers:
        (whole,) = self._runs(np.empty(len(self), dtype=np.int64), is_signed=True)
        return whole

    def _runs(self, whole: Integers | None, is_signed: bool) -> Iterator[Integers]:
        weights, factor = [field.signed(weight) for weight, _ in self.terms()], 1
        if max(map(abs, weights)) > _SMALL:
            weights, factor = list(self.weights), field.inverse(self.divisor)
        if not _is_long(len(self.rows), len(self)):
            (vector,) = field.combine([weights], self.rows)
            if factor != 1:
                vector = field.multiply(vector, np.array([factor], dtype=np.uint64))
            yield field.to_signed(vector) if is_signed else vector.view(np.int64)
            return
        from . import kernels

        combiner = kernels.Combiner(weights, factor, self.rows)
        room = np.empty(_RUN, dtype=np.int64) if whole is None else whole
        for start in range(0, len(self), len(room)):
            yield combiner.fill(room[: len(self) - start], start, is_signed)


Response = Vector | Combination


def runs_of(response: Response) -> Iterable[Vector]:
    return response.runs() if isinstance(response, Combination) else [response]


def combined(terms: Iterable[tuple[int, Response]], divisor: int = 1) -> Combination:
    rows: dict[int, Vector] = {}
    weights: dict[int, int] = {}
    for outer, part in terms:
        for inner, row in part.terms() if isinstance(part, Combination) else [(1, part)]:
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
    if _is_long(len(rows), len(open_checks[0])):
        from . import kernels

        return kernels.first_nonzero(weights, list(rows.values()))
    failed = field.combine(weights, list(rows.values())).any(axis=0)
    return int(failed.argmax()) if failed.any() else -1
