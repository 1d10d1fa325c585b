"""Any torch.optim optimiser and scheduler at the main node, checkpointed without pickle."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import InputError, PluginError
from ...samples import Array
from ...text import describe
from ..definitions import TorchModel
from ..model import Arrays, Reading
from ..optimizers import MOMENTUM
from .pinning import pinned
from .tensors import to_array

_NAMED: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "sgd": torch.optim.SGD,
    "momentum": partial(torch.optim.SGD, momentum=MOMENTUM),
    "adam": torch.optim.Adam,
}


class TorchOptimizer:
    def __init__(
        self, parameters: list[nn.Parameter], definition: TorchModel, name: str, lr: float
    ) -> None:
        self._parameters = parameters
        build: Any = definition.optimizer or partial(_NAMED[name], lr=lr)
        try:
            self._optimizer = build(parameters)
            self._scheduler = (
                definition.scheduler(self._optimizer) if definition.scheduler else None
            )
        except Exception as error:
            raise InputError(
                f"building the optimiser or scheduler raised {describe(error)}. Give functions, "
                "as in optimizer=lambda parameters: torch.optim.AdamW(parameters, lr=1e-3)."
            ) from error

    def step(self, reading: Reading) -> None:
        losses = [torch.tensor(reading.loss)]

        def closure() -> Tensor:
            if not losses:
                raise ValueError(
                    "a step has one gradient; give LBFGS max_iter=1 and no line search"
                )
            return losses.pop()

        try:
            with pinned(0):
                if isinstance(self._optimizer, torch.optim.SparseAdam):
                    self._sparsify()
                self._optimizer.step(closure)
                if isinstance(self._scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                    self._scheduler.step(reading.loss)
                elif self._scheduler:
                    self._scheduler.step()
        except Exception as error:
            raise PluginError(f"the optimiser or scheduler raised {describe(error)}") from error

    def _sparsify(self) -> None:
        for parameter in self._parameters:
            if parameter.grad is not None:
                parameter.grad = parameter.grad.to_sparse(1)

    def _parts(self) -> list[Any]:
        return [part for part in (self._optimizer, self._scheduler) if part]

    def state(self) -> Arrays:
        arrays: Arrays = {}
        states = [part.state_dict() for part in self._parts()]
        tree = json.dumps(_flatten(states, arrays))
        return {"tree": np.array(tree), **arrays}

    def restore(self, state: Mapping[str, Array]) -> None:
        states = _rebuild(json.loads(str(state["tree"])), state)
        for part, saved in zip(self._parts(), states, strict=True):
            part.load_state_dict(saved)


def _flatten(value: Any, arrays: Arrays) -> Any:
    """JSON for a state_dict, with its tensors moved to `arrays`."""
    if isinstance(value, Tensor):
        arrays[name := str(len(arrays))] = to_array(value)
        return {"tensor": name}
    if isinstance(value, dict):
        items = [[_flatten(key, arrays), _flatten(item, arrays)] for key, item in value.items()]
        return {"counter" if isinstance(value, Counter) else "dict": items}
    if isinstance(value, list | tuple):
        return {
            "list" if isinstance(value, list) else "tuple": [_flatten(v, arrays) for v in value]
        }
    if value is None or isinstance(value, str | int | float | np.generic):
        return value.item() if isinstance(value, np.generic) else value
    raise InputError(
        f"the optimiser's or scheduler's state holds a {type(value).__name__}, which a checkpoint "
        "cannot store. Keep only tensors, numbers, text, lists and dicts in its state_dict()."
    )


def _rebuild(node: Any, arrays: Mapping[str, Array]) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "tensor":
        return torch.tensor(arrays[content])
    if kind in ("list", "tuple"):
        items = [_rebuild(item, arrays) for item in content]
        return items if kind == "list" else tuple(items)
    mapping = {_rebuild(key, arrays): _rebuild(item, arrays) for key, item in content}
    return Counter(mapping) if kind == "counter" else mapping
