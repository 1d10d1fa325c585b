"""One pass of a call over a copy of the module tree."""

import json
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ...seeding import seeded
from ...specs import UserSpec
from .. import device
from ..calling import checked
from ..determinism import deterministic_for
from ..reading import LOSS, held, locate, module_at
from ..replica import hooks_of
from ..values import dtype_named
from ..watching import Key, Watcher
from ..weighing import graph, is_a_sum, weight_of
from .arguments import Arguments
from .early import Take, handing_over
from .structure import Skeleton, UnfitError, dissect, short_digest

CHANGED = "/1/"
"""Opens the path of an output that is a changed attribute."""

Ambient = Sequence[Any]
"""The dtype of autocast, or None, the default dtype, and in a run on a device its switches."""


def ambient(home: str, spec: UserSpec) -> Ambient:
    """Of the calling thread, for a module on the device `home`."""
    cast = torch.get_autocast_dtype(home) if torch.is_autocast_enabled(home) else None
    dtypes = cast, torch.get_default_dtype()
    names = [None if one is None else str(one).removeprefix("torch.") for one in dtypes]
    return [*names, device.switches()] if "device" in spec else names


def without_tf32(settings: Ambient) -> Ambient:
    """Its rounding would hide whether parts give the whole."""
    return [*settings[:2], *(one | device.WITHOUT_TF32 for one in settings[2:])]


def _autocast(home: torch.device, settings: Ambient) -> torch.autocast:
    cast = dtype_named(settings[0]) if settings[0] else None
    return torch.autocast(home.type, cast, enabled=bool(cast), cache_enabled=False)


def global_hooks() -> list[dict[int, Any]]:
    kinds = "forward_pre", "forward", "backward_pre", "backward"
    return [getattr(nn.modules.module, f"_global_{kind}_hooks") for kind in kinds]


@contextmanager
def repeatable(spec: UserSpec, seed: int, settings: Ambient) -> Iterator[None]:
    """All that a pass depends on beside the module and its arguments."""
    with deterministic_for(spec, seed), seeded(seed), ambience(settings):
        yield


@contextmanager
def ambience(settings: Ambient) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(device.switched(settings[2] if settings[2:] else {}))
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(dtype_named(settings[1]))
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        # A call goes out only while there are none, apart from those of PyTorch's profilers.
        for table in global_hooks():
            table.clear()
        yield


@dataclass(frozen=True, eq=False)
class Result:
    skeleton: Skeleton
    """Of what the call returns, and of the changed attributes by name."""
    outputs: list[Tensor]
    changed: list[str]
    graph: str
    """A digest of the kinds of operations behind the outputs. Another branch has another."""


@dataclass(frozen=True, eq=False)
class Forward(Result):
    inputs: Sequence[Tensor]
    watcher: Watcher


@dataclass(frozen=True, eq=False)
class Callee:
    root: nn.Module
    loss: Callable[..., object] | None
    path: str

    def function(self) -> Callable[..., object]:
        if self.path == LOSS:
            return partial(loss_and_facts, self.loss, self.root)
        if not isinstance(module := module_at(self.root, self.path), nn.Module):
            raise LookupError("there is no such module")
        return module

    def plain(self, arguments: Arguments, settings: Ambient) -> Callable[[], object]:
        """The call with nothing watched, on the module's device."""
        args, kwargs = arguments.on(home := device.home_of(self.root)).build()
        return _autocast(home, settings)(partial(self.function(), *args, **kwargs))  # type: ignore[no-any-return]

    def __call__(
        self,
        arguments: Arguments,
        settings: Ambient,
        allowed: Collection[Key] | None = None,
        changed_in_place: Callable[[Watcher], Collection[str]] = lambda watcher: (),
    ) -> Forward:
        """It leaves the module as the pass has changed it."""
        function = self.function()
        (args, kwargs), versions = arguments.build(), [one._version for one in arguments.tensors]
        before, hooks = Arguments.of(args, kwargs), self._hooks()
        with (
            _autocast(device.current(), settings),
            Watcher(self.root, allowed) as watcher,
        ):
            result = function(*args, **kwargs)
        if self.path != LOSS:
            after = Arguments.of(args, kwargs)
            is_same = list(map(id, after.tensors)) == list(map(id, before.tensors))
            is_same = is_same and versions == [one._version for one in arguments.tensors]
            if not is_same or repr(after.tree) != repr(before.tree):
                raise UnfitError("changes its arguments")
        changes = self._changes({*watcher.assigned.values(), *changed_in_place(watcher)})
        if self._hooks() != hooks:
            # A flag that says "the hooks are in place" is undone along with them.
            changes = {name: value for name, value in changes.items() if value is not True}
        skeleton, outputs = dissect((result, changes))
        kinds = short_digest(sorted({node.name() for node in graph(*outputs)}))
        return Forward(skeleton, outputs, list(changes), kinds, arguments.tensors, watcher)

    def _hooks(self) -> int:
        return sum(len(hooks_of(part)) for part in self.root.modules())

    def _changes(self, names: Collection[str]) -> dict[str, object]:
        changes: dict[str, object] = {}
        for name in sorted(names):
            holder, field = locate(self.root, name)
            role, changes[name] = ("absent", None) if holder is None else held(holder, field)
            if role not in ("attribute", "buffer"):
                raise UnfitError(f"changes {name}")
        return changes


def loss_and_facts(loss: Any, module: nn.Module, batch: object) -> tuple[Tensor, Tensor]:
    """For one of the user's `MicroBatches`. The facts are a line of JSON, so both join by rows."""
    done = checked(loss(module, batch))
    weight = weight_of(done.loss) if done.weight is None else done.weight
    is_sum = weight is None and is_a_sum(done.loss)
    line = json.dumps([weight, is_sum, done.metrics]) + "\n"
    return done.loss.reshape(1), torch.tensor(list(line.encode()), dtype=torch.uint8)


@dataclass(frozen=True, eq=False)
class Graph:
    """What a backward pass needs of a forward pass. It holds no output, such as large logits."""

    ends: Sequence[GradientEdge | None]
    devices: Sequence[torch.device]
    inputs: Sequence[Tensor]

    @classmethod
    def of(cls, done: Forward) -> "Graph":
        with torch.inference_mode(False), torch.enable_grad():
            ends = [get_gradient_edge(one) if one.requires_grad else None for one in done.outputs]
        return cls(ends, [one.device for one in done.outputs], done.inputs)


def gradients(
    done: Graph,
    parameters: Sequence[Tensor],
    incoming: Sequence[Tensor | None],
    take: Take | None = None,
) -> tuple[list[Tensor | None], list[Tensor | None]]:
    """Those of the parameters and of the inputs. No `.grad` is left behind.

    With `take`, each parameter's goes there as soon as autograd has it, and comes back empty.
    """
    reached = [
        (end, gradient.to(place))
        for end, place, gradient in zip(done.ends, done.devices, incoming, strict=True)
        if end is not None and gradient is not None
    ]
    leaves, ends = [*parameters, *done.inputs], [end for end, _ in reached]
    try:
        with handing_over(parameters, ends, take) as taken:
            # autograd.grad would pass over what is inside a reentrant checkpoint.
            if reached:
                torch.autograd.backward(ends, [gradient for _, gradient in reached])
        found = [taken.get(id(one)) if one.grad is None else one.grad.to_dense() for one in leaves]
        return found[: len(parameters)], found[len(parameters) :]
    finally:
        for one in leaves:
            one.grad = None


def pattern(output: Tensor) -> Tensor | None:
    """A gradient with which to try a backward pass. It is the same on every CPU."""
    if not output.requires_grad:
        return None
    period = (torch.arange(251) * 97 % 251 - 125.5).to(output)
    scale = 2.0 ** -(6 + min(output.numel().bit_length() // 2, 8))
    return (period * scale).repeat(output.numel() // 251 + 1)[: output.numel()].view(output.shape)
