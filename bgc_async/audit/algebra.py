"""The code of a logged assignment, in Python integers and apart from the protocol's own."""

import math
from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate

from ..coding.field import MODULUS, inverse
from ..store.log import Record


class UnsoundError(Exception):
    """An event does not follow from those before it."""


def require(condition: object, problem: str) -> None:
    if not condition:
        raise UnsoundError(problem)


def element(text: str) -> int:
    is_valid = isinstance(text, str) and text.isdecimal() and int(text) < MODULUS
    require(is_valid, "a symbol is not a field element")
    return int(text)


def elements(symbols: Mapping[str, str]) -> dict[int, int]:
    return {int(worker): element(text) for worker, text in symbols.items()}


def _gaps(worker: int, others: Collection[int]) -> int:
    return math.prod(worker - other for other in others if other != worker)


class LoggedCode:
    def __init__(self, record: Record) -> None:
        self.workers: list[int] = record["workers"]
        self.scale: int = record["scale"]
        self.holders = [
            frozenset(w for w, bit in zip(self.workers, column, strict=True) if bit == "1")
            for column in zip(*record["matrix"], strict=True)
        ]
        self.replication = len(self.holders[0])
        self.common = len(self.workers) - self.replication
        require({len(h) for h in self.holders} == {self.replication}, "the assignment is irregular")
        require(self.scale % MODULUS, "the code's scale is zero")

    def coefficient(self, worker: int, share: int) -> int:
        holders = self.holders[share]
        return self.scale * inverse(_gaps(worker, holders)) % MODULUS if worker in holders else 0

    def is_pool(self, pool: Collection[int]) -> bool:
        """Whether these workers share no data with the others."""
        return all(holders <= set(pool) or holders.isdisjoint(pool) for holders in self.holders)

    def decode(self, group: Sequence[int], pool: Sequence[int], symbols: Mapping[int, int]) -> int:
        outside = set(pool).difference(group)
        total = sum(_gaps(worker, outside) * symbols[worker] for worker in group)
        return total * inverse(self.scale) % MODULUS

    def complete(self, known: Mapping[int, int], worker: int) -> int:
        """The symbol of `worker` in the codeword through r + 1 known ones, by Lagrange."""
        value = sum(
            symbol
            * _gaps(member, self.workers)
            * _gaps(worker, known.keys() - {member})
            * inverse(_gaps(member, known))
            for member, symbol in known.items()
        )
        return value * inverse(_gaps(worker, self.workers)) % MODULUS


class LoggedBatch:
    """The shares of a step's units, from runs of [share, count]."""

    def __init__(self, code: LoggedCode, runs: Sequence[Sequence[int]]) -> None:
        self._code, self._shares = code, [share for share, _ in runs]
        require(all(count > 0 and share >= 0 for share, count in runs), "a share is negative")
        self._ends = list(accumulate(count for _, count in runs))
        self.units: int = self._ends[-1]

    def holders(self, start: int, stop: int) -> frozenset[int]:
        """All who hold at least one of these units."""
        runs = slice(bisect_right(self._ends, start), bisect_right(self._ends, stop - 1) + 1)
        return frozenset().union(*(self._code.holders[share] for share in self._shares[runs]))

    def coefficient(self, worker: int, unit: int) -> int:
        return self._code.coefficient(worker, self._shares[bisect_right(self._ends, unit)])
