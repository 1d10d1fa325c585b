"""Any torch.optim optimiser and scheduler at the main node, checkpointed without pickle."""

import copy
import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import InputError, PluginError, UnportableError
from ...portable.powers import exact_powers
from ...samples import Array
from ...text import describe
from ..definitions import TorchModel
from ..optimizers import MOMENTUM
from ..results import Arrays, MeanGradient
from .determinism import deterministic
from .trees import flatten, rebuild, trainable_in

Rates = list[dict[str, Any]]
"""What a scheduler may change in each group of parameters."""
_SCHEDULED = "lr", "momentum", "betas", "weight_decay"

_NAMED: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "sgd": torch.optim.SGD,
    "momentum": partial(torch.optim.SGD, momentum=MOMENTUM),
    "adam": torch.optim.Adam,
}


class TorchOptimizer:
    def __init__(
        self,
        module: nn.Module,
        definition: TorchModel,
        name: str,
        lr: float,
        is_portable: bool = False,
    ) -> None:
        self._is_portable = is_portable
        self._parameters = trainable_in(module)
        try:
            built = _call(definition.optimizer or partial(_NAMED[name], lr=lr), module)
            self._optimizer: Any = _moved(built, definition.module, module)
            self._scheduler: Any = definition.scheduler and definition.scheduler(self._optimizer)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"building the optimiser or scheduler raised {describe(error)}. Give functions, "
                "as in optimizer=lambda parameters: torch.optim.AdamW(parameters, lr=1e-3)."
            ) from error

    def step(self, mean: MeanGradient) -> None:
        self.descend(mean.loss)

    def descend(self, loss: float) -> None:
        """Along each parameter's `.grad`."""
        losses = [torch.tensor(loss)]

        def closure() -> Tensor:
            if not losses:
                raise ValueError(
                    "a step has one gradient; give LBFGS max_iter=1 and no line search"
                )
            return losses.pop()

        try:
            with deterministic(0, self._is_portable):
                if isinstance(self._optimizer, torch.optim.SparseAdam):
                    self._sparsify()
                with exact_powers(self._optimizer) if self._is_portable else nullcontext():
                    self._optimizer.step(closure)
                if self._scheduler:
                    self._scheduler.step(*[loss] * self.watches_loss)
        except UnportableError:
            raise
        except Exception as error:
            raise PluginError(f"the optimiser or scheduler raised {describe(error)}") from error

    @property
    def watches_loss(self) -> bool:
        return isinstance(self._scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)

    def rates(self) -> Rates:
        return [
            {
                name: [*map(float, value)] if isinstance(value, tuple | list) else float(value)
                for name in _SCHEDULED
                if (value := group.get(name)) is not None
            }
            for group in self._optimizer.param_groups
        ]

    def set_rates(self, rates: Rates) -> None:
        for group, values in zip(self._optimizer.param_groups, rates, strict=True):
            group.update((name, values[name]) for name in _SCHEDULED if name in values)

    def _sparsify(self) -> None:
        for parameter in self._parameters:
            if parameter.grad is not None:
                parameter.grad = parameter.grad.to_sparse(1)

    def _parts(self) -> list[Any]:
        return [part for part in (self._optimizer, self._scheduler) if part]

    def state(self) -> Arrays:
        arrays: Arrays = {}
        states = [part.state_dict() for part in self._parts()]
        tree = json.dumps(flatten(states, arrays, "the optimiser's or scheduler's state"))
        return {"tree": np.array(tree), "has_dtypes": np.array(True), **arrays}

    def restore(self, state: Mapping[str, Array]) -> None:
        states = rebuild(json.loads(str(state["tree"])), state)
        for part, saved in zip(self._parts(), states, strict=True):
            part.load_state_dict(saved)
        if "has_dtypes" in state:
            self._restore_dtypes(states[0])

    def _restore_dtypes(self, saved: Mapping[str, Any]) -> None:
        """Loading casts state to the parameter's dtype, which NAdam's and ASGD's lacks."""
        parameters = [p for group in self._optimizer.param_groups for p in group["params"]]
        for number, values in saved.get("state", {}).items():
            if isinstance(number, int):
                state = self._optimizer.state[parameters[number]]
                for name, value in values.items():
                    is_tensor = isinstance(value, Tensor)
                    state[name] = value.to(state[name].device) if is_tensor else value


def _call(build: Callable[..., torch.optim.Optimizer], module: nn.Module) -> torch.optim.Optimizer:
    """A factory gets the trainable parameters, the module if it takes `module`, or both."""
    parameters = trainable_in(module)
    names = list(inspect.signature(build).parameters)
    if "module" not in names:
        return build(parameters)
    return build(module=module) if names[0] == "module" else build(parameters, module=module)


def _moved(
    optimizer: torch.optim.Optimizer, original: nn.Module, module: nn.Module
) -> torch.optim.Optimizer:
    """Training works on a copy, so an optimiser that was built on the original is moved to it."""
    ours = {id(parameter): parameter for parameter in module.parameters()}
    twins = dict(zip(map(id, original.parameters()), module.parameters(), strict=True))
    held = {id(p) for group in optimizer.param_groups for p in group["params"]}
    if not held & (ours.keys() | twins.keys()):
        raise InputError(
            "the optimiser holds none of the model's parameters, so it would train nothing. Build "
            "it on what it is given, as in optimizer=lambda module: AdamW(module.parameters())."
        )
    if held.isdisjoint(twins):
        return optimizer
    moved = object.__new__(type(optimizer))
    vars(moved).update(copy.deepcopy(vars(optimizer), dict(ours | twins)))
    return moved
