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
from ..host.allocator import sendable
from ..samples import Array

Header = dict[str, Any]

_LENGTH, _ALIGNMENT = 8, 16


def pack(values: Header, arrays: Sequence[Array]) -> Array:
    shapes = [(array.dtype.newbyteorder("<").str, array.shape) for array in arrays]
    header = json.dumps([values, shapes], separators=(",", ":")).encode()
    parts = [memoryview(len(header).to_bytes(_LENGTH, "little") + header), *map(raw_bytes, arrays)]
    packed, start = sendable(sum(_aligned(len(part)) for part in parts)), 0
    for part in parts:
        packed[start : start + len(part)] = np.frombuffer(part, np.uint8)
        start += _aligned(len(part))
    return packed


def unpack(packed: Array) -> tuple[Header, list[Array]]:
    """The arrays are views. Raises ValueError or TypeError if the bytes are not from `pack`."""
    end = _LENGTH + int.from_bytes(packed[:_LENGTH].tobytes(), "little")
    values, shapes = json.loads(packed[_LENGTH:end].tobytes())
    arrays = []
    for name, shape in shapes:
        if (dtype := np.dtype(name)).kind not in "biufc":
            raise ValueError("an array does not hold numbers")
        start = _aligned(end)
        end = start + math.prod(shape) * dtype.itemsize
        arrays.append(packed[start:end].view(dtype).reshape(shape))
    return values, arrays


def header_size(packed: Array) -> int:
    """The bytes before the first array."""
    return _aligned(_LENGTH + int.from_bytes(packed[:_LENGTH].tobytes(), "little"))


def _aligned(size: int) -> int:
    return size + -size % _ALIGNMENT
