"""Bringing a worker up to date: the model, the probe, the assignment and its own samples."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import TypeVar

import numpy as np

from ...coding.code import Code
from ...digests import array_digest
from ...host.clock import Clock
from ...models.executor import Executor
from ...models.fingerprints import FAILED, Fingerprint
from ...models.provenance import software
from ...models.specs import arithmetic_of
from ...models.units import HeldUnits, held_units
from ...proofs.roster import SigningWorker
from ...proofs.statements import SigningTerms
from ...proofs.writing import ProofWriter
from ...samples import Array
from ...text import listed, printable
from ...transport import messages
from ...transport.links import Link
from ...transport.messages import (
    Assign,
    Done,
    Failure,
    Frame,
    Holdings,
    Inputs,
    Message,
    Probe,
    Probed,
    Setup,
    Upload,
)
from .pace import Timing

Expected = TypeVar("Expected", bound=Message)

_CHUNK_BYTES = 4 << 20


class IncompatibleError(Exception):
    """The worker cannot compute what the main node does. It is turned away, not convicted."""


@dataclass(eq=False)
class WorkerSetup:
    """What workers are told of one model. If its constants change, they get a new setup."""

    model: Executor
    tolerate: int
    held: HeldUnits | None
    """All training units, unless they are streamed."""
    own: Fingerprint
    """It stays the same, so a worker that keeps rejoining costs no computing."""
    proof_writer: ProofWriter | None = None
    _sent: Counter[tuple[int, str]] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.constants = self.model.traits.constants
        self._spec = json.loads(json.dumps(self.model.spec))
        self._constants_digest = array_digest(self.constants) if self.proof_writer else ""
        self._tensors = self.model.traits.tensors

    def is_settled(self, worker: int) -> bool:
        """Whether it is known if this worker's code and machine will do."""
        return not self.proof_writer or self.proof_writer.roster.is_settled(worker)

    def progress(self, worker: int) -> int:
        """A measure that it cannot raise for ever by starting over."""
        return sum(count for (one, _), count in self._sent.items() if one == worker)

    async def introduce(self, link: Link, ids: Iterator[int], clock: Clock) -> Timing:
        """Returns how long a unit may take there, going by the probe."""
        await self._upload(link, ids, "constants", len(self.constants), _parts(self.constants))
        samples = len(self.held.samples) if self.held else 0
        facts = link.worker, self.tolerate, samples, self._spec, arithmetic_of(self.model.spec)
        proof_writer = self.proof_writer
        signing = (proof_writer.run, proof_writer.secret) if proof_writer else ("", b"")
        await self._build(link, Setup(next(ids), *facts, *signing), ids)
        probed, timing = await self._probe(link, next(ids), clock)
        if proof_writer:
            terms = self._spec, self._constants_digest, probed.code, probed.machine
            member = probed.signing_key, SigningTerms(proof_writer.run, link.worker, *terms)
            proof_writer.roster.enrol(SigningWorker(*member))
        return timing

    async def _build(self, link: Link, setup: Setup, ids: Iterator[int]) -> None:
        """Sends the tensors that the worker lacks."""
        names = list(self._tensors.sizes)
        holdings = await _request(link, setup, Holdings, reply_size=len(names))
        if holdings.is_lacking.shape != (len(names),):
            raise IncompatibleError("it counts other tensors than the model has")
        link.can_map = holdings.can_map
        if lacking := [self._tensors.held[name] for name in compress(names, holdings.is_lacking)]:
            parts = (part for one in lacking for part in _parts(one.copy()))
            await self._upload(link, ids, "tensors", sum(one.size for one in lacking), parts)

    def check(self, worker: int) -> None:
        """Of one that has been introduced. Later arrivals may show that it is the odd one out."""
        if self.proof_writer and (objection := self.proof_writer.roster.objection(worker)):
            raise IncompatibleError(objection)

    async def assign(self, link: Link, code: Code, ids: Iterator[int]) -> None:
        await _request(link, Assign(next(ids), np.array(code.workers), code.matrix), Done)
        if source := self.held:
            rows = source.rows(held_units(code, link.worker, len(source.numbers)))
            for name, array in vars(source.samples).items():
                parts = (array[some] for some in _parts(rows, array[0].nbytes))
                await self._upload(link, ids, name, len(rows), parts)

    async def _upload(
        self, link: Link, ids: Iterator[int], name: str, total: int, parts: Iterable[Array]
    ) -> None:
        sent = 0
        for part in parts:
            await _request(link, Upload(next(ids), name, sent, total, part), Done)
            sent += len(part)
            self._sent[link.worker, name] = max(self._sent[link.worker, name], sent)

    async def _probe(self, link: Link, id: int, clock: Clock) -> tuple[Probed, Timing]:
        model, own, started = self.model, self.own, clock()
        inputs = messages.frames_of(Inputs(id, own.units.to_bytes()))
        probed = await _request(link, Probe(id, own.input.packed), Probed, inputs)
        seconds = (clock() - started) * own.trials_a_unit
        timing = Timing(seconds, len(own.units.numbers), seconds)
        # A build's tag, such as +cpu, says nothing of its CPU kernels.
        if len({re.sub(r"\+\w+", "", k) for k in (probed.kernels, model.traits.kernels)}) > 1:
            cause = "PyTorch uses different kernels there, which give different bits"
        elif probed.digest.partition(" ")[0] == own.digest.partition(" ")[0]:
            return probed, timing
        elif probed.digest.startswith(FAILED):
            cause = f"its probe {printable(probed.digest)}"
        else:
            cause = "its probe gradient differs from the main node's"
        theirs = listed(filter(None, [printable(probed.software, 350), printable(probed.kernels)]))
        fix = "Use the same model code and versions"
        if "portable" not in model.spec and "device" not in model.spec:
            fix += ", on the same kind of CPU" + ", or train with --portable" * bool(
                model.traits.kernels
            )
        ours = listed(filter(None, [software(), model.traits.kernels]))
        raise IncompatibleError(f"{cause}. It runs {theirs}; the main node runs {ours}. {fix}.")


def _parts(array: Array, row_bytes: int = 1) -> Iterator[Array]:
    """At least one, so that an empty array arrives too."""
    stride = max(1, _CHUNK_BYTES // row_bytes)
    return (array[start : start + stride] for start in range(0, max(len(array), 1), stride))


async def _request(
    link: Link,
    message: Message,
    expected: type[Expected],
    before: Sequence[Frame] = (),
    reply_size: int = 0,
) -> Expected:
    reply = await link.request(
        message.id, *before, *messages.frames_of(message), reply_size=reply_size
    )
    if not isinstance(reply, expected):
        cause = reply.text if isinstance(reply, Failure) else "it answered out of turn"
        raise IncompatibleError(printable(cause, 1000))
    return reply
