"""How a user names or passes a model."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from ..errors import InputError
from ..host.parcels import Parcel
from ..host.plugins import is_script
from ..samples import Array
from ..text import printable, suggest

if TYPE_CHECKING:
    from torch import nn, optim

LINEAR_MODELS = {"linear": "regression", "logistic": "classification"}


@runtime_checkable
class GradientFunction(Protocol):
    """A model as two methods, written with NumPy, JAX or anything else.

    To have it evaluated, add `predict(parameters, features)`, which returns one score per class or
    the predicted values. Its state is not reset between micro-batches, so the result must not
    depend on earlier calls. Its fixed-point scale never becomes finer than it was at the start.

    Examples:
        >>> import numpy as np
        >>> class Mean:
        ...     def initial(self, seed):
        ...         return np.zeros(1)
        ...
        ...     def gradient(self, parameters, features, targets, seed):
        ...         errors = parameters[0] - targets
        ...         return np.mean(errors**2), np.array([2 * errors.mean()])
        >>> bgc_async.train(model=Mean(), steps=2, single=True).steps
        2
    """

    def initial(self, seed: int) -> Array:
        """The first parameters, as one flat array."""

    def gradient(
        self, parameters: Array, features: Array, targets: Array, seed: int
    ) -> tuple[float, Array]:
        """The mean loss of a micro-batch and its gradient. Equal arguments must give equal bits."""


@dataclass(frozen=True)
class TorchModel:
    """A PyTorch module with the choices that go with it. A model factory may return one.

    A factory is called under the run's seed, with `inputs` and `outputs` if it takes those
    keywords.

    `train` leaves submodules in `eval()` mode, unless the whole module is in that mode. An
    optimizer that you built for your module is applied to the copy. Unused parameters keep `grad`
    None. A step has one gradient, so `LBFGS` needs `max_iter=1` and no line search. The scheduler
    advances once per step, and `ReduceLROnPlateau` is given the training loss. Accuracy is read
    from the output, its `logits` or its first item.

    Examples:
        >>> import torch
        >>> model = bgc_async.TorchModel(
        ...     torch.nn.Linear(64, 10),
        ...     loss=torch.nn.CrossEntropyLoss(label_smoothing=0.1),
        ...     optimizer=lambda parameters: torch.optim.AdamW(parameters, lr=0.01),
        ... )
        >>> bgc_async.train(model=model, steps=2, single=True).steps
        2
    """

    module: "nn.Module"
    """What is trained. `train` works on a copy."""
    loss: Callable[..., object] | None = None
    """`loss(output, targets)` or `loss(module, batch)`: the mean over a micro-batch."""
    optimizer: "Callable[..., optim.Optimizer] | None" = None
    """Builds the optimiser from the trainable parameters, or from the `module` if it takes that."""
    scheduler: "Callable[[optim.Optimizer], optim.lr_scheduler.LRScheduler] | None" = None
    """Builds the scheduler from the optimiser."""


Definition = TorchModel | GradientFunction | Callable[..., object] | str | Parcel
"""A model as an object, a function that returns one, or the name or a parcel of either."""


def hidden_widths(model: object) -> list[int] | None:
    """The hidden layers of a built-in model, or None for the user's own."""
    if not isinstance(model, str):
        return None
    if is_script(model):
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
