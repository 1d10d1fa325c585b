"""Noticing the calls of a module tree, and passing those that may go out to the dispatcher.

A call may go out while autograd is recording. It runs as it would unprotected under `no_grad`,
within an activation checkpoint or a backward pass, under a `torch.func` transform, and while a
global module hook is registered. So does that of a lone embedding table, which is only a lookup,
and that of a module with under 2% of the parameters, unless those are a million.
"""

import json
import math
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ....errors import InputError
from ...micro_batches import MicroBatches
from ...results import weighted_mean
from ..batches import count_rows, with_rows_marked
from ..device import home_of
from ..reading import LOSS, module_at
from ..reference import Calm
from .arguments import Arguments
from .dispatch import Dispatcher, StaysHomeError
from .planner import Request
from .running import ambient, global_hooks, loss_and_facts
from .structure import UnfitError

_SMALL_SHARE, _NEVER_SMALL = 0.02, 1 << 20
_ENTRY = "_compiled_call_impl"
"""A module's call goes there if it is set. Copying or saving a module leaves it out."""


class _Entry:
    def __init__(self, router: "Router", path: str, module: nn.Module) -> None:
        self.router, self.path, self.module = router, path, module
        self.previous = vars(module).get(_ENTRY)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not torch.is_grad_enabled():
            return self.plain(*args, **kwargs)
        route = _uncompiled(Router.route) if "torch._dynamo" in sys.modules else Router.route
        return route(self.router, self, args, kwargs)

    @property
    def plain(self) -> Callable[..., Any]:
        return self.previous or self.module._call_impl

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A parametrized module copies all of its attributes."""
        return type(None), ()


@cache
def _uncompiled(function: Callable[..., Any]) -> Any:
    return torch.compiler.disable(function)  # type: ignore[no-untyped-call]


class Router:
    def __init__(self, dispatcher: Dispatcher, given: nn.Module, micro_batch: int) -> None:
        """The module that was `given` may be a compiled wrapper of the dispatcher's root."""
        self._dispatcher, self._root, self._micro_batch = dispatcher, dispatcher.root, micro_batch
        self._given, self._pid, self._lock = given, os.getpid(), threading.RLock()
        self._entries: list[_Entry] = []
        self._within = threading.local()

    def install(self) -> None:
        sizes = {path: _size(part) for path, part in self._root.named_modules()}
        least = min(_SMALL_SHARE * sizes[""], _NEVER_SMALL)
        heavy = {
            path: part
            for path, part in self._root.named_modules()
            if sizes[path] >= max(least, 1) and not isinstance(part, nn.Embedding | nn.EmbeddingBag)
        }
        self._dispatcher.planner.heavy = list(heavy)
        self._entries = [_Entry(self, path, part) for path, part in heavy.items()]
        for entry in self._entries:
            vars(entry.module)[_ENTRY] = entry

    def remove(self) -> None:
        for entry in self._entries:
            if vars(entry.module).get(_ENTRY) is entry:
                del vars(entry.module)[_ENTRY]
                if entry.previous:
                    vars(entry.module)[_ENTRY] = entry.previous

    def _may_go_out(self) -> bool:
        modes = torch.overrides._get_current_function_mode_stack()  # type: ignore[no-untyped-call]
        if os.getpid() != self._pid or any(isinstance(mode, Calm) for mode in modes):
            return False
        saving = torch._C._autograd._top_saved_tensors_default_hooks(True)
        hooks = (hook for table in global_hooks() for hook in table.values())
        return torch.is_grad_enabled() and not (
            torch._C._current_graph_task_id() != -1
            or (saving and getattr(saving[0], "__module__", "") == "torch.utils.checkpoint")
            or torch._C._are_functorch_transforms_active()
            or torch.autograd.forward_ad._current_level >= 0
            or torch._C._get_tracing_state()
            # PyTorch's counters of FLOPs and memory have hooks that only watch.
            or any(not getattr(hook, "__module__", "").startswith("torch.") for hook in hooks)
        )

    def _request(self, path: str, parts: Sequence[Arguments]) -> Request:
        home = home_of(self._root)
        settings, parts = (
            ambient(home.type, self._dispatcher.spec),
            [one.beside(home) for one in parts],
        )
        return Request(path, parts, settings, getattr(self._within, "forms", ""), self._micro_batch)

    def route(self, entry: _Entry, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if not self._may_go_out() or module_at(self._root, entry.path) is not entry.module:
            return entry.plain(*args, **kwargs)
        outer = form = getattr(self._within, "forms", "")
        try:
            arguments = Arguments.exactly(args, kwargs)
            form = outer + arguments.form
            if not any(one.ndim and not len(one) for one in arguments.tensors[:1]):
                with self._lock:
                    return self._dispatcher.send(self._request(entry.path, [arguments]))
        except UnfitError as error:
            self._dispatcher.summary.stayed(entry.path, str(error))
        except StaysHomeError:
            pass
        self._within.forms = form
        try:
            return entry.plain(*args, **kwargs)
        finally:
            self._within.forms = outer

    def loss_of_parts(self, loss: object, batch: MicroBatches) -> tuple[Tensor, dict[str, float]]:
        """The mean of the parts' losses by their weights, or their sum if each is a sum."""
        if not batch:
            raise InputError("the MicroBatches are empty. Give at least one.")
        found = None
        if self._may_go_out():
            with suppress(UnfitError, StaysHomeError), self._lock:
                parts = [Arguments.of([part], {}) for part in batch]
                found = self._dispatcher.send(self._request(LOSS, parts))
        if found is None:
            found = self._parts_at_home(loss, batch)
        losses, facts = found[0], map(json.loads, bytes(found[1].tolist()).splitlines())
        given, are_sums, metrics = zip(*facts, strict=True)
        rows = [max(1, count_rows(with_rows_marked(part))) for part in batch]
        weights = _weights(given, losses.tolist(), rows)
        terms = [(weight, one) for weight, one in zip(weights, losses, strict=True) if weight]
        if all(are_sums) or not terms:
            total = losses.sum()
        else:
            total = torch.stack([weight / sum(weights) * one for weight, one in terms]).sum()
        return total, _mean_metrics(metrics, weights)

    def _parts_at_home(self, loss: object, batch: MicroBatches) -> list[Tensor]:
        """Its calls stay here too, since a divisor is read from the graph, even to evaluate."""
        is_recording, pid, self._pid = torch.is_grad_enabled(), self._pid, 0
        try:
            with torch.inference_mode(False), torch.enable_grad():
                found = [
                    (value if is_recording else value.detach(), facts)
                    for value, facts in (loss_and_facts(loss, self._given, one) for one in batch)
                ]
        finally:
            self._pid = pid
        return [torch.cat(column) for column in zip(*found, strict=True)]


def refuse_if_protected(module: nn.Module) -> None:
    if any(isinstance(vars(part).get(_ENTRY), _Entry) for part in module.modules()):
        raise InputError("this module is protected already. Leave that `with` block first.")


def _size(module: nn.Module) -> int:
    return sum(1 if nn.parameter.is_lazy(one) else one.numel() for one in module.parameters())


def _weights(
    given: Sequence[float | None], losses: Sequence[float], rows: Sequence[int]
) -> list[float]:
    """A masked loss often returns a bare zero where nothing is left to average."""
    known = [(weight, count) for weight, count in zip(given, rows, strict=True) if weight]
    a_row = known[0][0] / known[0][1] if known else 1.0
    return [
        weight if weight is not None else 0.0 if known and not loss else a_row * count
        for weight, loss, count in zip(given, losses, rows, strict=True)
    ]


def _mean_metrics(parts: Sequence[dict[str, float]], weights: Sequence[float]) -> dict[str, float]:
    means = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        terms = [(p[name], w) for p, w in zip(parts, weights, strict=True) if name in p]
        mean = weighted_mean(terms)
        means[name] = math.nan if mean is None else mean
    return means
