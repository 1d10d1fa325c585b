"""The state of one step. Every change to it happens here, under these rules:

1. Only a conviction lowers the number of unidentified liars, and it lasts for the run.
2. Silence proves nothing. The main node computes a missing response itself, as a stand-in.
3. An initial response is a commitment. It is asked for once and reused in every round.
4. A reply is validated before it is used, and one that no honest worker could send convicts.
5. Convicting more workers than are tolerated ends the run.
6. Nobody is convicted until the main node has confirmed it, nor ever for a stand-in.
7. A run is guarded against one liar too many, which the paper's protocol is not: it compares one
   response more once any of its workers is convicted, and it computes the truth behind a vote or
   a decoding before it convicts.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ..coding.code import Batch
from ..coding.combinations import Combination, Response, combined, first_nonzero, runs_of
from ..coding.field import MODULUS
from ..digests import full_digest
from ..errors import TooManyFaultsError
from ..text import listed
from .answers import Reference
from .events import Conviction, LocalComputation, Recorder
from .workers import Malformed, Query, Withheld, Workers, validate

LeafRule = Literal["compute", "vote"]


@dataclass
class Costs:
    rounds: int = 0
    local_computations: int = 0
    tournament_symbols: int = 0
    stand_ins: int = 0


@dataclass
class Step:
    batch: Batch
    dimension: int
    tolerate: int
    leaf: LeafRule
    convicted: set[int]
    """Shared by all steps of a run."""
    workers: Workers
    reference: Reference
    record: Recorder
    is_guarded: bool = False
    responses: dict[int, Response] = field(default_factory=dict)
    """In order of the workers' numbers. Of the convicted, only `check` has one."""
    check: int | None = None
    """The convicted worker whose response the main node computed, to have one more."""
    stood_in: set[int] = field(default_factory=set)
    costs: Costs = field(default_factory=Costs)

    def __post_init__(self) -> None:
        self.code = self.batch.code
        self.correctable = self.code.replication - self.tolerate - 1
        """u − 1: this many liars cannot hide from the decoder."""
        self._supplied: set[int] = set()
        """Workers whose initial response is a stand-in."""
        self._check_bound()

    @property
    def unidentified(self) -> int:
        """The paper's s_t."""
        return self.tolerate - len(self.convicted.intersection(self.code.workers))

    @property
    def quorum(self) -> int:
        """r + s_t + 1: this many responses cannot agree on a false gradient."""
        return self.code.common + self.unidentified + 1

    @property
    def wants_check(self) -> bool:
        is_due = self.unidentified < self.tolerate
        return self.is_guarded and is_due and len(self.responses) <= self.quorum

    @property
    def lightest_convict(self) -> int:
        convicts = sorted(self.convicted.intersection(self.code.workers))
        return min(convicts, key=lambda worker: len(self.batch.held(worker)))

    def symbols_at(self, coordinate: int, workers: Iterable[int]) -> dict[int, int]:
        return {worker: int(self.responses[worker][coordinate]) for worker in workers}

    async def gather(self, extra: int = 0) -> None:
        """Have a quorum of responses and `extra` more, or none at all if nobody answers."""
        settled = self.convicted.union(self.responses)
        missing = [worker for worker in self.code.workers if worker not in settled]
        needed = self.quorum + extra - len(self.responses)
        replies = await self.workers.responses(missing, needed)
        withheld = {}
        for worker, reply in sorted(replies.items()):
            if isinstance(reply, Withheld):
                withheld[worker] = reply.digest
                continue
            response = reply if isinstance(reply, Combination) else validate(reply, self.dimension)
            if isinstance(response, Malformed):
                await self.convict([Conviction(worker, "malformed", detail=response.detail)])
            else:
                self.responses[worker] = response
        if withheld:
            await self._redeem(withheld)
        shortfall = max(0, self.quorum + extra - len(self.responses))
        absent = [worker for worker in missing if worker not in replies][:shortfall]
        if absent and self.responses:
            self.responses |= await self.reference.responses(absent)
        self.stood_in.update(absent)
        self._supplied.update(absent)
        self.costs.stand_ins += len(absent)
        self._sort()

    def _sort(self) -> None:
        for worker in sorted(self.responses):
            self.responses[worker] = self.responses.pop(worker)

    async def _redeem(self, digests: Mapping[int, bytes]) -> None:
        """Stand in for workers that withhold their vectors. Each digest must match its stand-in."""
        self.stood_in.update(digests)
        self.costs.stand_ins += len(digests)
        for worker, response in (await self.reference.responses(list(digests))).items():
            if full_digest(runs_of(response)) == digests[worker]:
                self.responses[worker] = response
                self._supplied.add(worker)
            else:
                await self.convict([Conviction(worker, "digest", digest=digests[worker].hex())])

    async def add_check(self) -> None:
        """Have one response beyond the quorum, if it is due. A worker's is the cheapest."""
        if self.wants_check:
            await self.gather(extra=1)
        if self.wants_check:
            self.check = self.lightest_convict
            self._supplied.add(self.check)
            self.responses |= await self.reference.responses([self.check])
            self._sort()

    async def ask(
        self, workers: Sequence[int], query: Query
    ) -> tuple[dict[int, int], list[Conviction]]:
        """One symbol from each worker that answers, and a charge for each malformed reply."""
        symbols, charges = {}, []
        replies = await self.workers.symbols(workers, query) if workers else {}
        for worker in sorted(replies):
            symbol = validate(replies[worker], 1)
            if isinstance(symbol, Malformed):
                charges.append(Conviction(worker, "malformed", detail=symbol.detail))
            else:
                symbols[worker] = int(symbol[0])
        self.costs.tournament_symbols += len(symbols)
        return symbols, charges

    async def take_over(self, worker: int) -> list[Conviction]:
        """Stand in for a player that fell silent. Its initial response must match the stand-in."""
        expected = (await self.reference.responses([worker]))[worker]
        self.stood_in.add(worker)
        self.costs.stand_ins += 1
        at = first_nonzero([combined([(1, self.responses[worker]), (-1, expected)])])
        if at < 0:
            return []
        claimed = int(self.responses[worker][at])
        return [Conviction(worker, "stand-in", None, at, claimed, int(expected[at]))]

    async def compute_locally(self, unit: int, coordinate: int) -> int:
        value = await self.reference.partial(unit, coordinate)
        self.costs.local_computations += 1
        self.record(LocalComputation(unit, coordinate, value))
        return value

    async def convict(self, convictions: Sequence[Conviction]) -> None:
        for conviction in convictions:
            await self.reference.confirm(conviction)
            if conviction.worker in self._supplied and conviction.reason != "malformed":
                raise self.too_many_faults("the workers contradict the main node's own stand-in")
            if self.is_guarded and await self._is_false_charge(conviction):
                raise self.too_many_faults(f"they frame worker {conviction.worker}, who is right")
        for conviction in convictions:
            self.record(conviction)
            self.convicted.add(conviction.worker)
            self.responses.pop(conviction.worker, None)
        self._check_bound()

    async def _is_false_charge(self, charge: Conviction) -> bool:
        """These two rest on the other workers' word, which holds while at most s lie."""
        worker, unit, coordinate = charge.worker, charge.unit, charge.coordinate
        if charge.reason not in ("vote", "decoder") or coordinate is None:
            return False
        if unit is None:
            query = Query(self.batch.step, 0, self.batch.units, coordinate)
            return charge.claimed == int((await self.reference.stand_in(worker, query))[0])
        value = await self.reference.partial(unit, coordinate)
        return charge.claimed == self.batch.coefficient(worker, unit) * value % MODULUS

    def _check_bound(self) -> None:
        if self.unidentified < 0:
            raise self.too_many_faults(f"workers {listed(sorted(self.convicted))} are convicted")

    def too_many_faults(self, sign: str) -> TooManyFaultsError:
        return TooManyFaultsError(
            f"more than {self.tolerate} workers are faulty: in step {self.batch.step}, {sign}. "
            "Train again with a higher --tolerate, or on other machines."
        )
