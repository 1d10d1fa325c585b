"""Digests in place of vectors.

In a pool of m workers, any m − ρ + 1 responses determine the others. Only so many workers, the
senders, send a vector. The rest, the witnesses, send a digest. Where it equals the digest of the
response that the vectors imply, that *is* the witness's response, so the flowchart sees just what
it would have seen had everyone sent a vector. Any other witness's vector is fetched.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from ..coding.code import Code
from ..coding.combinations import Combination
from ..coding.field import Vector
from ..digests import full_digest
from ..samples import Array
from .workers import Initial, Malformed, Query, Reply, Withheld, validate

MISMATCH = "sent a vector that does not match its digest"


@dataclass(frozen=True, eq=False)
class Sent:
    """An initial response as it came. The digest of a vector is the main node's own."""

    digest: bytes
    vector: Array | None = None


class Repliers(Protocol):
    """As `Workers`, but some answer with a digest."""

    async def responses(
        self, workers: Sequence[int], needed: int
    ) -> Mapping[int, Sent | Malformed]: ...

    async def fetch(self, workers: Sequence[int]) -> Mapping[int, Sent | Malformed]: ...

    async def symbols(self, workers: Sequence[int], query: Query) -> Mapping[int, Reply]: ...


class Witnessed:
    """The `Workers` of one step."""

    def __init__(self, repliers: Repliers, code: Code, dimension: int) -> None:
        self._repliers, self._code, self._dimension = repliers, code, dimension
        self.digests: dict[int, bytes] = {}
        """What each worker that was heard is committed to."""
        self.vectors: dict[int, Vector] = {}
        """The valid ones that came. A liar's serves as well as any to derive another from."""
        self._settled: dict[int, Initial] = {}

    async def symbols(self, workers: Sequence[int], query: Query) -> Mapping[int, Reply]:
        return await self._repliers.symbols(workers, query)

    async def responses(self, workers: Sequence[int], needed: int) -> Mapping[int, Initial]:
        replies = await self._repliers.responses(workers, needed)
        for worker, reply in replies.items():
            self._take(worker, reply)
        while wanted := [w for pool in self._code.pools for w in self._derive(pool)]:
            fetched = await self._repliers.fetch(wanted)
            for worker in wanted:
                self._settled[worker] = Withheld(self.digests[worker])
                if worker in fetched:
                    self._take(worker, fetched[worker])
        return {worker: self._settled[worker] for worker in replies}

    def _take(self, worker: int, reply: Sent | Malformed) -> None:
        if isinstance(reply, Malformed):
            self._settled[worker] = reply
        elif self.digests.setdefault(worker, reply.digest) != reply.digest:
            self._settled[worker] = Malformed(MISMATCH)
        elif reply.vector is not None:
            if isinstance(vector := validate(reply.vector, self._dimension), Malformed):
                self._settled[worker] = vector
            else:
                self.vectors[worker], self._settled[worker] = vector, Combination([1], [vector])

    def _derive(self, pool: Sequence[int]) -> list[int]:
        """Settle the witnesses that the vectors bear out. Returns those to fetch from next."""
        witnesses = [w for w in pool if w in self.digests and w not in self._settled]
        size = self._code.basis_size(pool)
        basis = [worker for worker in pool if worker in self.vectors][:size]
        if len(basis) < size:
            return witnesses[: size - len(basis)]
        known: dict[tuple[int, ...], bytes] = {(1,): self.digests[basis[0]]}
        for worker in witnesses:
            weights, divisor = self._code.derivation(worker, basis, pool)
            derived = Combination(weights, [self.vectors[member] for member in basis], divisor)
            # In a pool of exactly ρ, responses are often equal in pairs.
            if (key := tuple(weight for weight, _ in derived.terms)) not in known:
                known[key] = full_digest(derived.runs())
            if known[key] == self.digests[worker]:
                self._settled[worker] = derived
        return [worker for worker in witnesses if worker not in self._settled]
