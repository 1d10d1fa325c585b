"""One micro-batch on a private copy of the module."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..definitions import TorchModel
from ..packing import Header
from ..results import Piece, UnitResult, metric_terms
from ..seeding import global_states, seeded
from ..specs import UserSpec
from ..units import StreamedUnits, Units
from . import device
from .batches import count_rows, joined, unpack_batch
from .calling import SPREAD, Pass, call
from .determinism import deterministic, deterministic_for
from .fitting import ArrayInputs
from .optimizer import Rates
from .replica import Differences, Inventory, Replica, merged
from .side_effects import SideEffects, can_carry, change
from .trees import as_piece, moved
from .undo import is_no_parameter
from .weighing import BY_WEIGHT, SUMMED, PassResult, graph, weight_of

_WEIGHING = "weighing", "weight_of_a_row", "reads_eagerly"
_HALVES: dict[str | None, torch.dtype] = {"bfloat16": torch.bfloat16, "float16": torch.float16}


@dataclass(frozen=True)
class PassRules:
    """How a step's units are computed. They are sent with its parameters."""

    side_effects: SideEffects = field(default_factory=SideEffects)
    weighing: str = BY_WEIGHT
    weight_of_a_row: float | None = None
    """In the first micro-batch that had a weight. Weights count in these, so that plain means
    weigh exactly their rows."""
    autocast: str | None = None
    """Only stored steps of `protect`, up to format 3, set this and the last two."""
    is_guess: bool = False
    """Until a trial has told a sum from a mean."""
    retrials: int = 0
    """How many more steps get a trial because their rows may weigh unequally."""
    reads_eagerly: bool = False
    """Whether a divisor that torch.compile hides is read from a second, eager pass."""
    is_evaluation: bool = False
    """There is no backward pass. The graph is still built, as the divisor is read from it."""
    shift: int = 0
    """From the log's step to the loop's own count of such calls, which its seeds follow."""

    def with_gradients(self, values: Inventory) -> list[str]:
        return [] if self.is_evaluation else self.side_effects.with_gradients(values)

    def weight(self, done: PassResult, unit_size: int) -> float:
        if self.weighing != BY_WEIGHT:
            return unit_size if self.weighing == SUMMED else done.rows
        share = done.share(others_have_weights=bool(self.weight_of_a_row))
        return done.rows if share is None else share / (self.weight_of_a_row or 1)

    def weighs_as(self, other: "PassRules") -> bool:
        return all(getattr(self, name) == getattr(other, name) for name in _WEIGHING)

    def to_header(self) -> Header:
        """Its keys are part of the stored format."""
        header = asdict(self)
        return {"conduct": header.pop("side_effects")} | header

    @classmethod
    def from_header(cls, header: Header) -> "PassRules":
        rest = {name: value for name, value in header.items() if name != "conduct"}
        return cls(SideEffects(**header["conduct"]), **rest)


@dataclass(frozen=True, eq=False)
class ModuleState:
    """A module as it is in one step."""

    changes: Differences
    """From the constants."""
    rules: PassRules
    schedule: Sequence[Rates] = ()
    """For each inner step, under local steps with a scheduler."""


class Runner:
    def __init__(self, spec: UserSpec, definition: TorchModel, replica: Replica) -> None:
        self.spec, self._loss = spec, definition.loss
        self.replica, self.inputs = replica, ArrayInputs(spec, replica.module)
        self.rules = PassRules()
        self.parameters: dict[str, nn.Parameter] = {}
        self.wanted: Sequence[str] = ()
        """The parameters whose gradients a pass gives."""
        self.thawed: set[str] = set()
        """Those beside them that passes have given a gradient, by turning on `requires_grad`."""
        self.metrics: set[str] = set()
        """Those that passes have returned."""
        self._loaded: tuple[ModuleState, Inventory] | None = None

    def load(self, state: ModuleState, base: Inventory) -> None:
        if self._loaded is None or self._loaded[0] is not state or self._loaded[1] is not base:
            self._loaded = None
            with deterministic(0):
                self.replica.load(merged(base, state.changes))
            self.parameters = dict(self.replica.module.named_parameters())
            self.wanted = state.rules.with_gradients(self.replica.start)
            self.rules, self._loaded, self.thawed = state.rules, (state, base), set()
            self.metrics = set()

    def unload(self) -> None:
        self._loaded, self.replica.start = None, {}

    def batch(self, units: Units) -> object:
        return batch_of(self.spec, self.replica.module, units)

    @contextmanager
    def seeded(self, seed: int, is_precise: bool = False) -> Iterator[nn.Module]:
        switches = self.spec.get("switches", {}) | (device.WITHOUT_TF32 if is_precise else {})
        with (
            device.switched(switches),
            torch.inference_mode(False),
            torch.enable_grad(),
            deterministic_for(self.spec, seed),
            seeded(seed),
        ):
            self.replica.seed(seed)
            yield self.replica.module

    def forward(self, batch: object) -> Pass:
        dtype = self.rules.autocast
        with torch.autocast("cpu", _HALVES.get(dtype), enabled=bool(dtype)):
            return forward(self.spec, self.replica.module, self._loss, batch)

    def run(
        self, batch: object, seed: int, is_trial: bool = False, is_forward: bool = False
    ) -> PassResult:
        """Leaves the module as the pass has changed it."""
        rows = count_rows(batch)
        with self.seeded(seed, is_precise=is_trial):
            generators = _generator_states() if is_trial else None
            done = self.forward(batch)
            weight = weight_of(done.loss) if done.weight is None else done.weight
            nodes = list(graph(done.loss)) if is_trial else []
            is_forward |= self.rules.is_evaluation
            gradients = {} if is_forward else backward(done.loss, self.parameters)
            is_random = is_trial and generators != _generator_states()
        if weight is None and self.rules.reads_eagerly:
            weight = self._eager_weight(batch, seed)
        gradient = [gradients.pop(name, None) for name in self.wanted]
        self.thawed.update(gradients)
        self.metrics.update(done.metrics)
        findings = done.weight is not None, nodes, is_random, bool(gradients), done.metrics
        return PassResult(gradient, done.loss.item(), rows, weight, *findings)

    def _eager_weight(self, batch: object, seed: int) -> float | None:
        before = self.replica.snapshot(is_no_parameter)
        try:
            with self.seeded(seed), torch.compiler.set_stance("force_eager"):
                return weight_of(self.forward(batch).loss)
        finally:
            before.restore()

    def finish(self, done: PassResult, weight: float) -> UnitResult:
        """The unit's result, with its changes to the module, which are then undone."""
        changes, start, effects = self.replica.finish(), self.replica.start, self.rules.side_effects
        gradient = [
            np.zeros(start[name].count, np.float32) if piece is None else piece
            for name, piece in zip(self.wanted, done.gradient, strict=True)
        ]
        carried = [
            change(start[name], new)
            if (new := changes.get(name)) and can_carry(start[name], new)
            else np.zeros(start[name].count, np.float32)
            for name in effects.carried
            if name in start
        ]
        used = [piece is not None for piece in done.gradient]
        has_untracked = done.has_thawed or bool(effects.untracked(start, changes))
        has_untracked |= not done.metrics.keys() <= set(effects.metrics)
        # The units of a sum all weigh the same, but their metrics are means over rows.
        factor = done.rows / weight if self.rules.weighing == SUMMED else 1.0
        metrics = [
            t for name in effects.metrics for t in metric_terms(done.metrics.get(name), factor)
        ]
        return UnitResult(
            gradient, done.loss, done.rows, weight, carried, used, has_untracked, metrics
        )


def batch_of(spec: UserSpec, module: nn.Module, units: Units) -> object:
    if isinstance(units, StreamedUnits):
        batches = list(map(unpack_batch, units.packed))
        return moved(joined(batches) if batches[1:] else batches[0], device.home_of(module))
    return ArrayInputs(spec, module).batch(units.to_samples())


def forward(spec: UserSpec, module: nn.Module, loss: Any, batch: object) -> Pass:
    classes = None if "call" in spec else spec["classes"]
    return call(spec.get("call", SPREAD), module, loss, batch, classes)


def backward(loss: Tensor, parameters: Mapping[str, Tensor]) -> dict[str, Piece]:
    """The flat gradient of each parameter that gets one. No `.grad` is left behind."""
    try:
        # autograd.grad would pass over what is inside a reentrant checkpoint.
        if loss.requires_grad:
            torch.autograd.backward(loss)
        grads = {name: p.grad for name, p in parameters.items() if p.grad is not None}
        return {name: as_piece(grad.to_dense()) for name, grad in grads.items()}
    finally:
        for parameter in parameters.values():
            parameter.grad = None


def _generator_states() -> tuple[str, str]:
    return device.generator_state(), global_states()
