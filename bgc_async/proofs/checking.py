"""The verifier of proofs. It trusts the key that it is given and its own code, and nothing else.

`Proof` checks that the key's owner signed every array, and deduces what they claimed. It can then
compute the truth. It raises `UnprovenError`, or for odd arrays any error, unless all is in order.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..coding.assignments import MAX_WORKERS, regular, shares_of
from ..coding.code import Batch, Code
from ..coding.field import MODULUS
from ..digests import DIGEST_BYTES, array_digest, full_digest
from ..learning.model import AnyModel
from ..learning.units import StepUnits, unpack_units
from ..protocol.answers import Encoder
from ..protocol.workers import Query
from ..samples import Array
from ..transport.signatures import SIGNATURE_BYTES, is_signed
from . import statements
from .files import PROOF_FORMAT, UnprovenError

Truth = int | bytes
"""A leaf's symbol, or the digest of a whole response."""

_MOST_STATEMENTS = 64


def require(condition: object, problem: str) -> None:
    if not condition:
        raise UnprovenError(problem)


class Proof:
    def __init__(self, arrays: Mapping[str, Array], key: bytes) -> None:
        self._unread, self._key = dict(arrays), key
        version = self._take("format", np.int64)
        require(
            version == PROOF_FORMAT, f"it has format {version}, and this release reads format 1"
        )
        text = self._take("context", np.uint8, -1).tobytes()
        self._context = statements.context_digest(text)
        self._read_statements()
        self.facts: dict[str, Any] = json.loads(text)
        require(self.facts["format"] <= statements.STATEMENT_FORMAT, "upgrade bgc-async to read it")
        self._read_step()
        self._read_inputs()
        self.claim: int | None = self._deduce() if len(self._queries) else None
        """For the one unit that is shown. None if the proof is about the whole response."""
        if self.claim is None:
            require(np.array_equal(self._shown, np.arange(len(self._held))), "units are missing")
        require(not self._unread, "it holds arrays that nothing vouches for")

    def _take(self, name: str, dtype: Any, *shape: int) -> Array:
        """−1 is any length. An array that is left out is empty."""
        if name not in self._unread:
            require(-1 in shape or 0 in shape, f"it has no {name}")
            return np.zeros([max(length, 0) for length in shape], dtype or np.uint8)
        array = self._unread.pop(name)
        fits = array.ndim == len(shape) and array.dtype == (dtype or array.dtype)
        fits = fits and all(n in (-1, m) for n, m in zip(shape, array.shape, strict=True))
        require(fits and array.size, f"its {name} has the wrong form")
        return array

    def _bound(self, name: str, dtype: Any, *shape: int) -> Array:
        array = self._take(name, dtype, *shape)
        require(array_digest(array) == self.facts[name], f"its {name} is not what was signed for")
        return array

    def _read_statements(self) -> None:
        digests = self._take("digests", np.uint8, -1, DIGEST_BYTES)
        self._queries = self._take("queries", np.int64, -1, 3)
        self._symbols = self._take("symbols", np.uint64, len(self._queries))
        require(
            0 < len(digests) + len(self._queries) <= _MOST_STATEMENTS, "nothing is signed in it"
        )
        self.digests = [digest.tobytes() for digest in digests]
        require(len(set(self.digests)) == len(digests), "it holds a statement twice")
        signed = [(Query(0, 0, 0), digest) for digest in self.digests] + [
            (Query(0, *query), full_digest([symbol]))
            for query, symbol in zip(self._queries.tolist(), self._symbols[:, None], strict=True)
        ]
        signatures = [
            *self._take("digest_signatures", np.uint8, len(digests), SIGNATURE_BYTES),
            *self._take("signatures", np.uint8, len(self._queries), SIGNATURE_BYTES),
        ]
        for (query, digest), signature in zip(signed, signatures, strict=True):
            statement = statements.statement(self._context, query, digest)
            is_genuine = is_signed(self._key, statement, signature.tobytes())
            require(is_genuine, "this key did not sign it, or it has been changed")

    def _read_step(self) -> None:
        members = self._bound("members", np.int64, -1)
        matrix = regular(self._bound("assignment", np.bool_, len(members), -1))
        is_ordered = (np.diff(members, prepend=-1, append=MAX_WORKERS) > 0).all()
        self._units, total = self._bound("units", np.int64, -1), self.facts["total"]
        is_ordered &= (np.diff(self._units, prepend=-1, append=total) > 0).all()
        require(is_ordered, "its workers or its units are not in order")
        code = Code(matrix, members.tolist())
        self.batch = Batch(self.facts["step"], code, shares_of(self._units, total, code.shares))
        self.worker: int = self.facts["worker"]
        self._held = self.batch.held(self.worker)
        self.parameters = self._bound("parameters", None, -1)
        self.constants = self._bound("constants", np.uint8, -1)

    def _read_inputs(self) -> None:
        signed = self._bound("unit_digests", np.uint8, -1, DIGEST_BYTES)
        self._shown = np.arange(0)
        if not len(packed := self._take("inputs", np.uint8, -1)):
            return
        self.inputs = unpack_units(packed)
        self._shown = self._units[self._held].searchsorted(self.inputs.numbers)
        salts = self._take("salts", np.uint8, len(self._shown), DIGEST_BYTES)
        # Taking them anew leaves out anything that the digests do not cover.
        inputs = self.inputs = self.inputs.take(self._units[self._held[self._shown]])
        is_plain = np.array_equal(inputs.to_bytes(), packed)
        is_signed_for = np.array_equal(statements.unit_digests(inputs, salts), signed[self._shown])
        require(is_plain and is_signed_for, "its inputs are not those that were signed for")

    def _deduce(self) -> int:
        """Each answer gives the sum of some held units, from which the leaf's alone follows."""
        (leaf,) = self._shown.tolist()
        self.unit, self.coordinate = int(self._held[leaf]), int(self._queries[0, 2])
        require((self._queries[:, 2] == self.coordinate).all(), "it mixes coordinates")
        require(self.coordinate >= 0, "its coordinate is negative")
        spans = self._held.searchsorted(self._queries[:, :2]).tolist()
        answers = list(zip(spans, self._symbols.tolist(), strict=True))
        if self.digests:
            response = self._take("response", np.uint64, -1)
            require(
                [full_digest([response])] == self.digests, "its response was not the signed one"
            )
            answers.insert(0, ([0, len(self._held)], int(response[self.coordinate])))
        ((first, last), claim), *rest = answers
        for (start, stop), symbol in rest:
            require(first == start < stop, "its answers do not lead to one unit")
            first, claim = stop, claim - symbol
        require((first, last) == (leaf, leaf + 1), "its answers do not lead to its unit")
        return int(claim % MODULUS)

    def truth(self, model: AnyModel) -> Truth:
        step_input = model.unpack(self.parameters)
        dimension = step_input.layout.dimension
        model.backend.check_state(step_input.state, self.batch.units)
        require(dimension <= model.backend.largest_dimension, "its vector is not the model's")
        if not len(self._shown):
            return full_digest([np.zeros(dimension, np.uint64)])
        model.backend.check_units(self.inputs)
        compute = model.computer(step_input, StepUnits(self.batch.step, self.inputs, self._units))
        if self.claim is None:
            encoder = Encoder(self.batch, self.worker, model.task.cached(compute, dimension))
            return full_digest([encoder.response])
        require(self.coordinate < dimension, "its coordinate is outside the model")
        value = int(compute(np.array([self.unit])).column(self.coordinate)[0])
        return self.batch.coefficient(self.worker, self.unit) * value % MODULUS

    def false_claims(self, truth: Truth) -> list[Truth]:
        claims: list[Truth] = [*self.digests] if self.claim is None else [self.claim]
        return [claim for claim in claims if claim != truth]
