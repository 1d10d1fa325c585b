"""A backend's constants name each large tensor by its digest, and do not hold it.

Most are pretrained weights, which a worker's own factory gives too. So only the rest are sent to
it, and only what no factory gives is stored with a dispute or a proof.

A tensor is large from 4 KiB on. It counts as the factory's if the main node itself gets it from the
named factory. The main node keeps one copy of the tensors beside the user's, and `train` another
that it trains. Executors and local workers map the first, and a page takes room only once it is
written.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ..errors import InputError
from ..host.shared_memory import KNOWN, SHARED_FROM, SharedBytes, share
from ..samples import Array
from ..text import counted
from .packing import Header, pack, unpack

_NAMES = "tensors"
"""In the header: the position among the arrays, the digest and the size of each."""


def pack_constants(header: Header, arrays: Sequence[Array]) -> tuple[Array, list[SharedBytes]]:
    """With the tensors that they name. The arrays are runs of bytes."""
    large = {at: data for at, data in enumerate(arrays) if len(data) >= SHARED_FROM}
    shared = share(large.values())
    names = [[at, one.digest, one.size] for at, one in zip(large, shared, strict=True)]
    small = [data[:0] if at in large else data for at, data in enumerate(arrays)]
    return pack(header | ({_NAMES: names} if names else {}), small), shared


def named_sizes(constants: Array) -> dict[str, int]:
    return {name: size for _, name, size in unpack(constants)[0].get(_NAMES, ())}


class NamedTensors:
    """Those that some constants name, as far as this process has them."""

    def __init__(
        self,
        constants: Array | None = None,
        own: Iterable[SharedBytes] = (),
        at_hand: Iterable[SharedBytes] = (),
    ) -> None:
        self.sizes = {} if constants is None else named_sizes(constants)
        self.own = {one.digest: one for one in own}
        """The tensors that the model's definition gave."""
        self.held = {one.digest: one for one in at_hand}
        self.supply([])

    @property
    def lacking(self) -> list[str]:
        return [name for name in self.sizes if name not in self.held]

    def supply(self, arrays: Iterable[Array]) -> None:
        """Each counts by its digest alone, so any bytes may be given."""
        given = {one.digest: one for one in share(data for data in arrays if len(data))}
        for name in self.lacking:
            if found := given.get(name) or KNOWN.get(name):
                self.held[name] = found

    def deliver(self, data: Array) -> None:
        """Those that are lacking, one behind the other."""
        self.supply(np.split(data, np.cumsum([0, *(self.sizes[name] for name in self.lacking)])))

    def check_complete(self) -> None:
        if lacking := self.lacking:
            raise InputError(
                f"the model's factory does not give {counted(len(lacking), 'tensor')} that the "
                "workers' did. Let it load the same revision of the pretrained weights."
            )

    def unpack(self, constants: Array) -> tuple[Header, list[Array]]:
        """What `pack_constants` was given."""
        self.check_complete()
        header, arrays = unpack(constants)
        for at, name, _ in header.get(_NAMES, ()):
            arrays[at] = self.held[name].view
        return header, arrays
