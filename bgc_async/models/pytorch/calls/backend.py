"""The backend of `protect`. A step is the forward or the backward pass of one call.

A forward unit puts its outputs into its slot. A backward unit is given the gradients of those
outputs. It adds the parameters' gradients to the sum, and puts those of its inputs into its slot.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....digests import full_digest, vector_digest
from ....errors import InputError
from ....host.shared_memory import SharedBytes
from ....samples import Array
from ...backend import ResultShapes, size_of
from ...definitions import TorchModel
from ...encodings.rounding import EarlySum
from ...encodings.slotted import MOST_COORDINATES
from ...fingerprints import canonical
from ...packing import Header, pack, unpack
from ...results import Piece, UnitResult, blaming_the_model
from ...specs import UserSpec
from ...units import StreamedUnits, Units
from ..copies import LARGE_FROM, CopyingBackend, make_plain, noisy
from ..device import watching_memory
from ..memory import raw
from ..reading import LOSS, Reader
from ..replica import Inventory, merged, read_state, shown, write_state
from ..trees import as_piece
from ..values import Value, as_tensor, dtype_named, label_of
from ..watching import UnsentError
from .arguments import Arguments
from .early import Take
from .merging import Output
from .running import Forward, Graph, Result, pattern
from .stage import Call, Stage, UnlikeError
from .structure import UnfitError
from .weights import ALIGNMENT, Weights

FORWARD, BACKWARD, PROBE, READ = "forward", "backward", "probe", "read"
"""A probe makes both passes. A read is a forward pass whose graph is not kept."""
_SPARED_FROM = 1 << 20
_ALWAYS_SENT = 1 << 14
"""Bytes of one output in one unit."""


@dataclass(frozen=True, eq=False)
class CallStep:
    call: Call
    kind: str = FORWARD
    slots: int = 1
    room: int = 0
    behind: Sequence[int] = ()
    """The outputs that are not sent unless they are small."""
    loss: float | None = None
    """For the log: what the forward pass gave, if that was a loss."""


@dataclass(frozen=True, eq=False)
class Report:
    """What a unit's slot holds."""

    tensors: Sequence[Output | None] = ()
    structure: str = ""
    graph: str = ""
    unsent: str = ""
    """The attribute that it lacked."""
    unfit: str = ""

    def pack(self, is_portable: bool) -> Array:
        def data(tensor: Tensor) -> Array:
            if is_portable and tensor.is_floating_point():
                # CPUs differ in the sign of a zero and of a NaN.
                tensor = torch.where(tensor.isnan(), torch.nan, tensor + 0)
            return raw(tensor)

        labels = [one and _label(one) for one in self.tensors]
        sent = [data(one.tensor) for one in self.tensors if one and one.tensor is not None]
        return pack(vars(self) | {"tensors": labels}, sent)

    @classmethod
    def unpack(cls, packed: Array) -> "Report":
        header, arrays = unpack(packed)
        sent = iter(arrays)

        def output(label: Any) -> Output:
            dtype, shape, requires_grad, divisor, is_sent, *is_on_host = label
            tensor = as_tensor(label, next(sent)) if is_sent else None
            return Output(
                dtype_named(dtype), shape, requires_grad, divisor, tensor, bool(is_on_host)
            )

        header["tensors"] = [one and output(one) for one in header["tensors"]]
        return cls(**header)


Outcome = tuple[Report, list[Tensor | None]]
"""With the gradients of the parameters."""


def _label(output: Output) -> list[object]:
    dtype, is_sent = str(output.dtype).removeprefix("torch."), output.tensor is not None
    label: list[object] = [dtype, output.shape, output.requires_grad, output.divisor, is_sent]
    return [*label, "host"] if output.is_on_host else label


def with_incoming(unit: Array, incoming: Sequence[Tensor | None]) -> Array:
    """A forward unit, with the gradients that have come back to its outputs."""
    header, arrays = unpack(unit)
    labels = {at: label_of(one) for at, one in enumerate(incoming) if one is not None}
    data = [raw(one) for one in incoming if one is not None]
    return pack(header | {"incoming": list(labels.items())}, [*arrays, *data])


def _split(unit: Array) -> tuple[Array, dict[int, Tensor]]:
    header, arrays = unpack(unit)
    labels = header.pop("incoming", [])
    own = len(arrays) - len(labels)
    pairs = zip(labels, arrays[own:], strict=True)
    incoming = {at: as_tensor(label, data).clone() for (at, label), data in pairs}
    return pack(header, arrays[:own]), incoming


class CallBackend(CopyingBackend[CallStep]):
    """Its constants are the values that each module's calls read, as they were at first."""

    _stage: Stage | None
    _early: EarlySum | None = None

    def __init__(
        self, spec: UserSpec, definition: TorchModel, constants: Array | None, example: object
    ) -> None:
        super().__init__(spec)
        self.definition, self._stage = definition, None
        if constants is None:
            self.adopt({})
        else:
            self.take_module()
            self.open(constants)
        parameters = definition.module.parameters()
        count = sum(one.numel() for one in parameters if not torch.nn.parameter.is_lazy(one))
        self.largest_dimension = 2 * count + 2 * MOST_COORDINATES
        self.is_large = count >= LARGE_FROM

    def take_module(self) -> None:
        """The definition's module becomes the replica. That of the user's process never does."""
        reader = Reader(module := make_plain(self.definition.module))
        self._share(reader.values(reader.tensors))
        self._map(module)
        self._stage = Stage(self.spec, module, self.definition.loss, Weights(self.mappings()))

    @property
    def stage(self) -> Stage:
        assert self._stage
        return self._stage

    def open(self, constants: Array, at_hand: Sequence[SharedBytes] = ()) -> None:
        super().open(constants, at_hand)
        self._bases: dict[str, Inventory] = {}
        if self._stage:
            self._stage.forget()

    def base_of(self, path: str) -> Inventory:
        if path not in self._bases:
            own = (item for item in self.base.items() if item[0].startswith(f"{path}:"))
            self._bases[path] = {name[len(path) + 1 :]: value for name, value in own}
        return self._bases[path]

    def adopt_for(self, path: str, values: Inventory) -> None:
        others = {name: v for name, v in self.base.items() if not name.startswith(f"{path}:")}
        self.adopt(others | {f"{path}:{name}": value for name, value in values.items()})

    def values(self, call: Call) -> Inventory:
        return dict(sorted(merged(self.base_of(call.path), call.changes).items()))

    def load(self, call: Call) -> Stage:
        if call.path == LOSS and self.definition.loss is None:
            raise UnlikeError(
                "its factory gives no loss, which MicroBatches need. Have it return "
                "bgc_async.TorchModel(module, compute_loss)"
            )
        if not self.stage.has_loaded(call):
            self.stage.load(call, self.values(call))
        return self.stage

    def write(self, state: CallStep) -> tuple[Header, Sequence[Array]]:
        call = state.call
        # Those of odd sizes come last, so that the others can be used where they lie.
        in_order = sorted(call.changes.items(), key=lambda item: _has_an_odd_size(item[1]))
        header, arrays = write_state(dict(in_order))
        facts = {"call": [call.path, call.number, call.ambient, call.changing]}
        return vars(state) | facts | header, arrays

    def read(self, header: Header, arrays: Sequence[Array]) -> CallStep:
        path, number, ambient, changing = header["call"]
        call = Call(path, number, ambient, changing, read_state(header, arrays))
        return CallStep(call, *(header[key] for key in ("kind", "slots", "room", "behind", "loss")))

    def shapes(self, state: CallStep) -> ResultShapes:
        values = self.values(state.call) if state.kind == BACKWARD else {}
        shapes = {name: v.shape for name, v in values.items() if v.role == "trainable"}
        if size_of(shapes) + MOST_COORDINATES + len(shapes) + 64 > self.largest_dimension:
            raise InputError(
                f"a call has {size_of(shapes):,} trainable parameters, which is more than a step "
                "can hold. The module has grown too much, so start a new `protect` block."
            )
        return ResultShapes(shapes, flags=len(shapes), is_sum=True)

    def seeding_step(self, state: CallStep, step: int) -> int:
        return state.call.number

    @contextmanager
    def handing_over(self, early: EarlySum | None) -> Iterator[None]:
        # A device would have to stop for each piece, to tell its magnitude.
        self._early = None if "device" in self.spec else early
        try:
            yield
        finally:
            self._early = None

    def compute(self, state: CallStep, unit: Units, seed: int) -> UnitResult:
        """The gradient of a probe is only digested."""
        assert isinstance(unit, StreamedUnits)
        early, digests = self._early, dict[int, bytes]()

        def digest(start: int, piece: Piece) -> None:
            digests[start] = digests.get(start, b"") + full_digest(canonical([piece]))

        take = digest if state.kind == PROBE else early.take if early else None
        with blaming_the_model(), watching_memory():
            report, pieces = self._attempt(state, unit.packed[0], seed, take)
        sizes = [one.numel() for one in self.stage.parameters.values()] if pieces else []
        gradient = (
            np.zeros(size, np.float32) if piece is None else as_piece(piece)
            for size, piece in zip(sizes, pieces, strict=True)
        )
        payload = report.pack("portable" in self.spec)
        if digests:
            in_order = b"".join(digests[start] for start in sorted(digests))
            payload = np.append(payload, np.frombuffer(in_order, np.uint8))
        return UnitResult(
            [] if take else list(gradient),
            loss=1.0,
            rows=1,
            weight=1.0,
            used=[piece is not None for piece in pieces],
            payload=payload,
            slot=int(unit.numbers[0]),
            early_sizes=early.sizes if early else (),
        )

    def _attempt(self, state: CallStep, unit: Array, seed: int, take: Take | None) -> Outcome:
        """The first failure may come of a weight that an earlier request has changed."""
        for _ in range(2):
            try:
                return self._run(state, unit, seed, take)
            except UnsentError as error:
                report = Report(unsent=str(error))
            except UnfitError as error:
                report = Report(unfit=str(error))
        return report, []

    def _run(self, state: CallStep, unit: Array, seed: int, take: Take | None) -> Outcome:
        call, (unit, incoming) = state.call, _split(unit)
        stage, key = self.load(call), (seed, vector_digest(unit))
        if state.kind != BACKWARD:
            done = stage.forward(Arguments.unpack(unit), seed)
            report = report_of(done, state.behind)
            if state.kind == FORWARD:
                stage.keep(call, key, done)
            if state.kind != PROBE:
                return report, []
            graph, gradients = Graph.of(done), list(map(pattern, done.outputs))
        else:
            graph = stage.kept(call, key) or Graph.of(_again(stage, unit, seed))
            gradients = [incoming.get(at) for at in range(len(graph.ends))]
            report = Report()
        pieces, inputs = stage.backward(call, graph, gradients, seed, take)
        of_inputs = [None if one is None else Output.of(one) for one in inputs]
        return replace(report, tensors=[*report.tensors, *of_inputs]), pieces

    def perturbed(self, state: CallStep) -> CallStep:
        """A large tensor would take long, and hides nothing unless it is all zeros."""
        changes = {
            name: noisy(value)
            for name, value in self.values(state.call).items()
            if value.role == "trainable"
            if value.size < _SPARED_FROM or not any(array.any() for array in value.arrays)
        }
        call = replace(state.call, changes=state.call.changes | changes)
        return replace(state, call=call, kind=PROBE)

    def shortened(self, unit: Units) -> Units | None:
        assert isinstance(unit, StreamedUnits)
        axes = unpack(unit.packed[0])[0].get("axes")
        if not (self.is_large and axes and unit.sizes[0] > 1):
            return None
        row = Arguments.unpack(_split(unit.packed[0])[0]).take(axes, [0])
        return StreamedUnits(unit.numbers, np.array([1]), [row.pack()])

    def check_state(self, state: CallStep, units: int) -> None:
        if state.kind not in (FORWARD, BACKWARD):
            raise ValueError("a step is a forward or a backward pass")
        with suppress(UnlikeError):
            self.load(state.call)

    def unlike(self) -> str:
        return shown(self.stage.unlike[:4])

    def rest(self) -> None:
        self.stage.forget()
        super().rest()


def _has_an_odd_size(value: Value | None) -> bool:
    return bool(value and any(len(array) % ALIGNMENT for array in value.arrays))


def report_of(done: Result, behind: Sequence[int]) -> Report:
    outputs = [
        replace(output, tensor=None)
        if at in behind and tensor.nbytes > _ALWAYS_SENT and tensor.is_floating_point()
        else output
        for at, tensor in enumerate(done.outputs)
        for output in [Output.of(tensor)]
    ]
    return Report(outputs, done.skeleton.digest, done.graph)


def _again(stage: Stage, unit: Array, seed: int) -> Forward:
    """A forward pass that has worked once can fail only on what a main node has made up."""
    try:
        return stage.forward(Arguments.unpack(unit), seed)
    except (UnsentError, UnfitError) as error:
        raise ValueError(f"there is no such forward pass ({error})") from None
