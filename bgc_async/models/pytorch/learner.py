"""The main node's part of a PyTorch model. Its parameters are a module."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from ...digests import vector_digest
from ...errors import InputError
from ...host.parcels import Parcel, duplicate
from ...samples import Array
from ..backend import Shapes, cut
from ..calibration import calibrate
from ..definitions import TorchModel
from ..encodings.fixed_point import FixedPoint
from ..executor import StepInput, VerifiedSum
from ..learner import RESUMPTION, Learner, Optimizer, Parts, Revision
from ..model import Model
from ..packing import unpack
from ..results import Arrays, MeanGradient, Scores, UnitResult
from ..units import StepUnits, Units
from . import evaluation
from .backend import ModuleBackend
from .fitting import label_outputs
from .hardware import HostArithmetic, of_this_machine
from .inspection import Inspector
from .local_steps import OuterOptimizer
from .optimizer import Rates, TorchOptimizer
from .replica import Differences, Inventory, merged, put, shown
from .runner import ModuleState, PassRules
from .side_effects import advanced
from .tracker import CALLS_BETWEEN_FOLDS, MOST_IN_A_STEP, WORTH_SENDING_ONCE, changes_in
from .trees import from_state_dict, scaled, to_state_dict

Parameters = nn.Module | Differences
"""A module in this process, or how one in the user's process differs from the constants."""


class Effects(NamedTuple):
    """How a step's sum changes a module."""

    gradients: Shapes
    advanced: Inventory
    """What its forward passes have changed."""

    def apply(self, mean: MeanGradient, module: nn.Module) -> None:
        """As a forward and a backward pass would, but it replaces each `.grad`."""
        for name, value in self.advanced.items():
            put(module, name, value)
        parameters = dict(module.named_parameters())
        pieces = zip(cut(mean.integers, self.gradients).items(), mean.used, strict=True)
        for (name, piece), is_used in pieces:
            parameter = parameters[name]
            parameter.grad = scaled(piece, mean.factor, parameter) if is_used else None


class ModuleLearner(Learner[Any, ModuleState]):
    def __init__(self, model: Model[ModuleState]) -> None:
        super().__init__(model)
        self._backend = cast(ModuleBackend, model.backend)
        self._inspector, self._calls_to_wait = Inspector(model, self.warnings.add), 0
        self._schedule: Sequence[Rates] = ()

    def _state(self, changes: Differences) -> ModuleState:
        return ModuleState(changes, self._inspector.rules, self._schedule)

    def initial(self) -> nn.Module:
        return cast(nn.Module, duplicate(self.as_built().module))

    def as_built(self) -> TorchModel:
        """With the replica itself, in its first state."""
        self._backend.load(self._state({}))
        return self._backend.definition

    def state_of(self, parameters: Parameters) -> ModuleState:
        """It shares the module's memory until it is packed."""
        if isinstance(parameters, nn.Module):
            parameters = changes_in(parameters, self._backend.base)
        return self._state(parameters)

    def calibrate(self, parameters: nn.Module, first: StepUnits, units_a_step: int) -> None:
        self._inspector.rules = PassRules()
        calibrate(self.model, partial(self._inspect, parameters, first), first, units_a_step)
        self._tell_of_batch_norm(first)
        if "device" in (spec := self._backend.spec):
            state, unit = self.step_input(parameters).state, first.take([0])
            with HostArithmetic() as host:  # type: ignore[no-untyped-call]
                self.model.run(state, unit, first.step, is_trial=True)
            if host.found:
                spec["needs_like_cpus"] = True
                spec["hardware"] = of_this_machine(spec)

    def renew(self, definition: Parcel) -> None:
        self._backend.copy(definition.open(), None)

    def follow(self, parameters: Differences, units: StepUnits) -> StepInput[ModuleState]:
        self.model.encoding.make_room(len(units.numbers))
        self._calls_to_wait -= 1
        carried = self._inspector.rules.side_effects.carried
        lasting = sum(
            value.size
            for name, value in parameters.items()
            if value and value.role != "trainable" and name not in carried
        )
        if lasting > (MOST_IN_A_STEP if self._calls_to_wait > 0 else WORTH_SENDING_ONCE):
            self._backend.adopt(merged(self._backend.base, parameters))
            self._calls_to_wait, parameters = CALLS_BETWEEN_FOLDS, {}
        return self.model.pack(self._state(parameters))

    def _inspect(self, parameters: nn.Module, first: StepUnits) -> tuple[ModuleState, UnitResult]:
        return self._inspector.inspect(self.step_input(parameters).state, first)

    def _tell_of_batch_norm(self, units: StepUnits) -> None:
        parts = self.as_built().module.modules()
        is_tied = any(isinstance(part, _BatchNorm) and part.training for part in parts)
        if is_tied and len(self.model.task.micro_batches(units).numbers) > 1:
            self.warnings.add(
                "BatchNorm is in training mode, and takes its statistics over each micro-batch, "
                "not over the whole batch. If those are too few rows, raise micro_batch."
            )

    def label_outputs(self, features: Array, labels: Sequence[int]) -> list[int] | None:
        runner = self._backend.load(self._state({}))
        with runner.replica.borrowed() as module:
            inputs = runner.inputs.features(features)
            return label_outputs(module, self._backend.definition, inputs, labels, runner.spec)

    def revise(self, total: VerifiedSum[ModuleState]) -> Revision | None:
        if reason := self._inspector.revise(total):
            state = self._state(total.input.state.changes)
            return Revision(self.model.pack_step(state, total.input.packed), reason)
        return super().revise(total)

    def effects(self, total: VerifiedSum[ModuleState]) -> Effects:
        state = total.input.state
        shapes, start = self._backend.shapes(state), merged(self._backend.base, state.changes)
        moves = cut(total.mean().changes, shapes.changes) if shapes.changes else {}
        carried = state.rules.side_effects.carried
        return Effects(
            shapes.gradients,
            {
                n: advanced(start[n], one.ravel(), carried[n])
                for n, one in moves.items()
                if one.any()
            },
        )

    def receive(self, total: VerifiedSum[ModuleState], parameters: nn.Module) -> MeanGradient:
        self.effects(total).apply(mean := total.mean(), parameters)
        return mean

    def optimizer(self, parameters: nn.Module, name: str, lr: float) -> Optimizer:
        definition, is_portable = self._backend.definition, "portable" in self.model.spec
        if local := self.model.spec.get("local"):
            publish = partial(setattr, self, "_schedule")
            return OuterOptimizer(parameters, definition, local, is_portable, publish)
        return TorchOptimizer(parameters, definition, name, lr, is_portable)

    def predict(self, parameters: Parameters, features: Array) -> Array | None:
        return evaluation.predict(self._backend.load(self.step_input(parameters).state), features)

    def scores(self, parameters: Parameters, batches: Iterable[Units]) -> Scores:
        return evaluation.scores(self._backend.load(self.step_input(parameters).state), batches)

    def export(self, parameters: nn.Module) -> Arrays:
        return from_state_dict(parameters.state_dict())

    def snapshot(self, parameters: nn.Module) -> Arrays:
        """With the rules, and the carried state that a state_dict leaves out."""
        arrays, state = self.export(parameters), self.state_of(parameters)
        rest = self._state({name: v for name, v in state.changes.items() if name not in arrays})
        packed = self.model.encoding.pack(self.model.shapes(state), *self._backend.write(rest))
        return arrays | {RESUMPTION: packed}

    def restore(self, parameters: nn.Module, arrays: Mapping[str, Array]) -> None:
        saved = to_state_dict({name: a for name, a in arrays.items() if name != RESUMPTION})
        loaded = parameters.load_state_dict(saved, strict=False)
        if loaded.missing_keys:
            raise InputError(
                f"the saved model has no {shown(loaded.missing_keys)}. Give its own module."
            )
        for name in loaded.unexpected_keys:
            parameters.get_buffer(name).copy_(saved[name])
        if RESUMPTION in arrays:
            header, rest = unpack(arrays[RESUMPTION])
            self.model.encoding.resume(header)
            state = self._backend.read(header, rest)
            self._inspector.rules, self._schedule = state.rules, state.schedule
            for name, value in state.changes.items():
                put(parameters, name, value)

    def _origin(self) -> tuple[StepInput[ModuleState], str, str]:
        """Plain attributes may hold a path or the time, so only the tensors must stay the same."""

        def digest(*roles: str) -> str:
            values = (value for value in self._backend.base.values() if value.role in roles)
            digests = [vector_digest(array) for value in values for array in value.arrays]
            return vector_digest(np.array(digests, "S"))

        return self.model.pack(self._state({})), digest("trainable", "buffer"), digest("frozen")


PARTS = Parts(ModuleBackend, FixedPoint, ModuleLearner)
