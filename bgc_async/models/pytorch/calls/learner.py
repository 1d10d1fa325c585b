"""The main node's part of `protect`. The parameters and the optimiser are the user's."""

from dataclasses import replace
from typing import NoReturn, cast

from torch import nn

from ....errors import InputError
from ...encodings.fixed_point import Scales
from ...encodings.slotted import MOST_BYTES, Slotted, SlottedLayout
from ...executor import StepInput, VerifiedSum
from ...learner import Learner, Parts, Revision
from ...model import Model
from ...packing import Header
from ...units import StepUnits
from .backend import BACKWARD, CallBackend, CallStep

_FIRST_SCALES = Scales.fitting([2.0**-6, 1.0, 1.0, 1.0], 1, refines=True)
"""For a gradient of a usual size. One that is far from it has its step computed again, once."""


class CallLearner(Learner[CallStep, CallStep]):
    def __init__(self, model: Model[CallStep]) -> None:
        super().__init__(model)
        self.scales: dict[str, Header] = {}
        """Of each module's gradient."""
        self._latest: StepInput[CallStep] | None = None
        """It keeps its weights in shared memory, where the next step may find them."""

    def state_of(self, parameters: CallStep) -> CallStep:
        return parameters

    def follow(self, parameters: CallStep, units: StepUnits) -> StepInput[CallStep]:
        encoding = self.model.encoding
        encoding.resume(self.scales.get(parameters.call.path) or {"scales": vars(_FIRST_SCALES)})
        encoding.make_room(len(units.numbers))
        return self._packed(parameters)

    def _packed(self, step: CallStep) -> StepInput[CallStep]:
        self._latest = self.model.pack_step(step)
        return self._latest

    def revise(self, total: VerifiedSum[CallStep]) -> Revision | None:
        step, layout = total.input.state, cast(SlottedLayout, total.input.layout)
        if step.room < (needed := layout.needed(total.values)) <= MOST_BYTES / step.slots:
            return Revision(self._packed(replace(step, room=needed)), "room")
        if step.kind == BACKWARD and self.model.encoding.rescale(layout, total.values, step.slots):
            self.scales[step.call.path] = self.model.encoding.saved()
            return Revision(self._packed(step), "scale")
        return None

    def describe(self) -> dict[str, object]:
        """Each step has a layout of its own, so this only says what is trained."""
        parameters = cast(CallBackend, self.model.backend).definition.module.named_parameters()
        trainable = [
            (n, p) for n, p in parameters if p.requires_grad and not nn.parameter.is_lazy(p)
        ]
        blocks = [(name, tuple(one.shape), 1.0) for name, one in trainable]
        size = sum(one.numel() for _, one in trainable)
        return {"spec": self.model.spec, "dimension": size, "blocks": blocks}

    def _refuse(self, *arguments: object) -> NoReturn:
        raise InputError("only the user's loop has this run's parameters.")

    initial = optimizer = predict = export = restore = _refuse  # type: ignore[assignment]


PARTS = Parts(CallBackend, Slotted, CallLearner)
