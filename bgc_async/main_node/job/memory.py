"""Refusing a job whose steps cannot fit in this machine's memory, before any worker starts.

The figures are the least that a step takes, so a job that is refused would have run out of memory.
Activations are counted only for a built-in model, and the user's own optimiser is not counted.
"""

from typing import TYPE_CHECKING

from ...errors import InputError
from ...host.memory import most_memory
from .request import Request

if TYPE_CHECKING:
    from torch import nn

_SUM = 8
"""Bytes for each coordinate."""
_VECTORS_TO_TRAIN = 6
"""In units of a sum: the parameters, their packed form, the sum, the gradient and Adam's state."""


def _sums(request: Request) -> int:
    """How many this machine holds at once: the responses that arrive, and its own workers'."""
    settings, operation = request.settings, request.operation
    if settings.single:
        return 0
    is_local = not operation.listen and operation.dask is None
    return (
        settings.workers // (settings.tolerate + settings.redundancy) + settings.workers * is_local
    )


def check_training(request: Request, dimension: int, activations: int = 0) -> None:
    vectors = _sums(request) + request.settings.islands + _VECTORS_TO_TRAIN
    needed = _SUM * (vectors * dimension + 3 * activations)
    _check(dimension, needed, "Use a smaller --model or --batch-size, or fewer --workers.")


def check_protection(request: Request, module: "nn.Module") -> None:
    """Beside the module itself, there is a copy of all its weights and one of the trained ones."""
    from torch.nn.parameter import is_lazy

    weights = [one for one in module.parameters() if not is_lazy(one)]
    trained = [one for one in weights if one.requires_grad]
    dimension = sum(one.numel() for one in trained)
    copies = sum(one.numel() * one.element_size() for one in (*weights, *trained))
    # With no workers, the sum is held by the executor as well.
    needed = copies + _SUM * dimension * (1 + max(1, _sums(request)))
    _check(dimension, needed, "Freeze more of the module, or run fewer workers on this machine.")


def _check(dimension: int, needed: int, fix: str) -> None:
    if needed > (memory := most_memory()):
        raise InputError(
            f"a step on {dimension:,} parameters needs at least {needed / 1e9:,.1f} GB of memory, "
            f"and this machine has {memory / 1e9:,.1f} GB. {fix}"
        )
