"""What an executor must be told to have a module, whatever has changed in it.

The constants are the module's whole state, sent once. Each step carries what differs from them:
the trained weights, and any buffer, mode, frozen weight or plain attribute that has changed.
"""

import torch
from torch import nn

from ...errors import InputError
from ..results import diverged, is_finite
from .replica import CODE, PARAMETERS, Differences, Inventory, differences, inventory, shown
from .trees import to_array, trainable_in
from .values import Value

WORTH_SENDING_ONCE, MOST_IN_A_STEP = 1 << 20, 1 << 30
CALLS_BETWEEN_FOLDS = 64
"""A fold moves large changes that may well last, such as to frozen weights, into the constants."""


def changes_in(module: nn.Module, base: Inventory) -> Differences:
    """Those that can be sent. They share the module's memory."""
    found = differences(inventory(module), base)
    found = {name: new for name, new in found.items() if _can_send(name, base.get(name), new)}
    trainable = trainable_in(module)
    if not trainable or any(map(torch.is_complex, trainable)):
        raise InputError("the module needs trainable parameters, and none may be complex.")
    if not all(is_finite(to_array(parameter).ravel()) for parameter in trainable):
        raise diverged("a parameter is NaN or infinite")
    return found


def _can_send(name: str, old: Value | None, new: Value | None) -> bool:
    if any(value and value.role in PARAMETERS for value in (old, new)):
        if old and new and old.tree == new.tree:
            return True
        raise InputError(
            "this module has other parameters than the one that the workers run, such as "
            f"{shown([name])}. Leave the `with` block, and start again."
        )
    had, has = (value.unsendable if value else set() for value in (old, new))
    return not name.endswith(CODE) and (has <= had or bool(had and had <= has))
