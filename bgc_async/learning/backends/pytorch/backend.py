"""The PyTorch adapter.

Every micro-batch starts from the step's state of the module, and is put back to it afterwards. Its
gradient and its changes to that state, such as BatchNorm's running statistics, are averaged over
the step and verified.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from ....digests import vector_digest
from ....errors import InputError, PluginError
from ....samples import Array
from ...definitions import TorchModel
from ...floating import RESUMPTION, FloatingModel
from ...islands import Island
from ...model import MAX_DIMENSION, Optimizer, Revision, VerifiedSum
from ...results import Arrays, MeanGradient, Scores, UnitResult
from ...seeding import LOCK, noise
from ...specs import UserSpec
from ...units import StepUnits, Units
from . import evaluation, inspection
from .determinism import deterministic
from .external_state import external_state
from .fitting import label_outputs, prepared
from .hardware import kernels
from .local_steps import OuterOptimizer, descend
from .optimizer import Rates, TorchOptimizer
from .replica import Differences, cloned, inventory, merged, pack_state, put, unpack_state
from .runner import PassRules, Runner
from .side_effects import advanced, can_carry, change
from .tracker import StateTracker, layout_of
from .trees import cut, from_state_dict, to_state_dict
from .weighing import SUMMED, PassResult

_SPARE_COORDINATES = 1 << 20


class ModuleModel(FloatingModel[nn.Module]):
    """Works on copies, so the user's own module changes only through `read` and `accumulate`."""

    def __init__(
        self, spec: UserSpec, definition: TorchModel, constants: Array | None, example: Any
    ) -> None:
        """The main node has an `example` of the data, and workers have the `constants`."""
        super().__init__(spec)
        self._definition, self.kernels = definition, kernels("portable" in spec)
        module = prepared(spec, definition, example)
        state = inventory(module)
        self.layout = layout_of(state)
        constants = pack_state({}, state) if constants is None else constants
        self._tracker = StateTracker(constants, module, self.warn)
        self._runner, self._rules = Runner(spec, definition, module), PassRules()
        self._schedule: list[Rates] = []
        # Each parameter may come to need a gradient, and each value may come to be carried over.
        room = 2 * sum(value.count for value in state.values()) + _SPARE_COORDINATES
        self.largest_dimension = min(room, MAX_DIMENSION)

    @property
    def constants(self) -> Array:  # type: ignore[override]
        return self._tracker.constants

    def describe(self) -> dict[str, object]:
        """Plain attributes may hold a path or the time, so only the tensors must stay the same."""

        def digest(*roles: str) -> str:
            values = (value for value in self._tracker.base.values() if value.role in roles)
            return vector_digest(
                np.array([vector_digest(a) for v in values for a in v.arrays], "S")
            )

        tensors = {"initial": digest("trainable", "buffer"), "constants": digest("frozen")}
        return self._described(self._encoded({})) | tensors

    def initial(self) -> nn.Module:
        with LOCK:
            return cloned(self._load(self._encoded({})).replica.module)

    def encode(self, parameters: nn.Module) -> Array:
        return self._encoded(self._tracker.changes(parameters, self._rules.side_effects.caches))

    def follow(self, parameters: nn.Module, draw: StepUnits) -> Array:
        self.make_room(len(draw.numbers))
        side_effects = self._rules.side_effects
        changes = self._tracker.changes(parameters, side_effects.caches)
        changes = self._tracker.renew(parameters, changes, side_effects.carried)
        if not self._is_calibrated:
            self.calibrate(parameters, draw, len(draw.numbers))
        return self._encoded(changes)

    def external_state(self, parameters: nn.Module) -> dict[str, str]:
        return external_state(parameters, self._definition.loss)

    def use_threads(self, count: int) -> bool:
        if "portable" in self.spec:
            from ....portable.threads import use_threads

            use_threads(count)
        return "portable" in self.spec

    def use_autocast(self, dtype: str | None) -> None:
        self._rules = replace(self._rules, autocast=dtype)

    def _encoded(self, changes: Differences) -> Array:
        state, terms = merged(self._tracker.base, changes), self._rules
        gradients = {name: v.shape for name, v in state.items() if v.role == "trainable"}
        carried = {name: state[name].shape for name in terms.side_effects.carried if name in state}
        size = sum(map(math.prod, [*gradients.values(), *carried.values()])) + len(gradients)
        if size + 64 > self.largest_dimension:
            raise InputError(
                f"a step would have {size:,} coordinates, and the limit is "
                f"{self.largest_dimension:,}. Freeze more of the module, or start anew if it grew."
            )
        is_sum = terms.weighing == SUMMED and not self.local
        facts = self._terms(gradients, carried, len(gradients), is_sum)
        facts |= {"schedule": self._schedule} if self._schedule else {}
        return pack_state(facts | {"terms": terms.to_header()}, changes)

    def _load(self, encoded: Array) -> Runner:
        self._runner.load(encoded, self._tracker.base)
        return self._runner

    def perturbed(self, encoded: Array) -> Array:
        facts, changes = unpack_state(encoded)
        for name, value in merged(self._tracker.base, changes).items():
            if value.role == "trainable":
                changes[name] = value.with_numbers(value.numbers() + noise(value.count))
        return pack_state(facts, changes)

    def compute(self, encoded: Array, unit: Units, seed: int) -> UnitResult:
        return self._result(encoded, lambda runner: runner.run(runner.batch(unit), seed))

    def descend(self, encoded: Array, island: Island) -> UnitResult:
        return self._result(encoded, lambda runner: descend(runner, self._definition, island))

    def _result(self, encoded: Array, run: Callable[[Runner], PassResult]) -> UnitResult:
        runner = self._load(encoded)
        replica, terms = runner.replica, runner.rules
        try:
            outcome = run(runner)
        finally:
            replica.reset(changes := replica.changes())
        start = replica.start
        trainable = (value for value in start.values() if value.role == "trainable")
        gradient = [
            _zeros(value.count) if piece is None else piece
            for value, piece in zip(trainable, outcome.gradient, strict=True)
        ]
        carried = [
            change(start[name], new)
            if (new := changes.get(name)) and can_carry(start[name], new)
            else _zeros(start[name].count)
            for name in terms.side_effects.carried
            if name in start
        ]
        used = [piece is not None for piece in outcome.gradient]
        weight = outcome.rows if self.local else terms.weight(outcome, self.unit_size)
        has_untracked = bool(terms.side_effects.untracked(start, changes))
        return UnitResult(
            gradient, outcome.loss, outcome.rows, weight, carried, used, has_untracked
        )

    def _study(self, parameters: nn.Module, first: StepUnits) -> None:
        encoded, plain = self.encode(parameters), first
        if self.local:
            island = Island(self.spec, first.take([0]), first.step)
            units = next(island.batches())
            plain = units.as_step(first.step)
        weighing, row = inspection.weighing(self._load(encoded), self._definition, plain, self.warn)
        self._rules = replace(self._rules, weighing=weighing, weight_of_a_row=row)
        self._survey(encoded, first, 0, is_trial=True)

    def _survey(
        self, encoded: Array, draw: StepUnits, position: int, is_trial: bool = False
    ) -> None:
        """Perturbed first, since a teacher that equals its student seems to stand still."""

        def run(unit: Units) -> PassResult:
            runner = self._runner
            if self.local:
                island = Island(self.spec, unit, draw.step, is_trial)
                return descend(runner, self._definition, island)
            return runner.run(runner.batch(unit), self.seed_of(unit, draw.step))

        def sort(parameters: Array) -> None:
            known, runner = self._rules.side_effects, self._load(parameters)
            side_effects = inspection.side_effects(runner, known, draw, position, run, self.warn)
            self._rules = replace(self._rules, side_effects=side_effects)

        with suppress(PluginError):
            sort(self.perturbed(encoded))
        sort(encoded)

    def revise(self, total: VerifiedSum, draw: StepUnits) -> Revision | None:
        layout, encoded = self.coordinates(total.encoded), total.encoded
        if layout.is_finite(total.values) and layout.has_untracked(total.values):
            for position in range(len(draw.numbers)):
                if self.run(encoded, draw.take([position]), draw.step).has_untracked:
                    self._survey(encoded, draw, position)
                    if not np.array_equal(
                        revised := self._encoded(unpack_state(encoded)[1]), encoded
                    ):
                        return Revision(revised, "state")
        return super().revise(total, draw)

    def label_outputs(self, features: Array, labels: Sequence[int]) -> list[int] | None:
        runner = self._load(self._encoded({}))
        with runner.replica.borrowed() as module:
            inputs = runner.inputs.features(features)
            return label_outputs(module, self._definition, inputs, labels, self.spec)

    def _apply(
        self, total: VerifiedSum, module: nn.Module
    ) -> tuple[MeanGradient, dict[nn.Parameter, Any]]:
        """Advance the module's state as a forward pass would. Returns each parameter's gradient."""
        layout, (facts, changes) = self.coordinates(total.encoded), unpack_state(total.encoded)
        factor, means, used = layout.factor_and_means(total.values, total.samples)
        state, carried = merged(self._tracker.base, changes), facts["terms"]["conduct"]["carried"]
        for name, mean in _cut(means, facts["ledger"]["changes"]).items():
            if mean.any():
                put(module, name, advanced(state[name], mean.ravel(), carried[name]))
        parameters = dict(module.named_parameters())
        pieces = _cut(total.values, facts["ledger"]["gradients"])
        gradients = {
            parameters[name]: _scaled(piece, factor, parameters[name]) if is_used else None
            for (name, piece), is_used in zip(pieces.items(), used, strict=True)
        }
        return MeanGradient(np.zeros(0), layout.loss(total.values, total.samples)), gradients

    def flat_gradient(self, total: VerifiedSum, reading: MeanGradient) -> Array:
        return self.coordinates(total.encoded).means(total.values, total.samples)[0]

    def read(self, total: VerifiedSum, parameters: nn.Module) -> MeanGradient:
        """Sets each `.grad`, and advances the buffers."""
        with deterministic(0):
            reading, gradients = self._apply(total, parameters)
        for parameter, gradient in gradients.items():
            parameter.grad = gradient
        return reading

    def accumulate(self, total: VerifiedSum, module: nn.Module) -> torch.Tensor:
        """As `loss.backward()`: adds to each `.grad`, through any hooks. Returns the loss."""
        with deterministic(0), torch.inference_mode(False):
            reading, gradients = self._apply(total, module)
            tables = (m for m in module.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
            sparse = {table.weight for table in tables if table.sparse}
            used = {
                p: g.to_sparse(1) if p in sparse else g
                for p, g in gradients.items()
                if g is not None
            }
            torch.autograd.backward(list(used), list(used.values()))
        is_double = any(parameter.dtype == torch.float64 for parameter in gradients)
        return torch.tensor(reading.loss, dtype=torch.float64 if is_double else torch.float32)

    def optimizer(self, parameters: nn.Module, name: str, lr: float) -> Optimizer:
        definition, is_portable = self._definition, "portable" in self.spec
        if self.local:
            return OuterOptimizer(parameters, definition, self.local, is_portable, self._adopt)
        return TorchOptimizer(parameters, definition, name, lr, is_portable)

    def _adopt(self, schedule: list[Rates]) -> None:
        self._schedule = schedule

    def predict(self, parameters: nn.Module, features: Array) -> Array | None:
        return evaluation.predict(self._load(self.encode(parameters)), features, self.spec["seed"])

    def scores(self, parameters: nn.Module, batches: Iterable[Units]) -> Scores:
        return evaluation.scores(self._load(self.encode(parameters)), batches, self.spec["seed"])

    def export(self, parameters: nn.Module) -> Arrays:
        return from_state_dict(parameters.state_dict())

    def snapshot(self, parameters: nn.Module) -> Arrays:
        """With the terms, and the carried state that a state_dict leaves out."""
        arrays, (facts, changes) = self.export(parameters), unpack_state(self.encode(parameters))
        rest = {name: value for name, value in changes.items() if name not in arrays}
        return arrays | {RESUMPTION: pack_state(facts, rest)}

    def restore(self, parameters: nn.Module, arrays: Mapping[str, Array]) -> None:
        saved = to_state_dict({name: a for name, a in arrays.items() if name != RESUMPTION})
        parameters.load_state_dict(saved, strict=False)
        if (packed := self._resume(arrays)) is not None:
            facts, rest = unpack_state(packed)
            self._rules = PassRules.from_header(facts["terms"])
            self._adopt(facts.get("schedule", []))
            for name, value in rest.items():
                put(parameters, name, value)


def _zeros(count: int) -> Array:
    return np.zeros(count, dtype=np.float32)


def _scaled(integers: Array, factor: float, like: torch.Tensor) -> torch.Tensor:
    """The product is taken in float64, though never stored so for a float32 parameter."""
    out = np.empty(integers.shape, np.float32 if like.dtype == torch.float32 else np.float64)
    np.multiply(integers, factor, out=out, dtype=np.float64, casting="same_kind")
    return torch.from_numpy(out).to(like)


def _cut(flat: Array, shapes: Mapping[str, Sequence[int]]) -> Arrays:
    return dict(zip(shapes, cut(flat, shapes.values()), strict=True))
