"""Local steps for a module: an island's inner steps, and the main node's outer one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import nn

from ....errors import PluginError
from ....samples import Array
from ...definitions import TorchModel
from ...islands import Island
from ...results import Arrays, MeanGradient, weighted_mean
from ...specs import LocalSpec
from ...units import Units
from .optimizer import Rates, TorchOptimizer
from .runner import Runner
from .trees import to_array
from .weighing import SUMMED, PassResult


def descend(runner: Runner, definition: TorchModel, island: Island) -> PassResult:
    """Its `gradient` is the fall of each parameter. Only those are put back afterwards."""
    module, local, losses = runner.replica.module, island.local, []
    trainable = [parameter for parameter in module.parameters() if parameter.requires_grad]
    starts = [parameter.detach().clone() for parameter in trainable]
    inner, is_portable = replace(definition, scheduler=None), "portable" in runner.spec
    optimizer = TorchOptimizer(module, inner, local["optimizer"], local["lr"], is_portable)
    is_used = [False] * len(trainable)
    try:
        for number, batch in enumerate(island.micro_batches()):
            gradient, loss = _mean_gradient(runner, batch)
            if loss is None:
                continue
            for at, (parameter, piece) in enumerate(zip(trainable, gradient, strict=True)):
                if piece is not None:
                    parameter.grad = torch.from_numpy(piece).to(parameter).view_as(parameter)
                    is_used[at] = True
            if runner.schedule:
                optimizer.set_rates(runner.schedule[number])
            optimizer.step(MeanGradient(np.zeros(0), loss))
            module.zero_grad()
            losses.append((loss, 1.0))
        change = [
            (to_array(start) - to_array(parameter)).ravel() if used else None
            for start, parameter, used in zip(starts, trainable, is_used, strict=True)
        ]
    finally:
        for start, parameter in zip(starts, trainable, strict=True):
            parameter.grad = None
            parameter.detach().copy_(start)
    size = int(island.unit.sizes[0])
    return PassResult(change, weighted_mean(losses) or 0.0, size, size, is_weight_given=True)


def _mean_gradient(
    runner: Runner, batch: Sequence[tuple[Units, int]]
) -> tuple[Sequence[Array | None], float | None]:
    """With its loss, which is None if nothing in the batch has any weight."""
    sums: dict[int, Array] = {}
    losses = []
    for unit, seed in batch:
        outcome = runner.run(runner.batch(unit), seed)
        if not (weight := runner.rules.weight(outcome, unit_size=1)):
            continue
        if len(batch) == 1:
            return outcome.gradient, outcome.loss
        losses.append((outcome.loss, weight))
        for at, piece in enumerate(outcome.gradient):
            if piece is not None:
                sums[at] = sums.get(at, 0) + piece * weight
    total = 1 if runner.rules.weighing == SUMMED else sum(weight for _, weight in losses)
    gradient = [sums[at] / total if at in sums else None for at in range(len(outcome.gradient))]
    return gradient, sum(loss * weight for loss, weight in losses) / total if losses else None


class OuterOptimizer:
    """A scheduler runs here, and each step takes the rates of its inner steps to the islands."""

    def __init__(
        self,
        module: nn.Module,
        definition: TorchModel,
        local: LocalSpec,
        is_portable: bool,
        publish: Callable[[list[Rates]], None],
    ) -> None:
        momentum, self._module, self._steps = local["outer_momentum"], module, local["steps"]
        outer = partial(
            torch.optim.SGD, lr=local["outer_lr"], momentum=momentum, nesterov=momentum > 0
        )
        self._outer = TorchOptimizer(
            module, TorchModel(definition.module, optimizer=outer), "sgd", 0, is_portable
        )
        self._inner = TorchOptimizer(module, definition, local["optimizer"], local["lr"])
        self._publish, self._is_scheduled = publish, definition.scheduler is not None
        self._failure: PluginError | None = None
        self._plan(None)

    def step(self, reading: MeanGradient) -> None:
        if self._failure:
            raise self._failure
        self._outer.step(reading)
        self._module.zero_grad()
        self._plan(reading)

    def _plan(self, reading: MeanGradient | None) -> None:
        """With no gradients, a step of the inner optimiser moves only its scheduler."""
        if not self._is_scheduled:
            return
        schedule = []
        # One that watches the loss has a new one only once a step.
        for number in range(1 if self._inner.watches_loss else self._steps):
            try:
                if reading or number:
                    self._inner.step(reading or MeanGradient(np.zeros(0), 0.0))
            except PluginError as error:
                # A scheduler may refuse to pass the last step, which is no fault yet.
                self._failure = error
                break
            schedule.append(self._inner.rates())
        self._publish(schedule + [self._inner.rates()] * (self._steps - len(schedule)))

    def state(self) -> Arrays:
        inner = {f"inner.{name}": array for name, array in self._inner.state().items()}
        return self._outer.state() | inner

    def restore(self, state: Mapping[str, Array]) -> None:
        self._outer.restore(state)
        self._inner.restore({k[6:]: array for k, array in state.items() if k.startswith("inner.")})
