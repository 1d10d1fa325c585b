"""Bringing a worker up to date: the assignment, its own samples, and the probe."""

import platform
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..coding.assignments import shares_of
from ..coding.code import Code, Indices
from ..digests import vector_digest
from ..learning.model import AnyModel
from ..learning.units import Shard
from ..protocol.answers import Offload
from ..samples import Array
from ..text import printable
from ..transport import messages
from ..transport.messages import Done, Failure, Message, Probe, Proof, Rows, Setup
from ..transport.router import Link
from ..version import __version__

_CHUNK_BYTES = 4 << 20


class IncompatibleError(Exception):
    """The worker cannot compute what the main node does. It is turned away, not convicted."""


def held_units(code: Code, worker: int, total: int) -> Indices:
    if worker not in code.workers:
        return np.arange(0)
    return np.flatnonzero(code.holds(worker)[shares_of(np.arange(total), total, code.shares)])


def probe_digest(model: AnyModel, parameters: Array, shard: Shard, held: Indices) -> str:
    return vector_digest(model.partials(parameters, shard.take(held[:1]), 0).sum())


def software() -> str:
    """What decides a floating-point result, for the message about a failed probe."""
    parts = [f"bgc-async {__version__}", f"NumPy {np.__version__}", platform.machine()]
    if torch := sys.modules.get("torch"):
        parts += [f"PyTorch {torch.__version__}", torch.backends.cpu.get_cpu_capability()]
    return ", ".join(parts)


@dataclass
class Briefing:
    model: AnyModel
    shard: Shard
    parameters: Array
    """Encoded, for the probe."""
    tolerate: int
    offload: Offload
    _sent: Counter[int] = field(default_factory=Counter)

    @property
    def rows_sent(self) -> int:
        """A measure of progress that no worker can raise for ever by starting over."""
        return self._sent.total()

    async def give(self, link: Link, code: Code, ids: Iterator[int]) -> None:
        async def request(message: Message, expected: type[Message]) -> Message:
            reply = await link.request(message.id, messages.encode(message))
            if not isinstance(reply, expected):
                cause = reply.text if isinstance(reply, Failure) else "it answered out of turn"
                raise IncompatibleError(printable(cause, 500))
            return reply

        model, samples, members = self.model, self.shard.samples, np.array(code.workers)
        facts = link.worker, self.tolerate, len(samples), dict(model.spec), model.constants
        await request(Setup(next(ids), *facts, members, code.matrix), Done)
        held = held_units(code, link.worker, len(self.shard.units))
        rows = self.shard.rows(held)
        stride = max(1, _CHUNK_BYTES // (samples.features[0].nbytes + samples.targets[0].nbytes))
        for start in range(0, max(len(rows), 1), stride):
            chunk = samples.take(rows[start : start + stride])
            await request(Rows(next(ids), chunk.features, chunk.targets), Done)
            self._sent[link.worker] = max(self._sent[link.worker], start + len(chunk))
        parameters = self.parameters
        proof = await request(Probe(next(ids), parameters), Proof)
        assert isinstance(proof, Proof)
        if proof.digest != await self.offload(
            lambda: probe_digest(model, parameters, self.shard, held)
        ):
            raise IncompatibleError(
                f"its probe gradient differs from the main node's. It runs "
                f"{printable(proof.software, 200)}; the main node runs {software()}. "
                "Use the same model code and versions, on the same kind of CPU."
            )
