"""Whole responses from digests and stripes.

Each worker sends the digest of its whole response, and only some stripes of it. The stripes of a
pool imply a response for each of its workers. Where that has the worker's digest, it *is* the
worker's response, whoever sent the stripes. So the flowchart sees just what it would have seen had
everyone sent everything. A worker whose digest is not borne out is asked for the rest.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from ..coding.code import Code
from ..coding.combinations import Combination, Stripe, combined, first_nonzero
from ..coding.striping import Span, Spans, Striping, length_of
from ..digests import full_digest
from ..samples import Array
from .workers import Initial, Malformed, Query, Reply, Withheld, validate

MISMATCH = Malformed("sent a vector that does not match its digest")
Pool = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Sent:
    """An answer as it came."""

    digest: bytes
    """Of the whole answer."""
    values: Array
    is_whole: bool = True
    """Then the digest is the main node's own. Otherwise the values are those due, or none."""


class Repliers(Protocol):
    """As `Workers`, but initial responses may come in parts."""

    async def responses(
        self, workers: Sequence[int], needed: int
    ) -> Mapping[int, Sent | Malformed]: ...

    async def fetch(self, wanted: Spans) -> Mapping[int, Reply]: ...

    async def symbols(self, workers: Sequence[int], query: Query) -> Mapping[int, Reply]: ...


class Striped:
    """The `Workers` of one step."""

    def __init__(self, repliers: Repliers, code: Code, striping: Striping) -> None:
        self._repliers, self._code, self._striping = repliers, code, striping
        self.digests: dict[int, bytes] = {}
        """What each worker that was heard is committed to."""
        self.received: dict[int, dict[Span, Stripe]] = defaultdict(dict)
        """The valid stripes that came. A liar's serve as well as any to imply a response."""
        self._settled: dict[int, Combination | Malformed] = {}
        self._withholding: set[int] = set()

    async def symbols(self, workers: Sequence[int], query: Query) -> Mapping[int, Reply]:
        return await self._repliers.symbols(workers, query)

    async def responses(self, workers: Sequence[int], needed: int) -> Mapping[int, Initial]:
        replies = await self._repliers.responses(workers, needed)
        pools = [pool for pool in self._code.pools if not replies.keys().isdisjoint(pool)]
        for pool in pools:
            for worker in replies.keys() & pool:
                self._hear(worker, replies[worker], pool)
        while wanted := {w: spans for pool in pools for w, spans in self._settle(pool).items()}:
            fetched = await self._repliers.fetch(wanted)
            self._withholding.update(wanted.keys() - fetched.keys())
            for worker, values in fetched.items():
                self._keep(worker, values, wanted[worker])
            pools = [pool for pool in pools if not wanted.keys().isdisjoint(pool)]
        return {
            worker: self._settled[worker]
            if worker in self._settled
            else Withheld(self.digests[worker])
            for worker in replies
        }

    def _hear(self, worker: int, reply: Sent | Malformed, pool: Pool) -> None:
        if isinstance(reply, Malformed):
            self._settled[worker] = reply
            return
        self.digests[worker] = reply.digest
        if reply.is_whole:
            self._keep(worker, reply.values, self._striping.stripes[pool])
            self._settled.setdefault(worker, self._as_received(worker))
        elif reply.values.size:
            self._keep(worker, reply.values, self._striping.due.get(worker, ()))

    def _keep(self, worker: int, reply: Reply, spans: Sequence[Span]) -> None:
        if isinstance(values := validate(reply, length_of(spans)), Malformed):
            self._settled[worker] = values
            return
        for start, stop in spans:
            part, values = values[: stop - start], values[stop - start :]
            self.received[worker][start, stop] = Stripe(part, start, self._striping.dimension)

    def _as_received(self, worker: int) -> Combination:
        stripes = list(self.received[worker].values())
        return Combination([1] * len(stripes), stripes)

    def _settle(self, pool: Pool) -> Spans:
        """Settle the workers whose digests are borne out. Returns what to fetch next."""
        stripes, hashed = self._striping.stripes[pool], _Digests()
        for worker in self._open(pool):
            if len(self.received[worker]) == len(stripes):
                is_true = hashed(response := self._as_received(worker)) == self.digests[worker]
                self._settled[worker] = response if is_true else MISMATCH
        if not (unsettled := self._open(pool)):
            return {}
        size = self._code.basis_size(pool)
        # Responses that their digests bear out come before stripes that nothing vouches for.
        ranked = sorted(pool, key=lambda worker: worker not in self._settled)
        usable = [worker for worker in ranked if not self._is_malformed(worker)]
        bases = {span: [w for w in usable if span in self.received[w]][:size] for span in stripes}
        if any(len(basis) < size for basis in bases.values()):
            return self._gaps(unsettled, {span: size - len(bases[span]) for span in stripes})
        for worker in unsettled:
            if hashed(response := self._implied(worker, bases, pool)) == self.digests[worker]:
                self._settled[worker] = response if self._agrees(worker, response) else MISMATCH
        return self._gaps(self._open(pool), dict.fromkeys(stripes, len(pool)))

    def _open(self, pool: Pool) -> list[int]:
        return [w for w in pool if w in self.digests and w not in self._settled]

    def _is_malformed(self, worker: int) -> bool:
        return isinstance(self._settled.get(worker), Malformed)

    def _gaps(self, workers: Sequence[int], copies: Mapping[Span, int]) -> Spans:
        """So many more copies of each stripe, shared out first among those who have sent any."""
        wanted: dict[int, list[Span]] = {w: [] for w in workers if w not in self._withholding}
        for span, count in copies.items():
            lacking = [worker for worker in wanted if span not in self.received[worker]]
            lacking.sort(key=lambda worker: (not self.received[worker], len(wanted[worker])))
            for worker in lacking[:count]:
                wanted[worker].append(span)
        return {worker: spans for worker, spans in wanted.items() if spans}

    def _implied(self, worker: int, bases: Mapping[Span, Sequence[int]], pool: Pool) -> Combination:
        """From the stripes of the workers that `bases` names for each span."""
        terms: list[tuple[int, int, Stripe]] = []
        for span, basis in bases.items():
            if worker in basis:
                terms.append((1, 1, self.received[worker][span]))
                continue
            weights, divisor = self._code.derivation(worker, basis, pool)
            rows = (self.received[member][span] for member in basis)
            terms += [(weight, divisor, row) for weight, row in zip(weights, rows, strict=True)]
        common = math.lcm(*{divisor for _, divisor, _ in terms})
        weights = [weight * common // divisor for weight, divisor, _ in terms]
        return Combination(weights, [row for _, _, row in terms], common)

    def _agrees(self, worker: int, response: Combination) -> bool:
        """Whether the stripes that it sent are those of its response."""
        received = self.received[worker]
        starts = {start for start, _ in received}
        terms = [(w, r) for w, r in response.terms if isinstance(r, Stripe) and r.start in starts]
        if terms == [(1, stripe) for stripe in received.values()]:
            return True
        implied = Combination([weight for weight, _ in terms], [row for _, row in terms])
        return first_nonzero([combined([(1, implied), (-1, self._as_received(worker))])]) < 0


class _Digests:
    """Digests each combination once. In a pool of exactly ρ, responses are often equal in pairs."""

    def __init__(self) -> None:
        self._known: dict[frozenset[tuple[int, int]], bytes] = {}

    def __call__(self, response: Combination) -> bytes:
        key = frozenset((weight, id(row)) for weight, row in response.terms)
        if key not in self._known:
            self._known[key] = full_digest(response.runs())
        return self._known[key]
