"""Protecting a PyTorch training loop: `cluster.backward(batch)` in place of `loss.backward()`."""

import sys
from collections.abc import Callable, Coroutine, Mapping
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
        from .learning.backends.pytorch.learner import ModuleLearner

        assert isinstance(steps.node.job.learner, ModuleLearner)
        super().__init__(steps)
        self._learner, self._module = steps.node.job.learner, module
        self._row_lists: set[str] = set()

    def _total(self, batch: object) -> Coroutine[None, None, AnySum]:
        """Reads the batch and the autocast state at once, in the caller's thread."""
        from .learning.backends.pytorch.batches import to_micro_batches
        from .learning.backends.pytorch.runner import ambient_autocast

        units = to_micro_batches(batch, self._learner.model.task.unit_size, self._row_lists)
        autocast = ambient_autocast()

        async def total() -> AnySum:
            async with self._steps.turn() as step:
                self._learner.use_autocast(autocast)
                return await self._steps.total(self._module, units.as_step(step))

        return total()


class Protected(_Protected):
    """What `with protect(...)` gives."""

    def __init__(self, steps: UserLoop, module: "nn.Module", loop: SideLoop) -> None:
        super().__init__(steps, module)
        self._loop = loop

    def backward(self, batch: object) -> "Tensor":
        """Add the batch's verified gradient to each `.grad`. Returns its mean loss."""
        self._steps.check_open()
        return self._learner.accumulate(self._loop.run(self._total(batch)), self._module)


class AsyncProtected(_Protected):
    """What `async with protect(...)` gives."""

    async def backward(self, batch: object) -> "Tensor":
        """Add the batch's verified gradient to each `.grad`. Returns its mean loss."""
        return self._learner.accumulate(await self._total(batch), self._module)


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
    compute_loss: "Callable[[Module, Any], Tensor | tuple[Tensor, Tensor | float]]",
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

        with bgc_async.protect(module, compute_loss, workers=6, tolerate=1) as cluster:
            loss = cluster.backward(batch)

    `compute_loss(module, batch)` returns the mean loss of some rows, or (mean, weight). Each batch
    is cut into units of `micro_batch` rows, which `workers` compute. Up to `tolerate` of them may
    be faulty. `seed` decides dropout. `model` names a factory from which Dask workers load the
    module and the loss. The other keywords are those of `train`; None means the default.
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
