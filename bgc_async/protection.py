"""Protecting a PyTorch training loop: `cluster.loss(batch)` in place of computing the loss."""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import TYPE_CHECKING, Any, Never, TypeVar

from numpy.typing import ArrayLike

from .adversaries import Adversary
from .blocking import SideLoop
from .data import DataOptions
from .errors import InputError
from .job.settings import Extras, OwnBatches
from .learning.definitions import TorchModel, hidden_widths
from .learning.model import AnySum
from .options import PathLike, declared, given_options
from .protocol.answers import inline
from .record.log import Record
from .run.user_loop import LOOP_OPTIONS, ClusterHandle, UserLoop, open_user_loop

if TYPE_CHECKING:
    from distributed import Client
    from torch import Tensor, nn

Module = TypeVar("Module", bound="nn.Module")

_DEFAULTS = {"assignment": "balanced", "rebalance": True}
_DECIDED = {*LOOP_OPTIONS, "batch_size", *declared(DataOptions, Extras)}


class _Protected(ClusterHandle):
    def __init__(self, steps: UserLoop, module: "nn.Module") -> None:
        from .run.batch_loop import BatchLoop

        super().__init__(steps)
        self._calls, self._module = BatchLoop(steps, module), module
        self.metrics: dict[str, float] = {}
        """The last call's verified means of the scalars that came beside the loss.

        Each is averaged by the loss's weights, over the micro-batches that give it. One that is NaN
        does not stop the step.
        """

    def state_dict(self) -> dict[str, Any]:
        """Plain values with which a later block goes on with the same bits and convictions.

        They are the number of calls, which dropout follows, the scales, what the trials have found,
        and who is convicted. A convicted key stays out whatever its number then. Local and Dask
        workers stay out by number.
        """
        return self._calls.state()

    def _loss(self, total: AnySum) -> "Tensor":
        loss, metrics = self._calls.learner.loss(total, self._module)
        self.metrics = dict(metrics)
        return loss

    def _backward(self, total: AnySum) -> "Tensor":
        with sys.modules["torch"].inference_mode(False):
            (loss := self._loss(total)).backward()  # type: ignore[no-untyped-call]
            return loss.detach()


def _is_evaluating() -> bool:
    return not sys.modules["torch"].is_grad_enabled()


class Protected(_Protected):
    """What `with protect(...)` gives. Under `async with`, await `loss` and `backward`."""

    def __init__(self, steps: UserLoop, module: "nn.Module", loop: SideLoop) -> None:
        super().__init__(steps, module)
        self._loop = loop

    def loss(self, batch: object) -> "Tensor":
        """The batch's verified mean loss, whose backward pass gives the verified gradient.

        Under `torch.no_grad()` it is an evaluation, and no gradient is computed. Workers still
        build the graph, to read the loss's divisor. A call that fails, is cancelled or meets a NaN
        (`DivergedError`) leaves the module as it was, and the next call works.
        """
        return self._loss(self._loop.run(self._calls.total(batch, _is_evaluating())))

    def backward(self, batch: object) -> "Tensor":
        """As `loss(batch).backward()`. Returns the loss."""
        return self._backward(self._loop.run(self._calls.total(batch, is_evaluation=False)))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from where `state_dict` was called. The module and optimiser are yours to load."""
        self._steps.check_open()
        self._loop.run(inline(partial(self._calls.load, state)))


class AsyncProtected(_Protected):
    """What `async with protect(...)` gives. It is used as `Protected` is, but awaits each batch."""

    async def loss(self, batch: object) -> "Tensor":
        return self._loss(await self._calls.total(batch, _is_evaluating()))

    async def backward(self, batch: object) -> "Tensor":
        return self._backward(await self._calls.total(batch, is_evaluation=False))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._calls.load(state)


class Protection:
    """Starts the workers on entering, and stops them on leaving."""

    def __init__(self, definition: TorchModel, options: Mapping[str, object]) -> None:
        self._module = definition.module
        self._open = partial(open_user_loop, OwnBatches(definition), options, _DECIDED)

    async def __aenter__(self) -> AsyncProtected:
        self._opened = self._open()
        return AsyncProtected(await self._opened.__aenter__(), self._module)

    async def __aexit__(self, *failure: Any) -> None:
        await self._opened.__aexit__(*failure)

    def __enter__(self) -> Protected:
        with ExitStack() as stack:
            self._loop, self._opened = stack.enter_context(closing(SideLoop())), self._open()
            steps = self._loop.run(self._opened.__aenter__())
            stack.pop_all()
        return Protected(steps, self._module, self._loop)

    def __exit__(self, *failure: Any) -> None:
        with closing(self._loop):
            self._loop.run(self.__aexit__(*failure))


def protect(
    module: Module,
    compute_loss: "Callable[[Module, Any], Tensor | tuple[Tensor, Any] | Mapping[str, Any]]",
    *,
    model: str | None = None,
    micro_batch: int | None = None,
    seed: int | None = None,
    portable: bool | None = None,
    workers: int | None = None,
    tolerate: int | None = None,
    redundancy: int | None = None,
    assignment: PathLike | ArrayLike | None = None,
    attacks: Mapping[int, Adversary | str] | None = None,
    leaf: str | None = None,
    timeout: float | None = None,
    spot_check: float | None = None,
    threads: int | None = None,
    rebalance: bool | None = None,
    single: bool | None = None,
    listen: str | None = None,
    key: PathLike | None = None,
    authorized: PathLike | None = None,
    dask: "str | Client | None" = None,
    out: PathLike | None = None,
    on_event: Callable[[Record], None] | None = None,
    **unknown: Never,
) -> Protection:
    """Compute the gradients of your own PyTorch loop on workers that may lie.

    Use it in `with`, which gives a `Protected`, or in `async with`. The keywords that are not
    explained here are those of `train`, but the assignment is "balanced" and `rebalance` is on.

    Args:
        module: The module that you train. Each call follows it as it is then.
        compute_loss: `compute_loss(module, batch)` gives the mean loss of some rows, or (mean,
            weight), or a dict with "loss", perhaps "weight", and any metrics.
        model: For other machines, the "FILE.py:FACTORY" from which workers build the module. The
            factory takes no arguments, and returns `TorchModel(module, compute_loss)`.
        micro_batch: Rows in a unit (64). Make it small enough to give each worker one.
        seed: Decides dropout (0). `torch.manual_seed` does not.

    Examples:
        >>> import torch
        >>> module = torch.nn.Linear(4, 1)
        >>> def compute_loss(module, batch):
        ...     return module(batch).square().mean()
        >>> with bgc_async.protect(module, compute_loss, workers=3, tolerate=1) as cluster:
        ...     cluster.loss(torch.ones(256, 4)).backward()
        >>> module.weight.grad.shape, cluster.convicted
        (torch.Size([1, 4]), [])
    """
    options, torch = given_options(locals(), "module", "compute_loss"), sys.modules.get("torch")
    if not (torch and isinstance(module, torch.nn.Module) and callable(compute_loss)):
        raise InputError(
            "protect() takes a torch.nn.Module, and a function (module, batch) → loss."
        )
    if model is not None and (not isinstance(model, str) or hidden_widths(model) is not None):
        raise InputError("model= names the factory that workers load, as FILE.py:FACTORY.")
    # Workers compute eagerly, on the module inside a compiled one.
    definition = TorchModel(getattr(module, "_orig_mod", module), compute_loss)
    return Protection(definition, {"model": definition} | _DEFAULTS | options)
