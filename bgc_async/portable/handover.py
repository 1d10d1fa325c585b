"""Noticing when a pass hands PyTorch work to another thread.

A dispatch mode belongs to one thread. Carrying it over would not be enough: threads draw random
numbers in the order in which they happen to run, and autograd adds gradients in an order that rests
on a counter of each thread. So such a pass is refused.

The other thread is only watched, and the pass raises as it ends. An error in that thread might be
lost, or leave the pass waiting for ever.

This covers a `threading.Thread` that the pass starts, a task that it gives to any
`ThreadPoolExecutor` or `multiprocessing.pool.ThreadPool`, and `torch.jit.fork` in TorchScript. In
plain Python that runs in place. Threads that merely run at the same time are not watched.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from multiprocessing.pool import ThreadPool
from typing import Any

import torch
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _get_current_dispatch_mode_stack,
    _pop_mode,
    _push_mode,
)

from ..errors import UnportableError
from .arguments import tensors_in
from .registry import has_fractions, is_exact

_POOL_METHODS = "apply_async map map_async starmap starmap_async imap imap_unordered"


class Watch(TorchDispatchMode):
    """Runs each operator as PyTorch has it, and notes those that could change the pass's bits."""

    def __init__(self, strays: list[str]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.strays = strays

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise the first operator imports the compiler, which takes seconds.
        return False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **kwargs or {})
        if not self.strays and _could_differ(op, [*args, *(kwargs or {}).values()], result):
            self.strays.append(f"{op} in another thread ({threading.current_thread().name})")
        return result


def _could_differ(op: Any, arguments: list[Any], result: object) -> bool:
    if torch.Tag.nondeterministic_seeded in op.tags:
        return True
    if not is_exact(op):
        return has_fractions([arguments, result])
    is_recorded = torch.is_grad_enabled() and op is not torch.ops.aten.detach.default
    return (
        is_recorded
        and has_fractions(result)
        and any(x.requires_grad for x in tensors_in(arguments))
    )


def _watched(function: Callable[..., Any]) -> Callable[..., Any]:
    """As it is, unless the calling thread is in a pass or is working for one."""
    modes = [mode for mode in _get_current_dispatch_mode_stack() if isinstance(mode, Watch)]
    return partial(_call_watched, modes[-1].strays, function) if modes else function


def _call_watched(
    strays: list[str], function: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    # `with` would also save and restore flags that all threads share.
    _push_mode(Watch(strays))
    try:
        return function(*args, **kwargs)
    finally:
        _pop_mode()


def _starting(start: Callable[..., None]) -> Callable[..., None]:
    @wraps(start)
    def wrapper(thread: threading.Thread) -> None:
        # An executor's thread also serves others, so each of its tasks is watched by itself.
        home = getattr(getattr(thread, "_target", None), "__module__", None)
        run = thread.run
        if home != ThreadPoolExecutor.__module__ and (watched := _watched(run)) is not run:
            thread.run = watched  # type: ignore[method-assign]
        start(thread)

    return wrapper


def _submitting(submit: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(submit)
    def wrapper(pool: object, /, *args: Any, **kwargs: Any) -> Any:
        if args:
            args = (_watched(args[0]), *args[1:])
        elif "func" in kwargs:
            kwargs["func"] = _watched(kwargs["func"])
        return submit(pool, *args, **kwargs)

    return wrapper


_HOOKS = [
    (threading.Thread, "start", _starting),
    (ThreadPoolExecutor, "submit", _submitting),
    *((ThreadPool, name, _submitting) for name in _POOL_METHODS.split()),
]


@contextmanager
def refusing_handovers(mode: Watch) -> Iterator[None]:
    """Watch the threads that are started, and the tasks that are submitted, from under `mode`."""
    with ExitStack() as stack:
        for owner, name, wrap in _HOOKS:
            original = getattr(owner, name)
            stack.callback(setattr, owner, name, original)
            setattr(owner, name, wrap(original))
        yield
    if mode.strays:
        raise UnportableError(mode.strays[0], "Do that work in the thread that calls the model")
