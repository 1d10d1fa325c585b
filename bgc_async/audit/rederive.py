"""One step of the log, re-derived: each descent, each deduced claim, each verdict, and the bounds.

Nothing here calls the protocol. `expects` names the events that may come next, and `due` holds the
convictions that the evidence so far demands. Any other conviction fails the audit.
"""

from dataclasses import dataclass

from ..coding.field import MODULUS, inverse
from ..digests import shortened
from ..store.log import Record
from .algebra import LoggedBatch, LoggedCode, element, elements, require

_TOURNAMENT = {"dispute", "match", "abandoned", "leaf", "vote", "local_computation"}
ENDINGS = "step", "attempt"
"""An attempt is a step that was verified, and must be computed again on a revised input."""
EVENTS = _TOURNAMENT | {"round", "evidence", "correction", "conviction", *ENDINGS}
_BETWEEN_ROUNDS = frozenset({"round", "correction"})


@dataclass(frozen=True)
class Bounds:
    local_computations: int
    tournament_symbols: int


@dataclass(frozen=True)
class DerivedConviction:
    """A re-derived conviction: the worker's W for the unit, and the right symbol if known."""

    coefficient: int
    expected: int | None


class StepAudit:
    def __init__(self, settings: Record, code: LoggedCode, convicted: set[int]) -> None:
        self._settings, self._code, self._convicted = settings, code, convicted
        self._active = set(code.workers) - convicted
        self._redundancy = code.replication - settings["tolerate"]
        self._at_start = self._unidentified
        self._expects = _BETWEEN_ROUNDS | {"step"}
        self._due: dict[int, Record] = {}
        self._may_charge = {"malformed"}
        """The reasons for which the log holds no symbols, and that fit at this point."""
        self._tested: set[int] = set()
        self._checks: set[int] = set()
        self._false_digests: dict[str, str] = {}
        self._is_agreed = False
        self._votes_were_full = True
        self._computations = self._symbols = self._leaves = 0
        self._voted_leaves: set[int] = set()
        self._claims: dict[int, int] = {}
        self._standing: set[int] = set()
        """The values that a vote did not rule out."""
        self.batch: LoggedBatch
        self.verdict: DerivedConviction
        self.bounds: Bounds

    @property
    def _unidentified(self) -> int:
        return int(self._settings["tolerate"]) - len(
            self._convicted.intersection(self._code.workers)
        )

    @property
    def is_unchecked(self) -> bool:
        """Whether the last round had a single group, which nothing could contradict."""
        return len(self._tested) == self._code.common + 1

    def check(self, record: Record) -> None:
        kind = "step" if record["event"] in ENDINGS else record["event"]
        if kind not in ("evidence", "conviction"):
            require(
                not self._due,
                f"the evidence convicts workers {sorted(self._due)}, the log does not",
            )
            require(kind in self._expects, f"a {kind} event cannot follow what came before")
            require(self._unidentified >= 0, "the run goes on with too many workers convicted")
            self._may_charge = set()
        getattr(self, f"_{kind}")(record)

    def expect_convictions(self) -> None:
        """After a failed spot check."""
        self._expects, self._may_charge = frozenset(), {"spot-check"}

    def _require_active(self, workers: list[int]) -> None:
        is_valid = (
            len(set(workers)) == len(workers) and set(workers) <= self._active - self._convicted
        )
        require(is_valid, "it counts on a worker twice, or on one that is convicted or unknown")

    def _require_responders(self, workers: list[int]) -> None:
        """One may be convicted, since the main node computes its response as a check."""
        checks = self._convicted.intersection(workers, self._code.workers)
        self._checks |= checks
        self._require_active([worker for worker in workers if worker not in checks])
        require(
            len(self._checks) < 2 and len(set(workers)) == len(workers), "a worker counts twice"
        )

    def _evidence(self, record: Record) -> None:
        require(not hasattr(self, "batch"), "the step has its evidence already")
        self.batch = LoggedBatch(self._code, record["shares"])

    def _round(self, record: Record) -> None:
        common, others, liars = record["common"], record["others"], self._unidentified
        self._require_responders(common + others)
        require(record["unidentified"] == liars, f"{liars} liars are unidentified here")
        require(len(common) == self._code.common, "the groups have the wrong size")
        require(len(others) > liars, f"it compares fewer than {liars + 1} groups")
        self._tested, self._is_agreed = {*common, *others}, record["agreed"] is True
        if self._is_agreed:
            self._expects = _BETWEEN_ROUNDS | {"step"}
            self._may_charge = {"malformed"}
        else:
            require(not 0 < liars < self._redundancy, "a tournament begins where decoding was due")
            self._expects = frozenset({"dispute"})

    def _dispute(self, record: Record) -> None:
        self._pool, self._groups = record["pool"], record["groups"]
        self._coordinate, self._claims = record["coordinate"], elements(record["symbols"])
        first, second = self._groups
        require(self._code.is_pool(self._pool), "the pool shares data with workers outside it")
        size = len(set(self._pool)) - self._code.replication + 1
        require(len(set(first)) == len(first) == len(second) == size, "a group has the wrong size")
        require(first[:-1] == second[:-1], "the groups do not differ in just one worker")
        require({*first, *second} == set(self._claims), "the symbols are not the players'")
        require(
            set(self._claims) <= self._tested & set(self._pool), "a player was not in the round"
        )
        ours, theirs = self._totals(self._claims, record)
        require(ours != theirs, "the groups do not contradict each other")
        self._enter(0, self.batch.units)

    def _totals(self, symbols: dict[int, int], record: Record) -> list[int]:
        totals = [self._code.decode(group, self._pool, symbols) for group in self._groups]
        require(
            totals == [element(t) for t in record["totals"]], "the symbols decode to other totals"
        )
        return totals

    def _enter(self, start: int, stop: int) -> None:
        self._start, self._middle, self._stop = start, start + (stop - start + 1) // 2, stop
        self._expects = frozenset({"match", "abandoned"} if stop - start > 1 else {"leaf"})

    def _players(self, record: Record) -> tuple[frozenset[int], frozenset[int]]:
        """Those with units in the first half, and of them those who had to be asked."""
        is_next = (record["start"], record["middle"]) == (self._start, self._middle)
        require(is_next, f"the next match is on units {self._start} to {self._middle}")
        self._symbols += len(record["symbols"])
        in_first = self.batch.holders(self._start, self._middle).intersection(self._claims)
        return in_first, in_first & self.batch.holders(self._middle, self._stop)

    def _match(self, record: Record) -> None:
        in_first, asked = self._players(record)
        sent, stood_in = elements(record["symbols"]), elements(record["stood_in"])
        require(sorted([*sent, *stood_in]) == sorted(asked), "these are not the players to ask")
        require(record["stop"] == self._stop, f"the node ends at unit {self._stop}")
        claims = self._claims
        halves = {w: claims[w] if w in in_first else 0 for w in claims} | sent | stood_in
        ours, theirs = self._totals(halves, record)
        descend = "second" if ours == theirs else "first"
        require(record["descend"] == descend, f"the contradiction is in the {descend} half")
        if descend == "first":
            self._claims = halves
            self._enter(self._start, self._middle)
        else:
            self._claims = {w: (claims[w] - halves[w]) % MODULUS for w in claims}
            self._enter(self._middle, self._stop)

    def _abandoned(self, record: Record) -> None:
        _, asked = self._players(record)
        require(asked > elements(record["symbols"]).keys(), "no player failed to answer")
        self._claims = {w: self._claims[w] for w in asked if str(w) not in record["symbols"]}
        self._expects, self._may_charge = frozenset(), {"malformed", "stand-in"}

    def _demand(self, worker: int, reason: str, expected: int | None) -> None:
        where = {"unit": self._start, "coordinate": self._coordinate}
        self._due[worker] = {"reason": reason, **where, **_values(self._claims[worker], expected)}

    def _leaf(self, record: Record) -> None:
        require(record["unit"] == self._start, f"the tournament ends at unit {self._start}")
        require(elements(record["claims"]) == self._claims, "the matches imply other claims")
        self._holders, self._leaves = self.batch.holders(self._start, self._stop), self._leaves + 1
        self._expects = frozenset({"local_computation"})
        if self._settings["leaf"] == "vote" and self._unidentified:
            self._expects = frozenset({"vote"})
            for worker, claim in self._claims.items():
                if claim and worker not in self._holders:
                    self._demand(worker, "non-holder", 0)

    def _vote(self, record: Record) -> None:
        votes = elements(record["symbols"])
        self._require_active(list(votes))
        is_valid = (
            record["unit"] == self._start and votes.keys() <= self._holders - self._claims.keys()
        )
        require(is_valid, "a voter is not one of the unit's remaining holders")
        self._symbols += len(votes)
        self._claims |= votes
        self._votes_were_full &= self._holders - self._convicted <= self._claims.keys()
        weights = {w: self.batch.coefficient(w, self._start) for w in self._claims}
        values = {w: self._claims[w] * inverse(c) % MODULUS for w, c in weights.items() if c}
        self._standing = set()
        for worker, value in values.items():
            if sum(other != value for other in values.values()) > self._unidentified:
                self._demand(worker, "vote", None)
            else:
                self._standing.add(value)
        self._expects, self._may_charge = frozenset({"local_computation"}), {"malformed"}

    def _local_computation(self, record: Record) -> None:
        is_leaf = (record["unit"], record["coordinate"]) == (self._start, self._coordinate)
        require(is_leaf, "it computes another unit or coordinate than the disputed one")
        self._computations += 1
        for worker, claim in self._claims.items():
            truth = self.batch.coefficient(worker, self._start) * element(record["value"]) % MODULUS
            if claim != truth:
                self._demand(worker, "computation", truth)
        self._expects = frozenset()

    def _correction(self, record: Record) -> None:
        symbols, wrong = elements(record["symbols"]), record["wrong"]
        self._require_responders(list(symbols))
        rest = [worker for worker in symbols if worker not in wrong]
        is_quorum = len(rest) > self._code.common + self._unidentified
        require(is_quorum, "too few workers contradict the accused")
        known = {worker: symbols[worker] for worker in rest[: self._code.common + 1]}
        for worker in symbols.keys() - known.keys():
            truth = self._code.complete(known, worker)
            require((truth != symbols[worker]) == (worker in wrong), "the errors lie elsewhere")
            if worker in wrong:
                where = {"unit": None, "coordinate": record["coordinate"]}
                self._due[worker] = {
                    "reason": "decoder",
                    **where,
                    **_values(symbols[worker], truth),
                }
        self._expects, self._is_agreed = frozenset(), False

    def _conviction(self, record: Record) -> None:
        worker, reason = record["worker"], record["reason"]
        self._require_active([worker])
        require(hasattr(self, "batch"), "the step has no evidence event")
        expected = element(record["expected"]) if "expected" in record else None
        if reason == "stand-in" and reason in self._may_charge:
            is_false = worker in self._claims and element(record["claimed"]) != expected
            require(is_false and "unit" not in record, f"nothing shows that worker {worker} lied")
        elif reason == "digest":
            require("malformed" in self._may_charge, f"nothing shows that worker {worker} lied")
            self._false_digests[str(worker)] = record["digest"]
        elif reason not in self._may_charge:
            require(worker in self._due, f"nothing shows that worker {worker} lied")
            due = self._due.pop(worker)
            require(due == {k: record.get(k) for k in due}, "the evidence gives another verdict")
        coefficient = self.batch.coefficient(worker, record["unit"]) if "unit" in record else 0
        if reason == "vote" and len(self._standing) == 1:
            expected = min(self._standing) * coefficient % MODULUS
        self.verdict = DerivedConviction(coefficient, expected)
        self._convicted.add(worker)
        if reason == "vote":
            self._voted_leaves.add(self._leaves)
        if reason == "spot-check":
            return
        self._expects = _BETWEEN_ROUNDS if self._tested else _BETWEEN_ROUNDS | {"step"}
        self._may_charge, self._is_agreed = {"malformed"}, False

    def _step(self, record: Record) -> None:
        is_alone = record["decoded"] == "alone" and not self._tested
        require(self._is_agreed or is_alone, "no round agreed on this gradient")
        responded = {int(worker) for worker in record["responses"]}
        require(responded <= self._active, "it takes a response from a convicted or unknown worker")
        for worker, digest in self._false_digests.items():
            is_withheld = int(worker) in record["absent"]
            is_sent = shortened(bytes.fromhex(digest)) == record["responses"][worker]
            require(is_withheld and is_sent, f"worker {worker} withheld no such response")
        is_checked_so = self._checks == ({record["check"]} if "check" in record else set())
        require(is_checked_so, "it counts on a worker that is convicted")
        is_complete = self._tested <= responded.union(record["absent"], self._checks)
        require(is_complete, "a group's response is missing")
        require(not hasattr(self, "batch") or self.batch.units == record["units"], "p has changed")
        counts = record["local_computations"], record["tournament_symbols"], record["stand_ins"]
        checks = record["vote_checks"]
        require(checks in (0, len(self._voted_leaves)), "it counts other votes than convicted")
        expected = self._computations + checks, self._symbols, len(record["absent"])
        require(counts == expected, f"c, κ and the stand-ins were {expected}")

        rounds = computations = max(0, self._at_start + 1 - self._redundancy)
        per_round = (self._code.common + 2) * (record["units"] - 1).bit_length()
        if self._settings["leaf"] == "vote":
            per_round += max(0, self._code.replication - 2)
            if self._votes_were_full:
                computations = min(rounds, self._at_start // self._redundancy)
        self.bounds = Bounds(computations + checks, rounds * per_round)
        require(self._computations <= computations, f"c is above its bound of {computations}")
        require(
            self._symbols <= rounds * per_round, f"κ is above its bound of {rounds * per_round}"
        )


def _values(claimed: int, expected: int | None) -> Record:
    return {"claimed": str(claimed), "expected": None if expected is None else str(expected)}
