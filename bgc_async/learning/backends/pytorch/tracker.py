"""Keeping workers in step with a module that the main node holds, whatever changes in it.

The constants are the module's whole state, sent once. Each step carries what differs from them:
the trained weights, and any buffer, mode, frozen weight or plain attribute that has changed.
"""

from collections.abc import Callable, Collection

import numpy as np
import torch
from torch import nn

from ....errors import InputError
from ....text import printable
from ...packing import pack
from ...results import diverged
from .backend import ModuleBackend
from .replica import (
    CHILDREN,
    HOOKS,
    PARAMETERS,
    Differences,
    differences,
    inventory,
    merged,
    write_state,
)
from .trees import to_array, trainable_in
from .values import Value

_WORTH_SENDING_ONCE, _MOST_IN_A_STEP = 1 << 20, 1 << 30
_CALLS_BETWEEN_RENEWALS = 64
_FIX = "Workers run the module as it was when they started. Leave the `with` block, and start anew."


def _hooks(module: nn.Module) -> int:
    kinds = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"
    return sum(len(getattr(part, kind)) for part in module.modules() for kind in kinds)


class StateTracker:
    def __init__(self, backend: ModuleBackend, warn: Callable[[str], None]) -> None:
        self._backend, self._warn = backend, warn
        self._hooks, self._calls_to_wait = _hooks(backend.runner.replica.module), 0

    def changes(self, module: nn.Module, caches: Collection[str]) -> Differences:
        """What workers must be told to have `module`. It shares the module's memory."""
        if not isinstance(module, nn.Module):
            raise InputError("a PyTorch model's parameters are the module. Pass the module itself.")
        found = differences(inventory(module), self._backend.base)
        found = {name: v for name, v in found.items() if self._can_follow(name, v, name in caches)}
        trainable = trainable_in(module)
        if not trainable or any(map(torch.is_complex, trainable)):
            raise InputError("the module needs trainable parameters, and none may be complex.")
        if not all(np.isfinite(to_array(parameter)).all() for parameter in trainable):
            raise diverged("a parameter is NaN or infinite")
        return found

    def _can_follow(self, name: str, new: Value | None, is_cache: bool) -> bool:
        old, label = (
            self._backend.base.get(name),
            printable(name.removesuffix(CHILDREN).rstrip("."), 200),
        )
        if any(value and value.role in PARAMETERS for value in (old, new)):
            if old and new and old.tree == new.tree:
                return True
            raise InputError(
                f"this module has other parameters than the one that the workers run, such as "
                f"{label}. {_FIX}"
            )
        if name.endswith(HOOKS):
            return False
        had, has = (value.unsendable if value else set() for value in (old, new))
        if not name.endswith(CHILDREN) and (has <= had or (had and had <= has)):
            return True
        if not is_cache and (had or name.endswith(CHILDREN)):
            raise InputError(
                f"the module's {label or 'list of parts'} has become other code, and code never "
                f"travels. {_FIX}"
            )
        if not is_cache:
            self._warn(f"the module's {label} now holds an object, which workers will not have.")
        return False

    def renew(
        self, module: nn.Module, changes: Differences, carried: Collection[str]
    ) -> Differences:
        """Move large changes that may well last, such as to frozen weights, into the constants."""
        if _hooks(module) != self._hooks:
            self._warn(
                "the module's hooks have changed. Workers keep those that they started with."
            )
        self._calls_to_wait -= 1
        size = sum(
            v.size for n, v in changes.items() if v and v.role != "trainable" and n not in carried
        )
        if size <= (_MOST_IN_A_STEP if self._calls_to_wait > 0 else _WORTH_SENDING_ONCE):
            return changes
        self._calls_to_wait = _CALLS_BETWEEN_RENEWALS
        self._backend.adopt(pack(*write_state(merged(self._backend.base, changes))))
        return {}
