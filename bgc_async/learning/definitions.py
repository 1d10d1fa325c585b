"""How a user names or passes a model."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from ..errors import InputError
from ..samples import Array
from ..text import printable, suggest

if TYPE_CHECKING:
    from torch import nn, optim

LINEAR_MODELS = {"linear": "regression", "logistic": "classification"}


@runtime_checkable
class GradientFunction(Protocol):
    """A model as two methods. Add `predict(parameters, features)` to have it evaluated."""

    def initial(self, seed: int) -> Array:
        """The first parameters, as one flat array."""

    def gradient(
        self, parameters: Array, features: Array, targets: Array, seed: int
    ) -> tuple[float, Array]:
        """The mean loss of a micro-batch and its gradient. Equal arguments must give equal bits."""


@dataclass(frozen=True)
class TorchModel:
    """A PyTorch module with the choices that go with it. A model factory may return one.

    `loss(output, targets)` gives the mean over a micro-batch. `optimizer(parameters)` and
    `scheduler(optimizer)` build those objects at the main node.
    """

    module: "nn.Module"
    loss: Callable[..., object] | None = None
    optimizer: "Callable[..., optim.Optimizer] | None" = None
    scheduler: "Callable[[optim.Optimizer], optim.lr_scheduler.LRScheduler] | None" = None


Definition = TorchModel | GradientFunction | Callable[..., object] | str
"""A model as an object, a function that returns one, or the name of either."""


def hidden_widths(model: object) -> list[int] | None:
    """The hidden layers of a built-in model, or None for the user's own."""
    if not isinstance(model, str):
        return None
    if model in LINEAR_MODELS:
        return []
    name, colon, widths = model.partition(":")
    if name == "mlp" and not widths.isidentifier():
        if not re.fullmatch(r"[1-9]\d{0,6}(, ?[1-9]\d{0,6}){0,199}", widths):
            raise InputError("give the MLP's hidden widths as positive numbers, as in mlp:256,128.")
        return [int(width) for width in widths.split(",")]
    if not colon:
        raise InputError(
            f"there is no model '{printable(model)}'.{suggest(model, LINEAR_MODELS)} Use linear, "
            "logistic, mlp:WIDTHS, FILE.py:FACTORY or MODULE:FACTORY."
        )
    return None
