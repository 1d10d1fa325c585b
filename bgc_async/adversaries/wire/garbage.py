from collections.abc import Callable

import numpy as np

from ...coding.field import Vector
from ...protocol.workers import Query
from ...samples import Array
from ...transport.compression import compress, compress_vector
from ..view import View

_VALUES: dict[str, Callable[[Vector], Array]] = {
    "length": lambda honest: np.append(honest, honest[:1]),
    "shape": lambda honest: honest.reshape(1, -1),
    "dtype": lambda honest: honest.astype(np.float32),
    "range": lambda honest: honest | np.uint64(1 << 63),
}
_FRAMES = {
    "msgpack": b"\xc1" * 64,
    "nesting": b"\x91" * 20_000,
    "declared": b"\x91\xdf\xff\xff\xff\xff",
    "types": b"\x91\x82\xa7version\x90\xa4kind\x80",
    "empty": b"",
}


_CODED: dict[str, Callable[[Vector], Array]] = {
    "coded": lambda honest: compress_vector(honest[:64], 1)[:-1],
    "bomb": lambda honest: compress(np.zeros(64 * len(honest), np.uint8)),
}
_KINDS = *_VALUES, *_FRAMES, *_CODED


class Garbage:
    """Reply with something that is not a vector of field elements.

    `kind` is length, shape, dtype, range, msgpack, nesting, declared (a huge declared length),
    types, empty, coded (compressed values, cut short), bomb (too many of those) or any. `simulate`
    has no bytes, so there all but the first four send a wrong length.

    Example: `--attack 3=garbage,kind=nesting`
    """

    def __init__(self, kind: str = "any") -> None:
        self.kinds = [name for name in _KINDS if kind in (name, "any")]
        if not self.kinds:
            raise ValueError(f"kind must be any, {', '.join(_KINDS)}")

    def respond(self, query: Query, honest: Vector, view: View) -> Array | None:
        kind = str(view.random(view.worker).choice(self.kinds))
        if kind in _FRAMES and view.wire:
            view.wire.send(_FRAMES[kind])
            return None
        if kind in _CODED and view.wire:
            view.wire.send(view.wire.reply(_CODED[kind](honest), factor=1))
            return None
        return _VALUES.get(kind, _VALUES["length"])(honest)
