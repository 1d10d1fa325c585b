"""Plain values and arrays in one run of bytes, which can be sent, digested and stored.

The bytes are a length, a header of that length, and the arrays, each aligned to 16 bytes. The
header is JSON: [plain values, [[dtype, shape], ...]].
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..digests import raw_bytes
from ..host import bodies
from ..host.allocator import zeros
from ..samples import Array

Header = dict[str, Any]

_LENGTH, _ALIGNMENT = 8, 16
_PADDING = np.zeros(_ALIGNMENT, np.uint8)


def _runs(values: Header, arrays: Sequence[Array]) -> list[Array]:
    """The header and each array, with the padding behind it."""
    shapes = [(array.dtype.newbyteorder("<").str, array.shape) for array in arrays]
    header = json.dumps([values, shapes], separators=(",", ":")).encode()
    parts = [memoryview(len(header).to_bytes(_LENGTH, "little") + header), *map(raw_bytes, arrays)]
    return [
        run
        for part in parts
        for run in (np.frombuffer(part, np.uint8), _PADDING[: -len(part) % _ALIGNMENT])
    ]


def pack(values: Header, arrays: Sequence[Array]) -> Array:
    runs = _runs(values, arrays)
    return np.concatenate(runs, out=zeros(sum(map(len, runs))))


def pack_shared(values: Header, arrays: Sequence[Array]) -> Array:
    """The same bytes. Large arrays become a body, which other processes can map."""
    header, padding, *runs = _runs(values, arrays)
    return joined(np.concatenate([header, padding]), runs)


def joined(head: Array, runs: Sequence[Array]) -> Array:
    """As `pack_shared`, from runs of bytes."""
    if sum(map(len, runs)) < bodies.SHARED_FROM:
        return np.concatenate([head, *runs])
    known = as_body(runs[0]) if len(runs) == 1 else None
    return (known or bodies.body_of(runs)).behind(head)


def as_body(data: Array) -> bodies.Body | None:
    """If these bytes are the whole of one."""
    body, start = bodies.origin(data) or (None, 0)
    return body if body and (start, len(data)) == (0, body.size) else None


def split(packed: Array) -> tuple[Array, Array]:
    """The bytes before the first array, and the rest."""
    start = _aligned(_header_end(packed))
    body = as_body(packed[start:])
    return packed[:start], body.view() if body else packed[start:]


def unpack(packed: Array) -> tuple[Header, list[Array]]:
    """The arrays are views. Raises ValueError or TypeError if the bytes are not from `pack`."""
    values, shapes = json.loads(packed[_LENGTH : _header_end(packed)].tobytes())
    arrays, rest, end = [], split(packed)[1], 0
    for name, shape in shapes:
        if (dtype := np.dtype(name)).kind not in "biufc":
            raise ValueError("an array does not hold numbers")
        start = _aligned(end)
        end = start + math.prod(shape) * dtype.itemsize
        arrays.append(rest[start:end].view(dtype).reshape(shape))
    return values, arrays


def _header_end(packed: Array) -> int:
    return _LENGTH + int.from_bytes(packed[:_LENGTH].tobytes(), "little")


def _aligned(size: int) -> int:
    return size + -size % _ALIGNMENT
