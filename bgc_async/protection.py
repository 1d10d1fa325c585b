"""Protecting a PyTorch training loop: `cluster.backward(batch)` in place of `loss.backward()`."""

import sys
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, closing
from functools import partial
from types import TracebackType
from typing import Any

from .blocking import SideLoop
from .data import DataOptions
from .errors import InputError
from .job.settings import Extras, OwnBatches
from .learning.definitions import TorchModel, hidden_widths
from .learning.model import AnySum
from .options import declared
from .run.user_loop import LOOP_OPTIONS, ClusterHandle, UserLoop, open_user_loop

_DEFAULTS = {"assignment": "balanced", "rebalance": True}
_DECIDED = {*LOOP_OPTIONS, "batch_size", *declared(DataOptions, Extras)}


class _Protected(ClusterHandle):
    def __init__(self, steps: UserLoop, module: Any) -> None:
        from .learning.backends.pytorch.learner import ModuleLearner

        assert isinstance(steps.node.job.learner, ModuleLearner)
        super().__init__(steps)
        self._learner, self._module = steps.node.job.learner, module

    def _total(self, batch: object) -> Coroutine[Any, Any, AnySum]:
        """Reads the batch and the autocast state at once, in the caller's thread."""
        from .learning.backends.pytorch.batches import to_micro_batches
        from .learning.backends.pytorch.runner import ambient_autocast

        streamed, autocast = (
            to_micro_batches(batch, self._learner.model.task.unit_size),
            ambient_autocast(),
        )

        async def total() -> AnySum:
            async with self._steps.turn() as step:
                self._learner.use_autocast(autocast)
                return await self._steps.total(self._module, streamed.as_step(step))

        return total()


class Protected(_Protected):
    """What `with protect(...)` gives."""

    def __init__(self, steps: UserLoop, module: Any, loop: SideLoop) -> None:
        super().__init__(steps, module)
        self._loop = loop

    def backward(self, batch: object) -> Any:
        """Add the batch's verified gradient to each `.grad`. Returns its mean loss, as a tensor."""
        self._steps.check_open()
        return self._learner.accumulate(self._loop.run(self._total(batch)), self._module)


class AsyncProtected(_Protected):
    """What `async with protect(...)` gives."""

    async def backward(self, batch: object) -> Any:
        """Add the batch's verified gradient to each `.grad`. Returns its mean loss, as a tensor."""
        return self._learner.accumulate(await self._total(batch), self._module)


class Protection:
    """Starts the workers on entering, and stops them on leaving."""

    def __init__(self, definition: TorchModel, options: dict[str, Any]) -> None:
        self._module = definition.module
        self._open = partial(open_user_loop, OwnBatches(definition), options, _DECIDED)

    async def __aenter__(self) -> AsyncProtected:
        self._opened = self._open()
        return AsyncProtected(await self._opened.__aenter__(), self._module)

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        await self._opened.__aexit__(kind, error, trace)

    def __enter__(self) -> Protected:
        with ExitStack() as stack:
            self._loop, self._opened = stack.enter_context(closing(SideLoop())), self._open()
            protected = Protected(
                self._loop.run(self._opened.__aenter__()), self._module, self._loop
            )
            stack.pop_all()
        return protected

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        with closing(self._loop):
            self._loop.run(self.__aexit__(kind, error, trace))


def protect(module: Any, compute_loss: Callable[[Any, Any], Any], **options: Any) -> Protection:
    """Compute the gradients of your own PyTorch loop on workers that may lie.

    `compute_loss(module, batch)` returns the mean loss of some rows, or (mean, weight). `options`
    are those of `train` for workers, machines and the run, and `micro_batch` and `seed`. `model`
    names a factory from which Dask workers load the module and the loss.
    """
    torch = sys.modules.get("torch")
    if not (torch and isinstance(module, torch.nn.Module) and callable(compute_loss)):
        raise InputError(
            "protect() takes a torch.nn.Module, and a function (module, batch) → loss."
        )
    if options.get("model") is not None and (
        not isinstance(options["model"], str) or hidden_widths(options["model"]) is not None
    ):
        raise InputError("model= names the factory that workers load, as FILE.py:FACTORY.")
    # Workers compute eagerly, on the module inside a compiled one.
    definition = TorchModel(getattr(module, "_orig_mod", module), compute_loss)
    given = {name: value for name, value in options.items() if value is not None}
    return Protection(definition, {"model": definition} | _DEFAULTS | given)
