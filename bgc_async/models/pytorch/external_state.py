"""Noticing that something changed which the loss or the module reads, but the module does not own.

Workers have their own copy of such state, so they would go on with the old value.

So `open_cluster` stops at once if a variable that the loss, the module or its hooks
name has changed and alters the gradient. Other such changes, and those in a container of over
10,000 items, are found only by the next check against the user's module, or by a spot check.
"""

import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

from torch import nn

from ...digests import vector_digest
from .cloning import global_names
from .hardware import kernels
from .values import Capture


def external_state(
    module: nn.Module, loss: object, code: Mapping[str, Sequence[object]]
) -> dict[str, str]:
    """A digest of each variable that the user's own functions here name."""
    capture = Capture(chain(module.modules(), module.parameters(), module.buffers()))
    classes = {base: None for part in module.modules() for base in type(part).__mro__}
    seen: set[object] = set()
    found = dict(_variables("the loss", loss, seen))
    for name, functions in code.items():
        for function in filter(inspect.isfunction, functions):
            found |= _variables(name, function, seen)
    for kind in filter(_is_users, classes):
        for name, member in vars(kind).items():
            if name != "__init__":
                found |= _variables(f"{kind.__name__}.{name}", member, seen)
    digests = {"PyTorch's settings": kernels()}
    for name, member in found.items():
        value = capture("attribute", member)
        text = repr([value.tree, *map(vector_digest, value.arrays)])
        digests[name] = hashlib.sha256(text.encode()).hexdigest()
    return digests


def _is_users(defined: Any) -> bool:
    file = getattr(sys.modules.get(defined.__module__), "__file__", None) or ""
    return defined is not object and "-packages" not in file


def _variables(name: str, member: Any, seen: set[object]) -> Iterator[tuple[str, Any]]:
    if isinstance(member, functools.partial):
        yield name, [member.args, member.keywords]
        yield from _variables(name, member.func, seen)
    elif isinstance(member, types.MethodType):
        yield name, member.__self__
        yield from _variables(name, member.__func__, seen)
    elif not isinstance(member, types.FunctionType):
        yield name, member
    elif member not in seen and _is_users(member):
        seen.add(member)
        yield f"the defaults of {member.__name__}", member.__defaults__
        for inner, cell in zip(member.__code__.co_freevars, member.__closure__ or (), strict=True):
            with suppress(ValueError):
                yield from _variables(inner, cell.cell_contents, seen)
        for inner in filter(member.__globals__.__contains__, global_names(member.__code__)):
            yield from _variables(inner, member.__globals__[inner], seen)
