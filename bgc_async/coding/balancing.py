"""The balanced assignment: pools of workers of like speed, each with data in proportion.

There are ⌊n/ρ⌋ pools, which is the most, and so the fewest vectors. A pool of exactly ρ is as fast
as its slowest member. Leftover workers join the pools where they add the most.
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice, pairwise

import numpy as np
from numpy.typing import NDArray

Column = tuple[int, ...]
"""The holders of one share."""

_LEAST_LIMIT, _SHARES_A_WORKER = 128, 4
_NEAR_ENOUGH = 1.03


def balance(
    slowness: Sequence[float], replication: int, units: int | None = None
) -> NDArray[np.bool_]:
    """`slowness` is each worker's time for a unit. Few `units` are shared out one by one."""
    pools = _pools(slowness, replication)
    limit = max(_LEAST_LIMIT, _SHARES_A_WORKER * len(slowness))
    dealt = list(islice(_deal(pools, slowness, replication), min(units or limit, limit)))
    columns = [column for column, _ in dealt]
    if not units or units > limit:
        columns = columns[: _fewest_shares(dealt, len(slowness))]
    counts = Counter(sorted(columns, key=sorted))
    # With idle workers, the shares must stay one to a unit.
    divisor = math.gcd(*counts.values()) if len(set().union(*counts)) == len(slowness) else 1
    columns = [column for column, count in counts.items() for _ in range(count // divisor)]
    columns = _with_everyone(columns, pools, replication)
    matrix = np.zeros((len(slowness), len(columns)), dtype=np.bool_)
    matrix[np.array(columns), np.arange(len(columns))[:, None]] = True
    return matrix


def _speed(speeds: Sequence[float], replication: int) -> float:
    """Of a pool, fastest first. The k fastest can do no more than hold everything."""
    rests = reversed(list(accumulate(reversed(speeds))))
    return min(rest / (replication - k) for k, rest in zip(range(replication), rests, strict=False))


def _pools(slowness: Sequence[float], replication: int) -> list[list[int]]:
    order = sorted(range(len(slowness)), key=slowness.__getitem__)
    speeds, sizes = [1 / slowness[w] for w in order], [replication] * (len(order) // replication)

    def spans(sizes: list[int]) -> Iterator[slice]:
        return (slice(*ends) for ends in pairwise(accumulate(sizes, initial=0)))

    def merit(pool: int) -> tuple[float, int]:
        grown = [size + (at == pool) for at, size in enumerate(sizes)]
        return round(sum(_speed(speeds[s], replication) for s in spans(grown)), 6), -sizes[pool]

    for _ in range(len(order) % replication):
        sizes[max(range(len(sizes)), key=merit)] += 1
    return [order[span] for span in spans(sizes)]


def _deal(
    pools: list[list[int]], slowness: Sequence[float], replication: int
) -> Iterator[tuple[Column, float]]:
    """Shares without end, each to whoever would finish it first, and the time when they do."""
    loads = [0] * len(slowness)

    def offer(pool: int) -> tuple[float, int, Column]:
        ends = sorted(((loads[w] + 1) * slowness[w], w) for w in pools[pool])[:replication]
        return ends[-1][0], pool, tuple(sorted(worker for _, worker in ends))

    offers = sorted(map(offer, range(len(pools))))
    while True:
        end, pool, column = offers[0]
        yield column, end
        for worker in column:
            loads[worker] += 1
        heapq.heapreplace(offers, offer(pool))


def _fewest_shares(dealt: list[tuple[Column, float]], workers: int) -> int:
    """That keep everyone busy, and are nearly as good as the best."""
    busy: set[int] = set()
    times = {}
    for count, (column, end) in enumerate(dealt, start=1):
        busy.update(column)
        if len(busy) == workers or count == len(dealt):
            times[count] = end / count
    best = min(times.values())
    return next(count for count, time in times.items() if time <= _NEAR_ENOUGH * best)


def _with_everyone(columns: list[Column], pools: list[list[int]], replication: int) -> list[Column]:
    """Each worker needs a share, if only one that falls between two units."""
    busy, spare = {worker for column in columns for worker in column}, []
    for pool in pools:
        while not busy.issuperset(pool):
            spare.append(tuple(sorted(pool, key=busy.__contains__)[:replication]))
            busy.update(spare[-1])
    gap = math.ceil(len(spare) / len(columns))
    fillers = iter(spare)
    return [next(fillers, column) if at else column for column in columns for at in range(1 + gap)]
