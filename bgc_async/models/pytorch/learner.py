"""The main node's part of a PyTorch model. Its parameters are a module."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ...digests import vector_digest
from ...errors import InputError
from ...samples import Array
from ..backend import cut
from ..calibration import calibrate
from ..encodings.fixed_point import FixedPoint
from ..learner import RESUMPTION, Learner, Optimizer, Parts, Revision
from ..model import Model, StepInput, VerifiedSum
from ..packing import unpack
from ..results import Arrays, MeanGradient, Scores, UnitResult
from ..seeding import LOCK
from ..units import StepUnits, Units
from . import evaluation
from .backend import ModuleBackend
from .cloning import cloned
from .determinism import deterministic
from .external_state import external_state
from .fitting import label_outputs
from .inspection import Inspector
from .local_steps import OuterOptimizer
from .optimizer import Rates, TorchOptimizer
from .renewal import Renewal
from .replica import Differences, merged, put, shown
from .runner import ModuleState, PassRules
from .side_effects import advanced
from .tracker import StateTracker
from .trees import from_state_dict, scaled, to_state_dict


class ModuleLearner(Learner[nn.Module, ModuleState]):
    """A module that is passed in changes only in `receive` and `restore`."""

    def __init__(self, model: Model[ModuleState]) -> None:
        super().__init__(model)
        self._backend = cast(ModuleBackend, model.backend)
        self._tracker = StateTracker(self._backend)
        self._renewal = Renewal(self, self._tracker)
        self._inspector, self._is_calibrated = Inspector(model, self.warnings.add), False
        self._schedule: Sequence[Rates] = ()

    def _state(self, changes: Differences) -> ModuleState:
        return ModuleState(changes, self._inspector.rules, self._schedule)

    def initial(self) -> nn.Module:
        with LOCK:
            return cloned(self._backend.load(self._state({})).replica.module)

    def state_of(self, parameters: nn.Module) -> ModuleState:
        """It shares the module's memory until it is packed."""
        return self._state(self._tracker.changes(parameters))

    def calibrate(self, parameters: nn.Module, first: StepUnits, units_a_step: int) -> None:
        def attempt() -> None:
            self._inspector.rules = PassRules()
            first_unit = partial(self._inspect, parameters, first)
            self.anchor = calibrate(self.model, first_unit, first, units_a_step)

        original = self._backend.definition.module
        self._renewal.verify(original, parameters, first, True, attempt)
        self._tell_of_batch_norm(parameters, first)
        hooked = [name for name, p in original.named_parameters() if p._backward_hooks]
        if hooked and original is not parameters:
            self.warnings.add(
                f"the hooks on {shown(hooked)} are not run, since training works on a copy. Change "
                "the gradient in the optimiser, or keep your own loop and use protect()."
            )
        self._is_calibrated = True

    def follow(
        self, parameters: nn.Module, units: StepUnits, may_renew: bool
    ) -> StepInput[ModuleState]:
        self.model.encoding.make_room(len(units.numbers))
        tracker, changes = self._tracker, self.state_of(parameters).changes
        self._tell_of_batch_norm(parameters, units)
        is_doubted = bool(tracker.new_code or tracker.new_objects or tracker.is_another)
        if tracker.new_code and not (may_renew and self._renewal.renew(parameters)):
            where = shown(sorted(tracker.new_code))
            self.warnings.add(f"the module has new code in {where}, which workers will not have.")
        if not self._is_calibrated:
            self.calibrate(parameters, units, len(units.numbers))
        elif is_doubted or self._renewal.reference.is_due:
            self._renewal.verify(parameters, parameters, units, may_renew)
        else:
            return self._folded(changes)
        return self._folded(self.state_of(parameters).changes)

    def _folded(self, changes: Differences) -> StepInput[ModuleState]:
        changes = self._tracker.fold(changes, self._inspector.rules.side_effects.carried)
        return self.model.pack(self._state(changes))

    def check(self, parameters: nn.Module, units: StepUnits) -> None:
        if self._renewal.reference.is_due:
            self._renewal.verify(
                self._backend.definition.module, parameters, units, may_renew=False
            )

    def _inspect(self, parameters: nn.Module, first: StepUnits) -> tuple[ModuleState, UnitResult]:
        return self._inspector.inspect(self.step_input(parameters).state, first)

    def _tell_of_batch_norm(self, module: nn.Module, units: StepUnits) -> None:
        is_tied = any(isinstance(part, _BatchNorm) and part.training for part in module.modules())
        if is_tied and len(self.model.task.micro_batches(units).numbers) > 1:
            self.warnings.add(
                "BatchNorm is in training mode, and takes its statistics over each micro-batch, "
                "not over the whole batch. If those are too few rows, raise micro_batch."
            )

    def external_state(self, parameters: nn.Module) -> dict[str, str]:
        return external_state(parameters, self._backend.definition.loss, self._tracker.code)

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

    def _apply(
        self, mean: MeanGradient, state: ModuleState, module: nn.Module
    ) -> dict[Tensor, Tensor | None]:
        """Advance the module's state as a forward pass would. Returns each parameter's gradient."""
        shapes, start = self._backend.shapes(state), merged(self._backend.base, state.changes)
        carried, parameters = state.rules.side_effects.carried, dict(module.named_parameters())
        for name, moved in cut(mean.changes, shapes.changes).items():
            if moved.any():
                put(module, name, advanced(start[name], moved.ravel(), carried[name]))
        pieces = zip(cut(mean.integers, shapes.gradients).items(), mean.used, strict=True)
        return {
            parameters[name]: scaled(piece, mean.factor, parameters[name]) if is_used else None
            for (name, piece), is_used in pieces
        }

    def receive(self, total: VerifiedSum[ModuleState], parameters: nn.Module) -> MeanGradient:
        with deterministic(0):
            gradients = self._apply(mean := total.mean(), total.input.state, parameters)
        for parameter, gradient in gradients.items():
            parameter.grad = gradient
        return mean

    def optimizer(self, parameters: nn.Module, name: str, lr: float) -> Optimizer:
        definition, is_portable = self._backend.definition, "portable" in self.model.spec
        if local := self.model.spec.get("local"):
            publish = partial(setattr, self, "_schedule")
            return OuterOptimizer(parameters, definition, local, is_portable, publish)
        return TorchOptimizer(parameters, definition, name, lr, is_portable)

    def predict(self, parameters: nn.Module, features: Array) -> Array | None:
        return evaluation.predict(self._backend.load(self.step_input(parameters).state), features)

    def scores(self, parameters: nn.Module, batches: Iterable[Units]) -> Scores:
        return evaluation.scores(self._backend.load(self.step_input(parameters).state), batches)

    def export(self, parameters: nn.Module) -> Arrays:
        return from_state_dict(parameters.state_dict())

    def snapshot(self, parameters: nn.Module) -> Arrays:
        """With the rules, and the carried state that a state_dict leaves out."""
        arrays, state = self.export(parameters), self.state_of(parameters)
        rest = self._state({name: v for name, v in state.changes.items() if name not in arrays})
        packed = self.model.encoding.pack(self.model.task.shapes(state), *self._backend.write(rest))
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
