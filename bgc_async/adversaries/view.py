"""The plug-in interface: what an adversary is, and what it sees."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from ..coding.code import Batch, Indices
from ..coding.field import MODULUS, Integers, Vector, inverse
from ..coding.striping import Spans
from ..errors import PluginError
from ..protocol.answers import Partials
from ..protocol.workers import Query
from ..samples import Array, Samples
from ..text import describe

T = TypeVar("T")
Edit = Callable[[Samples], Samples]


class Adversary(Protocol):
    """Any object with a `respond` method, which responds in a worker's place.

    A worker has only the data that it holds. Set `omniscient = True` on the class, and the local
    launcher gives it all. That has no effect on a remote worker, under `protect`, or with a
    Dataset. In `simulate` every attack sees everything.

    An attack that needs history can define `watch(view)`, which is called in the steps that
    `start`, `stop` and `probability` leave honest.

    Examples:
        >>> class Zeros:
        ...     def respond(self, query, honest, view):
        ...         return 0 * honest
        >>> bgc_async.simulate([[5]], [[1], [1]], tolerate=1, attacks={0: Zeros()}).convicted
        [0]
    """

    def respond(self, query: Query, honest: Vector, view: "View") -> Any:
        """The field elements to send, shaped like `honest`, or None to stay silent.

        A wrong shape, floats, or a value outside the field are sent unchanged, and convict the
        worker. To make the digest and the stripes disagree, return a `Committed`.

        Args:
            query: Asks for the sum over the units `query.start` to `query.stop` (half-open) of
                `query.step`. `query.coordinate` is None for the initial response, which is the
                whole vector. In a tournament or a vote it is one coordinate. A worker is not asked
                what follows from its earlier answers.
            honest: The true response, which you may modify. It holds uint64 elements of
                GF(2^61 − 1). Their products overflow, so multiply them as Python integers.
            view: What this worker knows of the step.
        """


@dataclass(frozen=True, eq=False)
class Committed:
    """An initial response whose digest and stripes may differ. `simulate` has no digests.

    Examples:
        def respond(self, query, honest, view):
            return Committed(digested=(honest + 1) % view.modulus, revealed=honest)
    """

    digested: Any
    """The vector whose digest is sent."""
    revealed: Any
    """The vector that it answers from when stripes are fetched, or None to stay silent."""
    sends_stripes: bool = False
    """Whether the stripes that are due go with the digest, from the `revealed` vector."""


class Wire(Protocol):
    """A worker process's connection, for attacks below the protocol."""

    def reply(self, values: Array, **overrides: Any) -> bytes:
        """The frame that answers the current query with `values`, and some fields replaced."""

    def send(self, frame: bytes, more: bool = False) -> bool:
        """Send raw bytes without waiting. False if the connection takes no more."""

    def impersonate(self, worker: int, frames: Iterable[bytes]) -> None:
        """Send frames on further connections that claim the name and routing id of `worker`."""


@dataclass(frozen=True)
class Knowledge:
    """The data behind one step, as far as an adversary has it."""

    compute: Callable[[Indices, Edit | None], Partials]
    visible: Indices
    parameters: int
    scale: float = 1.0
    classes: int = 0


class View:
    """An adversary's view of one step, as one worker. Units are numbered within the step.

    One adversary may serve several workers, so keep what belongs to one worker and step in `notes`.
    Liars in different processes share no memory: they agree through `random`.

    Examples:
        def respond(self, query, honest, view):
            unit = view.held(view.worker)[0]
            is_asked = query.start <= unit < query.stop
            return (honest + is_asked * view.coefficient(view.worker, unit)) % view.modulus
    """

    modulus = MODULUS
    """The field's prime."""

    def __init__(
        self,
        batch: Batch,
        worker: int,
        coalition: Iterable[int],
        tolerate: int,
        knowledge: Knowledge,
        wire: Wire | None = None,
        senders: Iterable[int] | None = None,
        stripes: Spans | None = None,
    ) -> None:
        """Without `stripes`, the `senders` send all of their responses. By default all workers."""
        self._batch, self._knowledge, self._stripes = batch, knowledge, stripes
        self._whole = batch.code.workers if senders is None else tuple(sorted(senders))
        self.worker = worker
        """The worker that is being asked."""
        self.coalition = tuple(sorted(coalition))
        """All workers that the adversary controls."""
        self.workers = batch.code.workers
        """The numbers of all workers."""
        self.senders = self.senders_of(0)
        """The workers that must send the first coordinate."""
        self.step = batch.step
        """The training step."""
        self.units = batch.units
        """p, how many units the step has."""
        self.tolerate = tolerate
        """s."""
        self.replication = batch.code.replication
        """ρ, how many workers hold each unit."""
        self.parameters = knowledge.parameters
        """How many coordinates belong to the gradient. The rest hold the loss and some counts."""
        self.scale = knowledge.scale
        """The integer for a gradient of 1.0. Under `compress`, that of the largest tensor."""
        self.classes = knowledge.classes
        """The number of classes, or 0 for regression and in `simulate`. Under `protect` or with a
        Dataset, it counts those seen so far."""
        self.wire = wire
        """The connection, a `Wire`. None in `simulate`."""
        self.notes: dict[Any, Any] = {}
        """Scratch space that lasts for the step."""

    def coefficient(self, worker: int, unit: int) -> int:
        """W[unit, worker]; 0 for a non-holder."""
        return self._batch.coefficient(worker, unit) if worker in self.workers else 0

    def holders(self, unit: int) -> list[int]:
        """The workers that hold a unit."""
        return self._batch.holders(unit)

    def held(self, worker: int) -> Indices:
        """The units that a worker holds. In a small batch that can be none."""
        return self._batch.held(worker) if worker in self.workers else np.arange(0)

    def decoding_weights(self, group: Iterable[int]) -> dict[int, int]:
        """The b with which the main node decodes a group of r + 1 workers."""
        code = self._batch.code
        weights = code.decoding_weights(list(group))
        return {w: code.decode_symbol({w: weight}, {w: 1}) for w, weight in weights.items()}

    def stripes(self, worker: int) -> list[range]:
        """The coordinates that a worker is to send. In `simulate`, all that the gradient has."""
        if self._stripes is None:
            return [range(self.parameters)] if worker in self._whole else []
        return [range(start, stop) for start, stop in self._stripes.get(worker, ())]

    def senders_of(self, coordinate: int) -> tuple[int, ...]:
        """The workers that must send a coordinate. The others send only a digest of it."""
        if self._stripes is None:
            return self._whole
        return tuple(w for w in self.workers if any(coordinate in s for s in self.stripes(w)))

    def witness_weights(self, coordinate: int = 0) -> dict[int, int]:
        """For a worker that is not a sender, the weights that give its value from theirs."""
        code, senders = self._batch.code, self.senders_of(coordinate)
        pool = next(pool for pool in code.pools if self.worker in pool)
        basis = [worker for worker in pool if worker in senders]
        if self.worker in basis or len(basis) != code.basis_size(pool):
            return {}
        weights, divisor = code.derivation(self.worker, basis, pool)
        return {w: k * inverse(divisor) % MODULUS for w, k in zip(basis, weights, strict=True)}

    def shares(self) -> dict[int, Indices]:
        """The units that this adversary can compute, by their column in the assignment."""
        units = self._knowledge.visible
        shares = self._batch.shares[units]
        order = np.argsort(shares, kind="stable")
        numbers, starts = np.unique(shares[order], return_index=True)
        return dict(zip(numbers.tolist(), np.split(units[order], starts[1:]), strict=False))

    def gradient(self, units: Iterable[int], edit: Edit | None = None) -> Integers:
        """The fixed-point sum over some units, after `edit` has changed their samples."""
        return self._knowledge.compute(np.fromiter(units, dtype=np.intp), edit).sum()

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, which is called at most once a step for each key."""
        if key not in self.notes:
            self.notes[key] = compute()
        value: T = self.notes[key]
        return value

    def random(self, *keys: int) -> np.random.Generator:
        """Random numbers that all attackers share, for this step and these integer keys ≥ 0."""
        return np.random.default_rng([self.step, len(keys), *keys])


def consult(adversary: Adversary, query: Query, honest: Vector, view: View) -> Array | None:
    """What the adversary sends where there are no digests."""
    reply = consult_in_full(adversary, query, honest, view)
    return _values(reply.digested) if isinstance(reply, Committed) else reply


def consult_in_full(
    adversary: Adversary, query: Query, honest: Vector, view: View
) -> Array | Committed | None:
    try:
        reply = adversary.respond(query, honest.copy(), view)
        if isinstance(reply, Committed):
            if reply.digested is None or query.coordinate is not None:
                return _values(reply.digested)
            return replace(
                reply, digested=_values(reply.digested), revealed=_values(reply.revealed)
            )
        return _values(reply)
    except Exception as error:
        name = getattr(adversary, "plugin_name", type(adversary).__name__)
        raise PluginError(
            f"attack plug-in {name} of worker {view.worker} raised {describe(error)}"
        ) from error


def _values(reply: Any) -> Array | None:
    """A wrong shape or value goes out as it is, to be convicted."""
    if reply is None:
        return None
    values = np.array(reply, dtype=None if isinstance(reply, np.ndarray) else object)
    if values.dtype.kind == "O":
        values = (values % 2**64).astype(np.uint64)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"respond() returned {values.dtype} values, not field elements")
    return values.astype(np.uint64) if values.dtype.kind == "i" else values
