"""Undoing what a pass did to a module, by the identity of the objects that the module reaches.

Nothing here needs to understand a value, so it also puts back hooks, functions and other objects
that could never be described to a worker.
"""

import enum
import logging
import threading
import types
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from operator import is_
from typing import Any

import numpy as np
from torch import Tensor, nn

from .memory import is_dense, rebind, same_bits, same_bytes

_CONTAINERS = dict, list, set, deque
_PLAIN = {type(None), bool, int, float, str, bytes}
_PROCESS_WIDE = type, types.ModuleType, enum.Enum, logging.Logger, threading.Thread
_ATTACHED = "_trainer", "_fabric", "_compiled_call_impl"
"""Lightning's way back to its Trainer, and what a call passes through. No copy has them."""


def reachable(root: object) -> Iterator[Any]:
    """Each object once, through containers, attributes and bound methods, but not closures."""
    seen, waiting = set[int](), [root]
    while waiting:
        item = waiting.pop()
        if type(item) in _PLAIN or id(item) in seen or isinstance(item, _PROCESS_WIDE):
            continue
        seen.add(id(item))
        yield item
        if isinstance(item, dict):
            waiting += (value for key, value in dict.items(item) if not _is_attached(key))
        elif isinstance(item, list | tuple | set | deque):
            waiting += item
        elif isinstance(item, types.MethodType):
            waiting.append(item.__self__)
        elif isinstance(item, partial):
            waiting += item.func, item.args, item.keywords
        elif not isinstance(item, Tensor | types.FunctionType) and hasattr(item, "__dict__"):
            waiting.append(vars(item))


def _is_attached(key: object) -> bool:
    return type(key) is str and key in _ATTACHED


def _items(container: Any) -> list[object]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _refill(container: Any, items: list[object]) -> None:
    container.clear()
    if isinstance(container, dict):
        for key, item in zip(items, items[len(items) // 2 :], strict=False):
            container[key] = item
    else:
        (container.update if isinstance(container, set) else container.extend)(items)


def is_no_parameter(numbers: object) -> bool:
    return not isinstance(numbers, nn.Parameter)


class Snapshot:
    """What each container holds now, and where each tensor's memory is."""

    def __init__(self, root: object, keeps: Callable[[object], bool]) -> None:
        """The numbers in a tensor or an array are saved only if it `keeps` them."""
        found = list(reachable(root))
        self._containers = [(one, _items(one)) for one in found if isinstance(one, _CONTAINERS)]
        self._empty = [one for one, items in self._containers if not items]
        filled = [one for one, items in self._containers if items]
        self._views = [*filled, *(dict.values(one) for one in filled if isinstance(one, dict))]
        self._lengths, self._items = list(map(len, self._views)), list(chain(*self._views))
        tensors = [one for one in found if isinstance(one, Tensor) and is_dense(one)]
        self._tensors = [(one, one.detach(), one.requires_grad) for one in tensors if one.is_leaf]
        arrays = [one for one in found if isinstance(one, np.ndarray) and not one.dtype.hasobject]
        self._numbers = [(one, one.detach().clone()) for one in tensors if keeps(one)]
        self._arrays = [(one, np.array(one, order="C")) for one in arrays if keeps(one)]

    def _changed(self) -> Iterator[tuple[Any, list[object]]]:
        # One look at them all, with no loop in Python, as a module has thousands.
        is_same = not any(map(len, self._empty)) and list(map(len, self._views)) == self._lengths
        if is_same and all(map(is_, chain.from_iterable(self._views), self._items)):
            return
        for container, items in self._containers:
            if items or len(container):
                now = _items(container)
                if len(now) != len(items) or not all(map(is_, now, items)):
                    yield container, items

    def holds_the_same_objects(self) -> bool:
        return next(self._changed(), None) is None

    def restore(self) -> bool:
        """Returns whether anything had changed."""
        has_changed = False
        for container, items in self._changed():
            _refill(container, items)
            has_changed = True
        for tensor, memory, requires_grad in self._tensors:
            if tensor.data_ptr() != memory.data_ptr() or tensor.shape != memory.shape:
                rebind(tensor, memory)
            if tensor.requires_grad != requires_grad:
                tensor.requires_grad = requires_grad
        for tensor, numbers in self._numbers:
            if not same_bits(tensor, numbers):
                tensor.detach().copy_(numbers)
                has_changed = True
        for array, saved in self._arrays:
            if not same_bytes(*(np.ravel(one).view(np.uint8) for one in (array, saved))):
                array[...], has_changed = saved, True
        return has_changed
