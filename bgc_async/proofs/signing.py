"""A remote worker's side of `statements`. It signs only what a stranger would compute alike."""

from collections.abc import Callable

import numpy as np

from ..coding.code import Batch, Indices
from ..digests import array_digest
from ..models.executor import AnyInput, Executor
from ..models.provenance import Source
from ..models.units import Units
from ..protocol.answers import Encoder
from ..protocol.workers import Query
from ..samples import Array
from ..transport.messages import Setup
from ..transport.signatures import Signer
from . import statements
from .statements import SigningTerms, UnitDigests, origin_of

Seal = Callable[[Query, bytes], bytes]
"""From a query and its answer's digest."""


class StatementSigner:
    """Lasts from one `Setup` to the next."""

    def __init__(
        self, signer: Signer, source: Source, setup: Setup, constants: Array, model: Executor
    ) -> None:
        self._signer, self._model, self.key = signer, model, signer.public
        self._unit_digests = UnitDigests(setup.secret)
        self.terms = SigningTerms(
            setup.run, setup.worker, setup.model, array_digest(constants), *origin_of(model, source)
        )

    def admit(self, held: Units) -> None:
        if len(held.numbers):
            self._model.check_units(held)
        self._unit_digests.prepare(held)

    def open_step(
        self,
        attempt: int,
        batch: Batch,
        source: Units,
        units: Indices,
        total: int,
        step_input: AnyInput,
    ) -> Seal:
        if (np.diff(units) <= 0).any():
            raise ValueError("the step's units are not in order")
        self._model.check_state(step_input, len(units))
        held = self._unit_digests.of(source, units[batch.held(self.terms.worker)], batch.step)
        facts = statements.step_facts(attempt, batch, units, total, step_input.packed)
        context = statements.context_digest(statements.context(self.terms, facts, held))
        sign = self._signer.sign
        return lambda query, digest: context + sign(statements.statement(context, query, digest))


def check_sum(encoder: Encoder, query: Query, units: int) -> None:
    """A leaf's claim is deduced from sums, so they must not have overflowed, whatever the spec."""
    whole = Query(query.step, 0, units, query.coordinate)
    if encoder.answer(whole)[0] != encoder.response[query.coordinate]:
        raise ValueError("its units do not add up to its response")
