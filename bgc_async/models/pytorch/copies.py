"""A backend that computes on a private copy of a module, and never on the user's own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import nn

from ...host.shared_memory import SharedBytes, give_back, share
from ...samples import Array
from ..backend import Backend, State
from ..constants import NAMED_FROM, NamedTensors, pack_constants
from ..definitions import TorchModel
from ..packing import Header
from ..seeding import with_noise
from ..specs import UserSpec
from .cloning import cloned
from .hardware import kernels
from .replica import Inventory, merged, read_state, write_state
from .undo import reachable
from .values import Value

LARGE_FROM = 1 << 24
"""Numbers in a module. Then trials are sparing. It goes by size, not time, as they shape bits."""


class CopyingBackend(Backend[State]):
    spec: UserSpec
    definition: TorchModel

    def __init__(self, spec: UserSpec) -> None:
        self.spec, self.kernels = spec, kernels("portable" in spec)

    def _share(self, values: Inventory) -> None:
        """The large tensors among these, so that copies and local workers can map them."""
        large = [(n, one) for n, v in values.items() for one in v.arrays if len(one) >= NAMED_FROM]
        self._own: dict[str, list[SharedBytes]] = {}
        for (name, _), shared in zip(large, share(data for _, data in large), strict=True):
            self._own.setdefault(name, []).append(shared)

    def _clone(self, module: nn.Module, rebinds: bool = True) -> nn.Module:
        names = dict(module.named_parameters()).keys() & self._own.keys()
        self._mapped = {name: self._own[name][0].copy() for name in names}
        return cloned(module, rebinds, self._mapped)

    def _adopt(self, values: Inventory, more: Header) -> None:
        header, arrays = write_state(values)
        self._open(*pack_constants(header | more, arrays))

    def _open(self, constants: Array, at_hand: Sequence[SharedBytes] = ()) -> None:
        own = [one for found in self._own.values() for one in found]
        self.constants, self.tensors = constants, NamedTensors(constants, own, at_hand)
        self._base: Inventory | None = None

    @property
    def base(self) -> Inventory:
        """The constants, from which each step's state is told as differences."""
        if self._base is None:
            self._base = merged({}, read_state(*self.tensors.unpack(self.constants)))
        return self._base

    def rest(self) -> None:
        for memory in self._mapped.values():
            give_back(memory)

    def use_threads(self, count: int) -> None:
        if "portable" in self.spec:
            from ...portable.threads import use_threads

            use_threads(count)


def shared_by(clone: nn.Module, original: nn.Module) -> list[object]:
    theirs = set(map(id, reachable(original)))
    return [one for one in reachable(clone) if id(one) in theirs]


def noisy(value: Value) -> Value:
    if value.tree[0] == "tensor" and value.tree[2][0] == "float32":
        return replace(value, arrays=[with_noise(value.arrays[0].view(np.float32)).view(np.uint8)])
    return value.with_numbers(with_noise(value.numbers()))
