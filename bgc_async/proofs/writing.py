"""Checking keyed workers' signatures, and keeping what it takes to prove a lie."""

import secrets
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..coding.code import Batch
from ..coding.combinations import Response, runs_of
from ..digests import DIGEST_BYTES
from ..learning.units import StepUnits
from ..protocol.events import Conviction
from ..protocol.witnesses import Sent
from ..protocol.workers import Malformed, Query
from ..samples import Array
from ..transport.signatures import is_signed
from . import statements
from .files import PROOF_FORMAT
from .statements import SigningTerms, UnitDigests


class SigningWorker(NamedTuple):
    key: bytes
    terms: SigningTerms


@dataclass(frozen=True, eq=False)
class _Signed:
    query: Query
    digest: bytes
    symbol: int
    signature: bytes


class ProofWriter:
    def __init__(self, listed_keys: Sequence[bytes | None], run: str, code: str) -> None:
        """`code` is the digest of the main node's own model file, if it has one."""
        self.listed_keys, self.run, self.code = listed_keys, run, code
        self.secret = secrets.token_bytes(DIGEST_BYTES)
        self.unit_digests = UnitDigests(self.secret)
        self.members: dict[int, SigningWorker] = {}

    def begin_attempt(
        self, attempt: int, batch: Batch, step_units: StepUnits, parameters: Array, constants: Array
    ) -> None:
        self._batch, self._step_units, self._arrays = batch, step_units, (parameters, constants)
        self._facts = statements.step_facts(
            attempt, batch, step_units.numbers, len(step_units.source.numbers), parameters
        )
        self._contexts: dict[int, tuple[bytes, bytes, bytes]] = {}
        self._responses: dict[int, list[_Signed]] = defaultdict(list)
        self.begin_tournament()

    def begin_tournament(self) -> None:
        self._symbols: dict[int, list[_Signed]] = defaultdict(list)

    def _unit_digests(self, worker: int) -> Array:
        step_units = self._step_units
        return self.unit_digests.of(
            step_units.source, step_units.numbers[self._batch.held(worker)], step_units.step
        )

    def _context(self, worker: int) -> tuple[bytes, bytes, bytes]:
        """Its key, its context, and that context's digest."""
        if worker not in self._contexts:
            key, terms = self.members[worker]
            text = statements.context(terms, self._facts, self._unit_digests(worker))
            self._contexts[worker] = key, text, statements.context_digest(text)
        return self._contexts[worker]

    def check(self, worker: int, query: Query, sent: Sent, seal: bytes) -> Sent | Malformed | None:
        """None if it is well signed, but on other inputs. That is no reply, and no offence."""
        (key, _, ours), theirs = self._context(worker), seal[:DIGEST_BYTES]
        signature, vector = seal[DIGEST_BYTES:], sent.vector
        if not is_signed(key, statements.statement(theirs, query, sent.digest), signature):
            return Malformed("sent a reply with a bad signature")
        if theirs != ours:
            return None
        if query.coordinate is None:
            self._responses[worker].append(_Signed(query, sent.digest, 0, signature))
        elif vector is not None and vector.shape == (1,) and vector.dtype == np.uint64:
            self._symbols[worker].append(_Signed(query, sent.digest, int(vector[0]), signature))
        return sent

    def proof(
        self, charge: Conviction, response: Response | None
    ) -> tuple[bytes, dict[str, Array]] | None:
        """The worker's key and the arrays, unless it signed nothing that is false."""
        worker, step_units, unit = charge.worker, self._step_units, charge.unit
        signed = list({one.digest: one for one in self._responses[worker]}.values())
        if len(signed) < (2 if charge.reason == "malformed" else 1):
            return None
        shown, path, vector = self._batch.held(worker), list(self._symbols[worker]), np.zeros(0)
        if unit is None or not path or response is None:
            path = []
        elif within := [
            at for at, one in enumerate(path) if one.query.start <= unit < one.query.stop
        ]:
            # From the last answer that covers the leaf, the rest follows without the response.
            shown, path, signed = np.array([unit]), path[within[-1] :], []
        else:
            shown, vector = (
                np.array([unit]),
                np.concatenate([run.copy() for run in runs_of(response)]),
            )
        key, text, _ = self._context(worker)
        arrays = {
            "format": np.array(PROOF_FORMAT),
            "context": np.frombuffer(text, np.uint8),
            **statements.assignment_arrays(self._batch),
            "units": step_units.numbers.astype(np.int64),
            **dict(zip(("parameters", "constants"), self._arrays, strict=True)),
            "unit_digests": self._unit_digests(worker),
            "inputs": step_units.take(shown).to_bytes() if len(shown) else np.zeros(0),
            "salts": self.unit_digests.salts(
                step_units.source, step_units.numbers[shown], step_units.step
            ),
            "digests": _rows([one.digest for one in signed]),
            "digest_signatures": _rows([one.signature for one in signed]),
            "response": vector,
            "queries": np.array([(s.query.start, s.query.stop, s.query.coordinate) for s in path]),
            "symbols": np.array([one.symbol for one in path], dtype=np.uint64),
            "signatures": _rows([one.signature for one in path]),
        }
        return key, {name: array for name, array in arrays.items() if array.size}


def _rows(items: Sequence[bytes]) -> Array:
    return np.array([list(item) for item in items], dtype=np.uint8)
