"""The user's own module is the reference: a copy must give what it gives.

Workers are compared only with one another, so they would all agree on a copy that is wrong. A copy
has the user's code and variables, but not what the script has changed inside a library. So one
forward pass on a few rows is made both on a copy and, in the user's process, on the module itself.
Noise is held still, so that pass needs none of the global generators, and it is undone afterwards.

The outputs must agree to 1e-4, or 5e-2 in half precision, and must depend on as many parameters
through the same custom autograd functions. A pass that would still draw random numbers, as from
NumPy's generator or within TorchScript, is not compared.
"""

import contextvars
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ...host.allocator import release_freed_memory
from ...host.shared_memory import SHARED_FROM, share
from ...text import describe
from ..results import Arrays
from ..seeding import DRAWS, seeded
from . import device
from .determinism import deterministic
from .memory import is_dense, raw
from .sketches import OUTPUT, difference, sketched
from .undo import Snapshot, reachable
from .values import GENERATORS, as_tensor, label_of
from .weighing import graph

HALVES = torch.bfloat16, torch.float16
LEAKS = "hands out tensors through a hook or a variable"
_WITH_A_RATE = {"scaled_dot_product_attention", "multi_head_attention_forward"}
_WITH_A_RATE |= {"lstm", "gru", "rnn_tanh", "rnn_relu"}
_STILL = {"rand": 0.97, "rand_like": 0.97, "randn": 0.7, "randn_like": 0.7, "bernoulli_": 1.0}
_STILL_BY_DEFAULT = {"uniform_": 0.97, "normal_": 0.7}
_DRAWING = {*_STILL, *_STILL_BY_DEFAULT, "randint", "randperm", "multinomial", "bernoulli"}
_DRAWING |= {"normal", "poisson", "exponential_", "random_"}


class Calm(TorchFunctionMode):
    """Noise for each element becomes a constant. Other draws, as of rows, are private."""

    def __init__(self, seed: int) -> None:
        self._generator, self.has_drawn = torch.Generator().manual_seed(seed), False

    def __torch_function__(
        self, function: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if function is torch.autograd.backward:
            # A checkpoint repeats its forward pass in there, and must be as calm.
            with self:
                engine: Any = torch.autograd.Variable._execution_engine
                return engine.run_backward(
                    tuple(args[0]), tuple(kwargs["grad_tensors"]), False, False, (), True, True
                )
        if "dropout" in name and args:
            return args[0]
        if name in _WITH_A_RATE:
            args = [0.0 if type(one) is float else one for one in args]
            kwargs = {key: 0.0 if key == "dropout_p" else one for key, one in kwargs.items()}
        if name not in _DRAWING or kwargs.get("generator") is not None:
            return function(*args, **kwargs)
        still = _STILL.get(name, None if args[1:] or kwargs else _STILL_BY_DEFAULT.get(name))
        state = self._generator.get_state()
        result = self._draw(function, name, args, kwargs)
        if still is not None and result.ndim > 1:
            self._generator.set_state(state)
            result.detach().fill_(still)
        else:
            self.has_drawn = True
        return result

    def _draw(self, function: Any, name: str, args: Sequence[Any], kwargs: Any) -> Any:
        """On the CPU, so that a module and its copy draw alike wherever they are."""
        tensors = (one for one in tree_leaves((args, kwargs)) if isinstance(one, Tensor))
        place = torch.device(kwargs.get("device") or next((t.device for t in tensors), "cpu"))
        given = kwargs | {"generator": self._generator}
        if place.type == "cpu":
            return function(*args, **given)
        on_host, given = tree_map_only(Tensor, Tensor.cpu, (args, given))
        result = function(*on_host, **given | ({"device": "cpu"} if "device" in given else {}))
        return args[0].copy_(result) if name.endswith("_") else result.to(place)


class _Eager(TorchDispatchMode):  # type: ignore[no-untyped-call]
    """torch.compile passes over code that runs under a mode, in this thread alone."""

    def __torch_dispatch__(
        self, function: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        return function(*args, **kwargs or {})


@dataclass(frozen=True)
class CalmPass:
    sketches: Arrays = field(default_factory=dict)
    reach: Sequence[object] = ()
    """How many trainable tensors the outputs depend on, and through which custom functions."""
    is_coarse: bool = False
    error: str = ""

    def difference(self, own: "CalmPass") -> str:
        """How this one, of a copy, differs from the module's own. It completes "it ..."."""
        if self.error and not own.error:
            return f"fails on a copy of the module ({self.error})"
        if own.error:
            return "" if self.error else f"raises {own.error}, but not on a copy of the module"
        if difference(self.sketches, own.sketches, self.is_coarse or own.is_coarse):
            return "gives another output on a copy of the module"
        return "gives another gradient on a copy of the module" if self.reach != own.reach else ""


def _calm_pass(run: Callable[[], object]) -> CalmPass:
    eager = _Eager() if "torch._dynamo" in sys.modules else nullcontext()  # type: ignore[no-untyped-call]
    try:
        with torch.inference_mode(False), torch.enable_grad(), eager, Calm(0):
            result = run()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return CalmPass(error=describe(error))
    outputs = list(filter(is_dense, reachable(result)))
    nodes = list(graph(*outputs))
    custom: list[Any] = [one for one in nodes if isinstance(one, BackwardCFunction)]
    dtypes = {one.dtype for node in nodes for one in node._input_metadata}
    has_tf32 = any(device.switches()[name] for name in device.WITHOUT_TF32)
    return CalmPass(
        sketched(OUTPUT, enumerate(one.detach().nan_to_num(0, 0, 0) for one in outputs)),
        [sum(hasattr(one, "variable") for one in nodes), *sorted({one.name() for one in custom})],
        not dtypes.isdisjoint(HALVES) or (has_tf32 and not all(one.is_cpu for one in outputs)),
    )


def on_the_copy(module: nn.Module, run: Callable[[], object]) -> CalmPass | None:
    """In an executor. None if the pass draws random numbers that cannot be held still."""
    if any(isinstance(one, GENERATORS) for one in reachable(module)):
        return None
    token = DRAWS.set(draws := list[object]())
    try:
        with deterministic(0), seeded(0):
            done = _calm_pass(run)
    finally:
        DRAWS.reset(token)
    return None if draws else done


def collectors() -> list[object]:
    """What context variables hold that a hook may add to. No other process has them."""
    return [one for one in contextvars.copy_context().values() if type(one) in (dict, list) and one]


def on_the_original(
    module: nn.Module, run: Callable[[], object], may_write_parameters: bool
) -> tuple[CalmPass, bool]:
    """In the user's process. Also says whether the pass left anything in a context variable."""
    around = Snapshot(collectors(), lambda one: False)
    with _borrowed(module, may_write_parameters):
        done = _calm_pass(run)
    release_freed_memory()
    return done, around.restore()


@contextmanager
def _borrowed(module: nn.Module, may_write_parameters: bool) -> Iterator[None]:
    """Tensors that a pass may write to are swapped for equal ones, as a graph may hold them."""
    registered = {id(one): one for one in (*module.parameters(), *module.buffers())}
    before = Snapshot(module, lambda one: id(one) not in registered)
    tables: list[Any] = [part._buffers for part in module.modules()]
    tables += [part._parameters for part in module.modules()] if may_write_parameters else []
    swaps = [(table, name, one) for table in tables for name, one in table.items() if is_dense(one)]
    stand_ins = {id(one): _stand_in(one) for _, _, one in swaps}
    try:
        for table, name, one in swaps:
            table[name] = stand_ins[id(one)]
        yield
    finally:
        for table, name, one in swaps:
            table[name] = one
        before.restore()


def _stand_in(tensor: Tensor) -> Tensor:
    """A large one is in shared memory already, and takes no more unless it is written."""
    if tensor.is_cpu and tensor.nbytes >= SHARED_FROM:
        data = as_tensor(label_of(tensor), share([raw(tensor)])[0].copy())
    else:
        data = tensor.detach().clone()
    return nn.Parameter(data, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else data
