"""Local steps for a module: an island's inner steps, and the main node's outer one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import nn

from ...errors import PluginError
from ...samples import Array
from ..backend import InnerBatch
from ..definitions import TorchModel
from ..results import Arrays, MeanGradient, Piece, UnitResult, weighted_mean
from ..specs import LocalSpec
from ..units import Units
from .optimizer import Rates, TorchOptimizer
from .runner import Runner
from .trees import as_piece
from .weighing import SUMMED, PassResult


class ModuleCopy:
    """The replica with an inner optimiser."""

    def __init__(self, runner: Runner, definition: TorchModel, schedule: Sequence[Rates]) -> None:
        self._runner, self._schedule, local = runner, schedule, runner.spec["local"]
        module, inner = runner.replica.module, replace(definition, scheduler=None)
        self._trainable = [runner.parameters[name] for name in runner.wanted]
        self._starts = [parameter.detach().clone() for parameter in self._trainable]
        self._optimizer = TorchOptimizer(
            module, inner, local["optimizer"], local["lr"], "portable" in runner.spec
        )
        self._used: set[int] = set()
        self._losses: list[tuple[float, float]] = []

    def step(self, batch: InnerBatch) -> None:
        gradient, loss = _mean_gradient(self._runner, list(batch.micro_batches()))
        if loss is None:
            return
        try:
            for at, (parameter, piece) in enumerate(zip(self._trainable, gradient, strict=True)):
                if piece is not None:
                    parameter.grad = torch.as_tensor(piece).to(parameter).view_as(parameter)
                    self._used.add(at)
            if self._schedule:
                self._optimizer.set_rates(self._schedule[batch.number])
            self._optimizer.descend(loss)
        finally:
            self._runner.replica.module.zero_grad()
        self._losses.append((loss, 1.0))

    def result(self, samples: int) -> UnitResult:
        fall = []
        for at, (start, parameter) in enumerate(zip(self._starts, self._trainable, strict=True)):
            fall.append(as_piece(start) - as_piece(parameter) if at in self._used else None)
            parameter.detach().copy_(start)
        done = PassResult(fall, weighted_mean(self._losses) or 0.0, samples)
        return self._runner.finish(done, weight=samples)


def _mean_gradient(
    runner: Runner, batch: Sequence[tuple[Units, int]]
) -> tuple[Sequence[Piece | None], float | None]:
    """With its loss, which is None if nothing in the batch has any weight."""
    sums: dict[int, Piece] = {}
    losses = []
    for unit, seed in batch:
        done = runner.run(runner.batch(unit), seed)
        if not (weight := runner.rules.weight(done, unit_size=1)):
            continue
        if len(batch) == 1:
            return done.gradient, done.loss
        losses.append((done.loss, weight))
        for at, piece in enumerate(done.gradient):
            if piece is not None:
                sums[at] = sums.get(at, 0) + piece * weight
    total = 1 if runner.rules.weighing == SUMMED else sum(weight for _, weight in losses)
    gradient = [sums[at] / total if at in sums else None for at in range(len(done.gradient))]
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

    def step(self, mean: MeanGradient) -> None:
        if self._failure:
            raise self._failure
        self._outer.step(mean)
        self._module.zero_grad()
        self._plan(mean.loss)

    def _plan(self, loss: float | None) -> None:
        """With no gradients, a step of the inner optimiser moves only its scheduler."""
        if not self._is_scheduled:
            return
        schedule = []
        # One that watches the loss has a new one only once a step.
        for number in range(1 if self._inner.watches_loss else self._steps):
            try:
                if loss is not None or number:
                    self._inner.descend(loss or 0.0)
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
