"""Who sends which coordinates of its response.

In a pool of m workers, any m − ρ + 1 responses determine the others, coordinate by coordinate. So
the coordinates are cut into stripes, and each stripe is sent by only so many of the workers.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..samples import Array
from .code import Code

Span = tuple[int, int]
"""The coordinates from the first to before the second."""
Spans = Mapping[int, Sequence[Span]]
"""For each of some workers, in ascending order."""

SHORTEST = 1 << 14
"""Coordinates of a stripe, for each sender but one. Shorter ones cost more time than they save."""


@dataclass(frozen=True)
class Striping:
    dimension: int
    stripes: Mapping[tuple[int, ...], Sequence[Span]]
    """Of each pool."""
    due: Spans
    """The stripes that each worker sends. One that has none is left out."""


def deal(code: Code, dimension: int, step: int, is_prompt: Callable[[int], bool]) -> Striping:
    """Each pool's prompt workers get equal parts, and others only if those are too few."""
    stripes, due = {}, {}
    for pool in code.pools:
        copies, turn = code.basis_size(pool), step % len(pool)
        ranked = sorted((*pool[turn:], *pool[:turn]), key=is_prompt, reverse=True)
        senders = ranked[: max(copies, sum(map(is_prompt, pool)))]
        count = max(1, min(len(senders), dimension // max(1, SHORTEST * (copies - 1))))
        stripes[pool] = spans = list(pairwise(k * dimension // count for k in range(count + 1)))
        # With the copies of the vector laid end to end, each sender takes the next few stripes.
        ends = (-(-k * copies * count // len(senders)) for k in range(len(senders) + 1))
        for worker, (first, last) in zip(senders, pairwise(ends), strict=True):
            if first < last:
                due[worker] = sorted(spans[slot % count] for slot in range(first, last))
    return Striping(dimension, stripes, due)


def length_of(spans: Iterable[Span]) -> int:
    return sum(stop - start for start, stop in spans)


def to_table(spans: Spans) -> Array:
    """Rows of (worker, start, stop), for the wire. Neighbouring spans are joined."""
    rows: list[list[int]] = []
    for worker, own in spans.items():
        for start, stop in own:
            if rows and rows[-1][::2] == [worker, start]:
                rows[-1][2] = stop
            else:
                rows.append([worker, start, stop])
    return np.array(rows, dtype=np.int64).reshape(-1, 3)


def from_table(table: Array, dimension: int) -> dict[int, list[Span]]:
    """Raises ValueError or TypeError for a table that `to_table` cannot have made."""
    spans: dict[int, list[Span]] = {}
    for worker, start, stop in table.astype(np.int64, casting="safe").tolist():
        own = spans.setdefault(worker, [])
        if not (own[-1][1] if own else 0) <= start < stop <= dimension:
            raise ValueError("the stripes overlap, or are outside the response")
        own.append((start, stop))
    return spans


def gathered(vector: Array, spans: Sequence[Span]) -> Array:
    """Those coordinates, end to end."""
    parts = [vector[start:stop] for start, stop in spans or [(0, 0)]]
    return np.concatenate(parts) if parts[1:] else parts[0]
