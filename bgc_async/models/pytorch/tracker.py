"""Keeping workers in step with a module that the main node holds, whatever changes in it.

The constants are the module's whole state, sent once. Each step carries what differs from them:
the trained weights, and any buffer, mode, frozen weight or plain attribute that has changed.
"""

from collections.abc import Collection

import torch
from torch import nn

from ...errors import InputError
from ..results import diverged, is_finite
from .backend import ModuleBackend
from .replica import CODE, PARAMETERS, Differences, differences, inventory_and_code, merged, shown
from .trees import to_array, trainable_in
from .values import Value

WORTH_SENDING_ONCE, MOST_IN_A_STEP = 1 << 20, 1 << 30
_CALLS_BETWEEN_FOLDS = 64


class StateTracker:
    def __init__(self, backend: ModuleBackend) -> None:
        self._backend, self._calls_to_wait = backend, 0
        self.start_over(backend.definition.module)

    def start_over(self, module: nn.Module) -> None:
        """The copies have just been made from this module."""
        self._module, self._unsent = module, Differences()
        self.code = inventory_and_code(module)[1]
        """The functions and hooks in the module, by where they are."""
        self.forget_changes()

    def forget_changes(self) -> None:
        self.new_code: set[str] = set()
        """Where it has got other functions, hooks, children or objects, which the copies lack."""
        self.new_objects: set[str] = set()
        """Where an object has changed that the copies could not be given."""
        self.is_another = False
        """Whether it is not the same object as before."""

    def changes(self, module: nn.Module) -> Differences:
        """What workers must be told to have `module`. It shares the module's memory."""
        if not isinstance(module, nn.Module):
            raise InputError("a PyTorch model's parameters are the module. Pass the module itself.")
        values, code = inventory_and_code(module)
        found = differences(values, self._backend.base)
        unsent = {
            name: found.pop(name) for name, v in list(found.items()) if not self._can_send(name, v)
        }
        self._note(module, code, unsent)
        trainable = trainable_in(module)
        if not trainable or any(map(torch.is_complex, trainable)):
            raise InputError("the module needs trainable parameters, and none may be complex.")
        if not all(is_finite(to_array(parameter).ravel()) for parameter in trainable):
            raise diverged("a parameter is NaN or infinite")
        return found

    def _can_send(self, name: str, new: Value | None) -> bool:
        old = self._backend.base.get(name)
        if any(value and value.role in PARAMETERS for value in (old, new)):
            if old and new and old.tree == new.tree:
                return True
            raise InputError(
                "this module has other parameters than the one that the workers run, such as "
                f"{shown([name])}. Leave the `with` block, and start anew."
            )
        had, has = (value.unsendable if value else set() for value in (old, new))
        return not name.endswith(CODE) and (has <= had or bool(had and had <= has))

    def _note(self, module: nn.Module, code: dict[str, list[object]], unsent: Differences) -> None:
        for name in unsent.keys() | self._unsent.keys():
            old, new = self._unsent.get(name), unsent.get(name)
            if (name in unsent) != (name in self._unsent):
                self.new_code.add(name)
            elif old is not new and not (new and new.equals(old)):
                (self.new_code if name.endswith(CODE) else self.new_objects).add(name)
        # Another module has other functions even if it is a faithful copy.
        is_same = module is self._module
        for name in code.keys() | self.code.keys() if is_same else ():
            if list(map(id, code.get(name, ()))) != list(map(id, self.code.get(name, ()))):
                self.new_code.add(name)
        self.is_another |= not is_same
        self._module, self.code = module, code
        self._unsent = {name: value and value.kept() for name, value in unsent.items()}

    def fold(self, changes: Differences, carried: Collection[str]) -> Differences:
        """Move large changes that may well last, such as to frozen weights, into the constants."""
        self._calls_to_wait -= 1
        size = sum(
            v.size for n, v in changes.items() if v and v.role != "trainable" and n not in carried
        )
        if size <= (MOST_IN_A_STEP if self._calls_to_wait > 0 else WORTH_SENDING_ONCE):
            return changes
        self._calls_to_wait = _CALLS_BETWEEN_FOLDS
        self._backend.adopt(merged(self._backend.base, changes))
        return {}
