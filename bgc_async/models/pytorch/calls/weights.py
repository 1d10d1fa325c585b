"""The parameters of the private copy, which lie in shared memory wherever they can.

Each maps its value copy-on-write. So it takes no memory of its own, and the operating system can
tell whether a pass has written to it, which is far quicker than a comparison.
"""

from collections.abc import Mapping

from torch import Tensor
from torch.autograd.graph import increment_version

from ....host.bodies import place_of
from ....host.mappings import is_unwritten
from ....samples import Array
from ..memory import raw, same_bytes
from ..values import Value, as_tensor, fits, label_of

ALIGNMENT = 64
"""Of the memory that PyTorch allocates. A kernel may round differently on any other."""
_COMPARED_UP_TO = 1 << 16
"""Bytes, which are quicker to read than to ask about."""


class Weights:
    def __init__(self, as_built: Mapping[str, tuple[Array, Array]]) -> None:
        """It is given the memory of each parameter that is mapped, and the bytes that it maps."""
        self._as_built = as_built
        self._latest: dict[str, tuple[Array, Array]] = {}
        """The same, of those that have been moved to a step's weights."""

    def forget(self) -> None:
        self._latest = {}

    def move(self, name: str, parameter: Tensor, value: Value) -> None:
        """To a mapping of its value, if that is a step's and lies in shared memory."""
        found = place_of(value.arrays[0]) if value.arrays else None
        if not (found and name in self._as_built):
            return
        (body, start), data = found, value.arrays[0]
        if start % ALIGNMENT or len(data) != parameter.nbytes or not fits(parameter, value.tree):
            return
        before = self._latest[name][1] if name in self._latest else raw(parameter)
        if not same_bytes(before, data):
            # Graphs of the earlier weights are dropped then, and hold them no longer.
            increment_version(parameter)
        memory = body.scratch()[start:][: len(data)]
        self._latest[name], parameter.data = (memory, data), as_tensor(label_of(parameter), memory)

    def mapping(self, name: str, value: Value) -> int | None:
        """The address at which a parameter maps just this value, if it is a large one."""
        if len(value.arrays) != 1 or value.size <= _COMPARED_UP_TO:
            return None
        wanted = value.arrays[0].ctypes.data, value.size
        for memory, data in filter(None, [self._latest.get(name), self._as_built.get(name)]):
            if (data.ctypes.data, len(data)) == wanted:
                return int(memory.ctypes.data)
        return None


def is_intact(tensor: Tensor, address: int | None, value: Value) -> bool:
    """Whether it is known to hold the `value` that is mapped at this address."""
    return (
        address is not None
        and tensor.data_ptr() == address
        and tensor.requires_grad == (value.role == "trainable")
        and tensor.is_contiguous()
        and fits(tensor, value.tree)
        and is_unwritten(address, value.size)
    )
