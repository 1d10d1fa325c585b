"""What a remote worker signs.

A **context** names all that a step's answers depend on, as the worker received it, and the
version of the worker's own arithmetic. A **statement** is the context's digest, a query, and the
digest of the answer. So a main node that feeds a worker false inputs, or mixes its replies from two
attempts, holds only true statements.
"""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from blake3 import blake3

from ..coding.code import Batch, Indices
from ..digests import DIGEST_BYTES, array_digest
from ..models.executor import Executor
from ..models.provenance import Source, machine
from ..models.specs import arithmetic_of
from ..models.units import Units
from ..protocol.workers import Query
from ..samples import Array

STATEMENT_FORMAT = 3
_EAGER_UNITS = 1 << 17


class Origin(NamedTuple):
    """What computes a model of the user's own. A verifier must have the same."""

    code: str = ""
    machine: str = ""


def origin_of(model: Executor, source: Source) -> Origin:
    """Empty for a built-in model, which any machine computes alike."""
    if model.spec["kind"] == "network":
        return Origin()
    kernels = model.spec.get("hardware", model.traits.kernels)
    is_on_any_cpu = "portable" in model.spec or "device" in model.spec
    return Origin(source.digest, machine(source, kernels, is_on_any_cpu))


@dataclass(frozen=True)
class SigningTerms:
    """The part of a context that lasts while a worker stays joined."""

    run: str
    worker: int
    model: dict[str, Any]
    constants: str
    code: str
    machine: str


def assignment_arrays(batch: Batch) -> dict[str, Array]:
    members = np.array(batch.code.workers, dtype=np.int64)
    return {"members": members, "assignment": batch.code.matrix}


def step_facts(
    attempt: int, batch: Batch, units: Indices, total: int, parameters: Array
) -> dict[str, Any]:
    """The part that all workers share. `total` is how many units the shares divide."""
    arrays = assignment_arrays(batch) | {"units": units.astype(np.int64), "parameters": parameters}
    digests = {name: array_digest(array) for name, array in arrays.items()}
    names = {"step": batch.step, "attempt": attempt}
    return {"format": STATEMENT_FORMAT, **names, "total": total, **digests}


def context(terms: SigningTerms, facts: dict[str, Any], unit_digests: Array) -> bytes:
    parts = vars(terms) | facts | {"unit_digests": array_digest(unit_digests)}
    # It is this release's own, so no main node can have a worker sign for another.
    parts["arithmetic"] = arithmetic_of(terms.model)
    return json.dumps(parts, sort_keys=True, separators=(",", ":")).encode()


def context_digest(text: bytes) -> bytes:
    return blake3(text).digest()


def statement(context: bytes, query: Query, answer: bytes) -> bytes:
    """Of the two digests."""
    asked = None if query.coordinate is None else [query.start, query.stop, query.coordinate]
    return b"bgc-async statement\0" + context + answer + json.dumps(asked).encode()


def unit_digests(units: Units, salts: Array) -> Array:
    """Salted, so that a proof's digests of the units that it does not show confirm no guess."""
    digests, (form, contents) = bytearray(), units.contents()
    each = zip(units.numbers.tolist(), units.sizes.tolist(), salts, contents, strict=True)
    for number, size, salt, parts in each:
        digest = blake3(f"{form}{number},{size};".encode(), key=salt.tobytes())
        for part in parts:
            digest.update(part)
        digests += digest.digest()
    return np.frombuffer(digests, np.uint8).reshape(-1, DIGEST_BYTES)


class UnitDigests:
    """The digests of units. Those that stay with a worker are computed only once."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._held: Units | None = None

    def salts(self, source: Units, units: Indices, step: int) -> Array:
        when = step if source.is_streamed else None
        salts = (blake3(f"{when},{u}".encode(), key=self._secret).digest() for u in units.tolist())
        return np.frombuffer(b"".join(salts), np.uint8).reshape(-1, DIGEST_BYTES)

    def prepare(self, held: Units) -> None:
        """Of very many units, a run may use only a few, so those wait until they are."""
        if self._held is held:
            return
        count = len(held.numbers)
        self._is_known = np.full(count, count <= _EAGER_UNITS)
        self._digests = np.zeros((count, DIGEST_BYTES), np.uint8)
        if count <= _EAGER_UNITS:
            self._digests[:] = unit_digests(held, self.salts(held, held.numbers, 0))
        self._held = held

    def of(self, source: Units, units: Indices, step: int) -> Array:
        if source.is_streamed:
            return unit_digests(source.take(units), self.salts(source, units, step))
        self.prepare(source)
        positions = source.positions(units)
        if len(new := positions[~self._is_known[positions]]):
            taken = source.take(source.numbers[new])
            self._digests[new] = unit_digests(taken, self.salts(source, taken.numbers, step))
            self._is_known[new] = True
        digests: Array = self._digests[positions]
        return digests
