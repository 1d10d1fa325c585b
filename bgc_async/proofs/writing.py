"""Checking remote workers' signatures, and making proofs of false values that they signed."""

import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..coding.code import Batch, Indices
from ..coding.combinations import Response, runs_of
from ..digests import DIGEST_BYTES
from ..models.executor import Executor
from ..models.packing import pack
from ..models.results import Arrays
from ..models.units import StepUnits
from ..protocol.events import Conviction
from ..protocol.stripes import Sent
from ..protocol.workers import Malformed, Query
from ..samples import Array
from ..transport.signatures import is_signed
from . import statements
from .checking import Proof
from .files import PROOF_FORMAT, UnprovenError
from .roster import Roster
from .statements import UnitDigests


class CheckedProof(NamedTuple):
    key: bytes
    arrays: Arrays
    samples: int
    """How many it shows."""


@dataclass(frozen=True, eq=False)
class _Signed:
    query: Query
    digest: bytes
    symbol: int | None
    """None unless the answer is one number."""
    signature: bytes


class ProofWriter:
    def __init__(self, roster: Roster, run: str) -> None:
        self.roster, self.run = roster, run
        self.secret = secrets.token_bytes(DIGEST_BYTES)
        self.unit_digests = UnitDigests(self.secret)

    def begin_attempt(
        self, attempt: int, batch: Batch, step_units: StepUnits, parameters: Array, constants: Array
    ) -> None:
        self._batch, self._step_units, self._arrays = batch, step_units, (parameters, constants)
        self._facts = statements.step_facts(
            attempt, batch, step_units.numbers, len(step_units.source.numbers), parameters
        )
        self._contexts: dict[int, tuple[bytes, bytes, bytes]] = {}
        self._signed: dict[int, list[_Signed]] = defaultdict(list)
        self._paths: dict[int, list[_Signed]] = defaultdict(list)

    def begin_tournament(self, players: Iterable[int]) -> None:
        self._paths.update({worker: [] for worker in players})

    def _unit_digests(self, worker: int) -> Array:
        step_units = self._step_units
        return self.unit_digests.of(
            step_units.source, step_units.numbers[self._batch.held(worker)], step_units.step
        )

    def _context(self, worker: int) -> tuple[bytes, bytes, bytes]:
        """Its key, its context, and that context's digest."""
        if worker not in self._contexts:
            key, terms = self.roster.members[worker]
            text = statements.context(terms, self._facts, self._unit_digests(worker))
            self._contexts[worker] = key, text, statements.context_digest(text)
        return self._contexts[worker]

    def check(self, worker: int, query: Query, sent: Sent, seal: bytes) -> Sent | Malformed | None:
        """None if it is well signed, but on other inputs. That is no reply, and no offence."""
        (key, _, ours), theirs = self._context(worker), seal[:DIGEST_BYTES]
        signature, vector = seal[DIGEST_BYTES:], sent.values
        if not is_signed(key, statements.statement(theirs, query, sent.digest), signature):
            return Malformed("sent a reply with a bad signature")
        if theirs != ours:
            return None
        symbol = None
        if sent.is_whole and vector.shape == (1,) and vector.dtype == np.uint64:
            symbol = int(vector[0])
        self._signed[worker].append(signed := _Signed(query, sent.digest, symbol, signature))
        if query.coordinate is not None and symbol is not None:
            self._paths[worker].append(signed)
        return sent

    def prove(
        self,
        charge: Conviction,
        response: Response | None,
        model: Executor,
        tensors: Mapping[str, Array],
    ) -> CheckedProof | None:
        """None if all that the worker has signed in this attempt is true.

        `tensors` are those that the constants name, and a verifier's factory may not give.
        """
        enclosed = {"tensors": pack({}, list(tensors.values()))} if tensors else {}
        for arrays in (draft | enclosed for draft in self.drafts(charge, response)):
            with suppress(UnprovenError, ValueError):
                proof = Proof(arrays, key := self._context(charge.worker)[0])
                if proof.claim in (None, charge.claimed) and proof.false_claims(proof.truth(model)):
                    return CheckedProof(key, arrays, proof.samples)
        return None

    def drafts(self, charge: Conviction, response: Response | None) -> Iterator[Arrays]:
        """Whatever may be a proof. Those that show the fewest units come first."""
        worker, unit = charge.worker, charge.unit
        signed = list({(one.query, one.digest): one for one in self._signed[worker]}.values())
        if unit is not None and (path := list(self._paths[worker])):
            leaf, whole = np.array([unit]), [one for one in signed if one.query.coordinate is None]
            # From the last answer that covers the leaf, the rest follows without the response.
            if within := [at for at, s in enumerate(path) if s.query.start <= unit < s.query.stop]:
                yield self._draft(worker, leaf, [], path[within[-1] :])
            elif response is not None:
                vector = np.concatenate([run.copy() for run in runs_of(response)])
                yield self._draft(worker, leaf, whole[:1], path) | {"response": vector}
        for one in sorted(signed, key=lambda one: one.query.stop - one.query.start):
            held = self._batch.held(worker)
            shown = held[(one.query.start <= held) & (held < one.query.stop)]
            query = {} if one.query.coordinate is None else {"query": np.array(_asked(one))}
            yield self._draft(worker, shown, [one], []) | query

    def _draft(
        self, worker: int, shown: Indices, digests: Sequence[_Signed], path: Sequence[_Signed]
    ) -> Arrays:
        step_units, is_held = self._step_units, np.isin(shown, self._batch.held(worker))
        shown = shown[is_held]
        arrays = {
            "format": np.array(PROOF_FORMAT),
            "context": np.frombuffer(self._context(worker)[1], np.uint8),
            **statements.assignment_arrays(self._batch),
            "units": step_units.numbers.astype(np.int64),
            **dict(zip(("parameters", "constants"), self._arrays, strict=True)),
            "unit_digests": self._unit_digests(worker),
            "inputs": step_units.take(shown).to_bytes() if len(shown) else np.zeros(0),
            "salts": self.unit_digests.salts(
                step_units.source, step_units.numbers[shown], step_units.step
            ),
            "digests": _rows([one.digest for one in digests]),
            "digest_signatures": _rows([one.signature for one in digests]),
            "queries": np.array(list(map(_asked, path))),
            "symbols": np.array([one.symbol for one in path], dtype=np.uint64),
            "signatures": _rows([one.signature for one in path]),
        }
        return {name: array for name, array in arrays.items() if array.size}


def _asked(signed: _Signed) -> tuple[int, int, int | None]:
    return signed.query.start, signed.query.stop, signed.query.coordinate


def _rows(items: Sequence[bytes]) -> Array:
    return np.array([list(item) for item in items], dtype=np.uint8)
