"""A backend whose replica is a module. In an executor, that is a copy of the user's own."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from torch import nn

from ...coding.field import Integers
from ...host.allocator import release_freed_memory
from ...host.mappings import give_back
from ...host.shared_memory import SHARED_FROM, SharedBytes, share
from ...samples import Array
from ..backend import Backend, State
from ..constants import NamedTensors, pack_constants
from ..definitions import TorchModel
from ..encodings.rounding import GradientSum
from ..seeding import with_noise
from ..specs import UserSpec
from . import device
from .hardware import kernels
from .memory import is_dense, rebind
from .replica import Inventory, merged, read_state, write_state
from .values import Value

LARGE_FROM = 1 << 24
"""Numbers in a module. Then trials are sparing. It goes by size, not time, as they shape bits."""


class CopyingBackend(Backend[State]):
    spec: UserSpec
    definition: TorchModel

    def __init__(self, spec: UserSpec) -> None:
        self.spec = spec
        self.kernels = spec.get("device") or kernels("portable" in spec)
        self.devices = device.count()
        self._own: dict[str, list[SharedBytes]] = {}
        self._mapped: dict[str, Array] = {}
        """By the names of their parameters."""

    def _share(self, values: Inventory) -> None:
        """The large tensors among these, so that other processes can map them."""
        large = [(n, one) for n, v in values.items() for one in v.arrays if len(one) >= SHARED_FROM]
        self._own = {}
        for (name, _), shared in zip(large, share(data for _, data in large), strict=True):
            self._own.setdefault(name, []).append(shared)

    def _map(self, module: nn.Module) -> None:
        """Its large parameters go back to their shared values, and take no memory of their own."""
        self._mapped = {}
        for name, parameter in module.named_parameters():
            if name in self._own and type(parameter) is nn.Parameter and parameter.is_cpu:
                memory = self._mapped[name] = self._own[name][0].copy()
                parameter.data = torch.from_numpy(memory).view(parameter.dtype).view_as(parameter)

    def mappings(self) -> dict[str, tuple[Array, Array]]:
        """The memory of each parameter that `_map` has moved, and the bytes that it maps."""
        return {name: (memory, self._own[name][0].view) for name, memory in self._mapped.items()}

    def adopt(self, values: Inventory) -> None:
        """They become the constants."""
        self.open(*pack_constants(*write_state(values)))

    def open(self, constants: Array, at_hand: Sequence[SharedBytes] = ()) -> None:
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
        release_freed_memory()

    def gradient_sum(self, total: Integers, coordinate: int | None) -> GradientSum:
        return (device.DeviceSum if "device" in self.spec else GradientSum)(total, coordinate)

    def use_threads(self, count: int) -> None:
        if "portable" in self.spec:
            from ...portable.threads import use_threads

            use_threads(count)


def make_plain(module: nn.Module) -> nn.Module:
    """On the device and contiguous, since dropout draws its mask in the order of the memory."""
    with device.watching_memory():
        module.to(device.current())
    for parameter in module.parameters():
        # These hooks get the step's mean gradient, at the main node.
        for hooks in parameter._backward_hooks, parameter._post_accumulate_grad_hooks:
            (hooks or {}).clear()
        parameter.grad = None
    for tensor in filter(is_dense, chain(module.parameters(), module.buffers())):
        rebind(tensor, tensor.detach().contiguous())
    return module


def noisy(value: Value) -> Value:
    if value.tree[0] == "tensor" and value.tree[2][0] == "float32":
        return replace(value, arrays=[with_noise(value.arrays[0].view(np.float32)).view(np.uint8)])
    return value.with_numbers(with_noise(value.numbers()))
