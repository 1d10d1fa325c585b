"""The verifier of proofs. It trusts the key that it is given and its own code, and nothing else.

`Proof` checks that the key's owner signed every array, and deduces what they claimed. It can then
compute the truth. It raises `UnprovenError`, or for odd arrays any error, unless all is in order.
"""

import json
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..coding.assignments import MAX_WORKERS, regular, shares_of
from ..coding.code import Batch, Code
from ..coding.field import MODULUS, Vector
from ..digests import DIGEST_BYTES, array_digest, full_digest
from ..host.shared_memory import name_of
from ..models.constants import named_sizes
from ..models.executor import AnyInput, Executor
from ..models.packing import pack, unpack
from ..models.units import StepUnits, unpack_units
from ..protocol.answers import Compute, Encoder
from ..protocol.workers import Query
from ..samples import Array
from ..transport.signatures import SIGNATURE_BYTES, is_signed
from . import statements
from .files import PROOF_FORMAT, UnprovenError

Truth = int | bytes
"""A leaf's symbol, or the digest of an answer."""

_MOST_STATEMENTS = 64


def require(condition: object, problem: str) -> None:
    if not condition:
        raise UnprovenError(problem)


class Proof:
    def __init__(self, arrays: Mapping[str, Array], key: bytes) -> None:
        self._unread, self._key = dict(arrays), key
        version = self._take("format", np.int64)
        require(1 <= version <= PROOF_FORMAT, f"it has format {version}. Upgrade bgc-async")
        text = self._take("context", np.uint8, -1).tobytes()
        self._context = statements.context_digest(text)
        self._read_statements()
        self.facts: dict[str, Any] = json.loads(text)
        require(self.facts["format"] == version, "its statements are of another format")
        self._read_step()
        self._read_tensors()
        self._read_inputs()
        self.claim: int | None = self._deduce() if len(self._queries) else None
        """For the one unit that is shown. None if the proof is about one answer as it was sent."""
        if self.claim is None:
            self._check_span()
        require(not self._unread, "it holds arrays that nothing vouches for")

    @property
    def samples(self) -> int:
        """How many it shows."""
        return int(self.inputs.sizes.sum()) if len(self._shown) else 0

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
        self.query = Query(0, 0, 0)
        if "query" in self._unread and not len(self._queries):
            self.query = Query(0, *self._take("query", np.int64, 3).tolist())
        signed = [(self.query, digest) for digest in self.digests] + [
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

    def _read_tensors(self) -> None:
        self.tensors: list[Array] = []
        if len(packed := self._take("tensors", np.uint8, -1)):
            self.tensors = [data.reshape(-1).view(np.uint8) for data in unpack(packed)[1]]
            is_plain = self.tensors and np.array_equal(pack({}, self.tensors), packed)
            is_named = named_sizes(self.constants).keys() >= set(map(name_of, self.tensors))
            require(is_plain and is_named, "its tensors are not those that were signed for")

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

    def _check_span(self) -> None:
        """It shows just the units that the answer sums."""
        query, first, last = self.query, 0, len(self._held)
        if query.coordinate is not None:
            is_asked = 0 <= query.start < query.stop and query.coordinate >= 0
            require(is_asked, "its query is outside the step")
            first, last = self._held.searchsorted((query.start, query.stop)).tolist()
        require(np.array_equal(self._shown, np.arange(first, last)), "units are missing")

    def _deduce(self) -> int:
        """Each answer gives the sum of some held units, from which the leaf's alone follows."""
        require(len(self._shown) == 1, "it does not show one unit")
        leaf = int(self._shown[0])
        unit, coordinate = int(self._held[leaf]), int(self._queries[0, 2])
        require((self._queries[:, 2] == coordinate).all(), "it mixes coordinates")
        require(coordinate >= 0, "its coordinate is negative")
        self.query = Query(0, unit, unit + 1, coordinate)
        spans = self._held.searchsorted(self._queries[:, :2]).tolist()
        answers = list(zip(spans, self._symbols.tolist(), strict=True))
        if self.digests:
            response = self._take("response", np.uint64, -1)
            require(
                [full_digest([response])] == self.digests, "its response was not the signed one"
            )
            answers.insert(0, ([0, len(self._held)], int(response[coordinate])))
        ((first, last), claim), *rest = answers
        for (start, stop), symbol in rest:
            require(first == start < stop, "its answers do not lead to one unit")
            first, claim = stop, claim - symbol
        require((first, last) == (leaf, leaf + 1), "its answers do not lead to its unit")
        return int(claim % MODULUS)

    def truth(self, model: Executor) -> Truth:
        step_input = model.unpack(self.parameters)
        dimension = step_input.layout.dimension
        model.check_state(step_input, self.batch.units)
        require(dimension <= model.traits.largest_dimension, "its vector is not the model's")
        if len(self._shown):
            model.check_units(self.inputs)
        if (coordinate := self.query.coordinate) is None:
            return full_digest([self._response(model, step_input)])
        require(coordinate < dimension, "its coordinate is outside the model")
        units, symbol = self._held[self._shown].tolist(), 0
        if units:
            column = self._computer(model, step_input)(np.array(units)).column(coordinate)
            weights = (self.batch.coefficient(self.worker, unit) for unit in units)
            symbol = sum(map(operator.mul, weights, column.tolist())) % MODULUS
        return full_digest([np.array([symbol], np.uint64)]) if self.claim is None else symbol

    def _computer(self, model: Executor, step_input: AnyInput) -> Compute:
        return model.computer(step_input, StepUnits(self.batch.step, self.inputs, self._units))

    def _response(self, model: Executor, step_input: AnyInput) -> Vector:
        if not len(self._shown):
            return np.zeros(step_input.layout.dimension, np.uint64)
        return Encoder(self.batch, self.worker, self._computer(model, step_input)).response

    def false_claims(self, truth: Truth) -> list[Truth]:
        claims: list[Truth] = [*self.digests] if self.claim is None else [self.claim]
        return [claim for claim in claims if claim != truth]
