"""Protecting a PyTorch training loop, whose calls of the model then go to the workers."""

import asyncio
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from ..data import DataOptions
from ..errors import InputError
from ..host.blocking import SideLoop
from ..host.plugins import is_script
from ..main_node.background import to_the_end
from ..main_node.job.settings import OPTIONS, Extras, OwnBatches
from ..models.definitions import TorchModel, hidden_widths
from ..models.micro_batches import MicroBatches
from ..models.script import hand_over, own_source
from ..options import declared, naming_keywords, takes_options
from ..text import printable
from .handle import LOOP_OPTIONS, ClusterHandle, open_for_a_loop

if TYPE_CHECKING:
    from torch import Tensor, nn

    Loss = Tensor | tuple[Tensor, Any] | Mapping[str, Any]

Module = TypeVar("Module", bound="nn.Module")
Handle = TypeVar("Handle", bound="_Protected")

_DEFAULTS = {"assignment": "balanced", "rebalance": True}
_DECIDED = {*LOOP_OPTIONS, "batch_size", *declared(DataOptions, Extras)}


class _Protected(ClusterHandle):
    def __init__(self, protection: "Protection", stack: ExitStack) -> None:
        """Starts the workers. The `stack` stops them."""
        from ..main_node.call_steps import CallSteps
        from ..models.pytorch.calls.router import Router, refuse_if_protected
        from ..models.pytorch.weights import final_weights

        self._module, self._loss = protection.module, protection.batches.model.loss
        refuse_if_protected(self._module)
        loop = stack.enter_context(closing(SideLoop()))
        opened = open_for_a_loop(protection.batches, protection.options, _DECIDED)
        super().__init__(loop.run(opened.__aenter__()))
        stack.push(lambda *failure: loop.run(opened.__aexit__(*failure)))
        self._session.closing_facts = partial(final_weights, protection.batches.model.module)
        self._calls = CallSteps(self._session, loop, protection.batch_norm)
        dispatcher = self._calls.dispatcher
        self._router = Router(dispatcher, self._module, self._session.job.settings.micro_batch)
        stack.push(lambda kind, *failure: None if kind else dispatcher.summary.tell())
        stack.callback(self._router.remove)
        self._router.install()
        self.metrics: dict[str, float] = {}
        """The scalars that the last call of `compute_loss` returned beside the loss."""

    def state_dict(self) -> dict[str, Any]:
        """Return plain values that let a later block continue with the same bits.

        They include the convictions. A convicted remote worker is recognised by its key, and a
        local or Dask worker by its number.
        """
        return self._calls.state()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from a saved `state_dict`. Load the module and the optimizer yourself."""
        self._calls.load(state)

    def follow_new_parts(self) -> None:
        """Also send the calls of modules that have been added to the tree since the block began.

        This is needed only if your loop calls such a module directly.
        """
        self._router.remove()
        self._router.install()

    @naming_keywords
    def _forward(self, batch: object) -> "Tensor":
        from ..models.pytorch.calling import checked

        self._session.check_open()
        if self._loss is None:
            raise InputError("protect() was given no compute_loss. Call the module as usual.")
        if isinstance(batch, MicroBatches):
            loss, self.metrics = self._router.loss_of_parts(self._loss, batch)
            return loss
        result = self._loss(self._module, batch)
        try:
            done = checked(result)
        except (TypeError, ValueError) as error:
            raise InputError(f"{error}.") from None
        self.metrics = dict(done.metrics)
        return done.loss

    def _backward(self, batch: object) -> "Tensor":
        torch = sys.modules["torch"]
        with torch.inference_mode(False), torch.enable_grad():
            if (loss := self._forward(batch)).requires_grad:
                loss.backward()  # type: ignore[no-untyped-call]
            return loss.detach()


class Protected(_Protected):
    """What `with protect(...)` gives. Under `async with`, await `loss` and `backward`."""

    def loss(self, batch: object) -> "Tensor":
        """`compute_loss(module, batch)`, on the whole batch. Its other scalars go to `metrics`."""
        return self._forward(batch)

    def backward(self, batch: object) -> "Tensor":
        """Run `loss(batch).backward()`, and return the loss."""
        return self._backward(batch)


class AsyncProtected(_Protected):
    """What `async with protect(...)` gives. It is used as `Protected` is, but awaits each batch.

    `compute_loss` then runs in a thread. Calling the module, or `backward` on a tensor, blocks.
    """

    async def loss(self, batch: object) -> "Tensor":
        return await self._in_thread(partial(self._forward, batch))

    async def backward(self, batch: object) -> "Tensor":
        return await self._in_thread(partial(self._backward, batch))

    async def _in_thread(self, work: Callable[[], "Tensor"]) -> "Tensor":
        from ..models.pytorch.device import home_of

        torch = sys.modules["torch"]
        is_recording, home = torch.is_grad_enabled(), home_of(self._module).type
        cast = torch.autocast(home, torch.get_autocast_dtype(home), torch.is_autocast_enabled(home))

        def as_here() -> "Tensor":
            with torch.set_grad_enabled(is_recording), cast:
                return work()

        async with self._one_at_a_time:
            running = asyncio.ensure_future(asyncio.to_thread(as_here))
            try:
                return await asyncio.shield(running)
            finally:
                if not running.done():
                    self._calls.cancel()
                    with suppress(Exception, asyncio.CancelledError):
                        await running
                    self._calls.is_cancelled = False

    @cached_property
    def _one_at_a_time(self) -> asyncio.Lock:
        return asyncio.Lock()


class Protection:
    """Starts the workers on entering, and stops them on leaving."""

    def __init__(
        self,
        module: "nn.Module",
        batches: OwnBatches,
        batch_norm: str,
        options: dict[str, object],
    ) -> None:
        self.module, self.batches = module, batches
        self.batch_norm, self.options = batch_norm, options

    @naming_keywords
    def _start(self, kind: type[Handle]) -> Handle:
        with ExitStack() as stack:
            cluster = kind(self, stack)
            self._running = stack.pop_all()
        return cluster

    def __enter__(self) -> Protected:
        return self._start(Protected)

    def __exit__(self, *failure: Any) -> None:
        self._running.__exit__(*failure)

    async def __aenter__(self) -> AsyncProtected:
        starting = asyncio.ensure_future(asyncio.to_thread(self._start, AsyncProtected))
        try:
            return await asyncio.shield(starting)
        except asyncio.CancelledError as error:
            await starting
            await self.__aexit__(type(error), error, None)
            raise

    async def __aexit__(self, *failure: Any) -> None:
        await to_the_end(asyncio.to_thread(self.__exit__, *failure))


@takes_options(OPTIONS, hidden={*_DECIDED, "compress"})
def protect(
    module: Module,
    compute_loss: "Callable[[Module, Any], Loss] | None" = None,
    *,
    batch_norm: Literal["whole", "micro-batch"] = "whole",
    **options: Any,
) -> Protection:
    """Compute the gradients of your own PyTorch loop on workers that may lie.

    Within the block, calls of the module go to the workers, and the rest of your loop runs as it
    does unprotected. Use it in `with` or `async with`, which give a `Protected`. The keywords that
    are not explained here are those of `train`, but the assignment is "balanced" and `rebalance` is
    on.

    Args:
        module: The module that you train. For several, give an `nn.ModuleDict`.
        compute_loss: The function that `cluster.loss` calls as `compute_loss(module, batch)`. It
            returns the loss, or a dict with "loss" and any metrics. With `MicroBatches`, it may
            return (mean, weight).
        batch_norm: "whole" takes BatchNorm's statistics over the whole batch, as plain PyTorch
            does, so the call cannot be split. "micro-batch" takes them per micro-batch, so it can.
        model: A "FILE.py:FACTORY", if remote workers build the module with that and do not run this
            script. It takes no arguments, and returns the module or a `TorchModel`.
        micro_batch: Rows per micro-batch (default: 64). Make it small enough that each worker gets
            one.
        seed: The seed for dropout on the workers (default: 0).

    Examples:
        >>> import torch
        >>> module = torch.nn.Linear(4, 1)
        >>> with bgc_async.protect(module, workers=3, tolerate=1) as cluster:
        ...     module(torch.ones(256, 4)).square().mean().backward()
        >>> module.weight.grad.shape, cluster.convicted
        (torch.Size([1, 4]), [])
    """
    model = options.get("model")
    torch = sys.modules.get("torch")
    if not (torch and isinstance(module, torch.nn.Module)):
        raise InputError("protect() takes a torch.nn.Module. For several, give an nn.ModuleDict.")
    if not (compute_loss is None or callable(compute_loss)):
        raise InputError("compute_loss must be a function (module, batch) → loss, or be left out.")
    if batch_norm not in ("whole", "micro-batch"):
        raise InputError(
            f'batch_norm must be "whole" or "micro-batch", not {printable(batch_norm)}.'
        )
    is_factory = isinstance(model, str) and hidden_widths(model) is None and not is_script(model)
    if model is not None and not is_factory:
        raise InputError(
            "model= names a factory, as FILE.py:FACTORY. Leave it out if workers run this script."
        )
    # Workers compute eagerly, on the module inside a compiled one.
    definition = TorchModel(getattr(module, "_orig_mod", module), compute_loss)
    hand_over(definition)
    script = own_source(definition) if options.get("listen") and not model else None
    return Protection(
        module,
        OwnBatches(definition, script),
        batch_norm,
        {"model": definition} | _DEFAULTS | options,
    )
