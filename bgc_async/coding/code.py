"""The gradient code of an assignment: who weighs each unit by what, and how a group decodes.

Worker j has the evaluation point j. With L a constant of the code,

    W[i, j] = L / ∏ (j − l)   over the other holders l of unit i, and 0 for a non-holder.

Summing W[i, j] · f(j) over j takes a divided difference, which gives L times the coefficient of
x^(ρ−1) in any polynomial f of degree below ρ, whatever the unit. A group therefore decodes with
the monic f that vanishes on the ρ − 1 workers outside it, and every f of lower degree is a parity
check. This is the paper's code with each worker's column scaled by a constant.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from . import field
from .assignments import Matrix
from .field import MODULUS, Vector

Indices = NDArray[np.intp]

_MAX_SCALE = 1 << 20


def vanishing(point: int, roots: Collection[int]) -> int:
    """∏ (point − root), as a plain integer."""
    return math.prod(point - root for root in roots)


class Code:
    """The code of a regular matrix whose rows belong to `workers` (by default 0, 1, ...)."""

    def __init__(self, matrix: Matrix, workers: Sequence[int] | None = None) -> None:
        self.matrix = matrix
        self.workers = tuple(range(len(matrix)) if workers is None else workers)
        self.replication = int(matrix[:, 0].sum())
        self.common = len(self.workers) - self.replication
        """The paper's r: a group is this many workers and one more."""
        self._rows: dict[int, Matrix] = dict(zip(self.workers, matrix, strict=True))
        self._coefficients: dict[int, Vector] = {}
        by_share = np.array(self.workers)[np.nonzero(matrix.T)[1]]
        self.holders: Indices = by_share.reshape(-1, self.replication)
        """The holders of each share, one row a share."""

    @property
    def shares(self) -> int:
        return len(self.holders)

    def holds(self, worker: int) -> Matrix:
        return self._rows[worker]

    @cached_property
    def scale(self) -> int:
        """L. Where a small one makes every W an integer, workers encode in plain arithmetic."""
        scale = 1
        for holders in np.unique(self.holders, axis=0).tolist():
            for worker in holders:
                scale = math.lcm(scale, vanishing(worker, set(holders) - {worker}))
                if scale > _MAX_SCALE:
                    return 1
        return scale

    @cached_property
    def _inverse_gaps(self) -> Vector:
        """1 / gap, indexed by a signed gap. A worker's gap to itself counts as 1."""
        reach = max(self.workers)
        gaps = [1, *range(1, reach + 1), *range(-reach, 0)]
        return np.array([field.inverse(gap) for gap in gaps], dtype=np.uint64)

    def coefficients(self, worker: int) -> Vector:
        """W[·, worker], one element a share."""
        if worker not in self._coefficients:
            held = self.holds(worker)
            product = np.full(int(held.sum()), self.scale, dtype=np.uint64)
            for holder in self.holders[held].T:
                product = field.multiply(product, self._inverse_gaps[worker - holder])
            self._coefficients[worker] = np.zeros(self.shares, dtype=np.uint64)
            self._coefficients[worker][held] = product
        return self._coefficients[worker]

    @cached_property
    def pools(self) -> tuple[tuple[int, ...], ...]:
        """The workers, split into sets that share no data. Each set is a code of its own."""
        pools: list[set[int]] = []
        for holders in map(set, np.unique(self.holders, axis=0).tolist()):
            touched = [pool for pool in pools if pool & holders]
            pools = [pool for pool in pools if not pool & holders] + [holders.union(*touched)]
        return tuple(sorted(tuple(sorted(pool)) for pool in pools))

    def decoding_weights(
        self, group: Collection[int], pool: Collection[int] | None = None
    ) -> dict[int, int]:
        """The paper's b times L: small integers at usual sizes."""
        outside = set(self.workers if pool is None else pool).difference(group)
        return {worker: vanishing(worker, outside) for worker in group}

    def basis_size(self, pool: Collection[int]) -> int:
        """Any this many responses of a pool determine the others."""
        return len(pool) - self.replication + 1

    def derivation(
        self, worker: int, basis: Collection[int], pool: Collection[int]
    ) -> tuple[list[int], int]:
        """Weights and a divisor that give a response from others: the one check that they share."""
        outside = set(pool).difference(basis, [worker])
        return [vanishing(member, outside) for member in basis], -vanishing(worker, outside)

    def decode_symbol(self, weights: Mapping[int, int], symbols: Mapping[int, int]) -> int:
        scaled = sum(weight * symbols[worker] for worker, weight in weights.items())
        return scaled * field.inverse(self.scale) % MODULUS


@dataclass(frozen=True, eq=False)
class Batch:
    """The units of one step, numbered from 0, and the share that each belongs to."""

    step: int
    code: Code
    shares: NDArray[np.int64]

    @property
    def units(self) -> int:
        return len(self.shares)

    def held(self, worker: int) -> Indices:
        return np.flatnonzero(self.code.holds(worker)[self.shares])

    def holds_any(self, worker: int, start: int, stop: int) -> bool:
        return bool(self.code.holds(worker)[self.shares[start:stop]].any())

    def holders(self, unit: int) -> list[int]:
        holders: list[int] = self.code.holders[self.shares[unit]].tolist()
        return holders

    def common_factor(self, worker: int) -> int:
        """A field element of which the worker's weights in this step are the least multiples."""
        holders = np.unique(self.code.holders[self.shares[self.held(worker)]], axis=0).tolist()
        divisor = math.lcm(*(vanishing(worker, set(some) - {worker}) for some in holders))
        return self.code.scale * field.inverse(divisor) % MODULUS

    def coefficient(self, worker: int, unit: int) -> int:
        return int(self.code.coefficients(worker)[self.shares[unit]])
