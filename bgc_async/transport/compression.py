"""Lossless coding for the wire, with Zstandard. Nothing is signed or digested in this form.

Small integers of either sign are folded onto small unsigned ones, whose bytes are then laid out
plane by plane: all the lowest first. The higher planes are nearly all zeros, and cost nothing.
"""

import numpy as np
import zstandard

from ..coding import field
from ..coding.field import Integers, Vector
from ..digests import raw_bytes
from ..samples import Array
from .messages import WireError

_NOISE = zstandard.ZstdCompressionParameters(
    strategy=zstandard.STRATEGY_FAST, hash_log=6, min_match=7, window_log=17, write_checksum=1
)
"""Rounded changes hardly repeat, so a search for matches would only make the code longer."""


def compress(data: Array, is_noise: bool = False) -> Array:
    coder = zstandard.ZstdCompressor(compression_params=_NOISE if is_noise else None)
    return np.frombuffer(coder.compress(raw_bytes(data)), np.uint8)


def decompress(coded: Array, most_bytes: int) -> Array:
    """Any array may be given: it raises only WireError, and sets aside at most `most_bytes`."""
    try:
        if coded.dtype != np.uint8 or coded.ndim != 1:
            raise WireError("sent coded values that are not bytes")
        if not 0 <= zstandard.frame_content_size(coded.data) <= most_bytes:
            raise WireError("sent coded values that are longer than was due")
        data = zstandard.ZstdDecompressor().decompress(coded.data, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise WireError("sent coded values that are damaged") from error
    return np.frombuffer(data, np.uint8)


def compress_integers(integers: Integers) -> Array:
    folded = ((integers << 1) ^ (integers >> 63)).astype("<u8")
    width = max(1, (int(folded.max(initial=0)).bit_length() + 7) // 8)
    return compress(folded.view(np.uint8).reshape(-1, 8)[:, :width].T, is_noise=True)


def decompress_integers(coded: Array, count: int) -> Integers:
    planes = decompress(coded, 8 * count)
    width, left_over = divmod(len(planes), max(1, count))
    if left_over or (count and not width):
        raise WireError("sent another number of coded values than was due")
    digits = np.zeros((count, 8), np.uint8)
    for at, plane in enumerate(planes.reshape(width, count)):
        digits[:, at] = plane
    folded = digits.view("<u8").ravel()
    integers: Integers = (folded >> np.uint64(1)).astype(np.int64)
    integers ^= -(folded & np.uint64(1)).astype(np.int64)
    return integers


def compress_vector(vector: Vector, factor: int) -> Array:
    """It is short if the elements are small multiples of `factor`."""
    return compress_integers(field.to_signed(field.scale(vector, field.inverse(factor))))


def decompress_vector(coded: Array, factor: int, count: int) -> Vector:
    integers, limit = decompress_integers(coded, count), field.SIGNED_LIMIT
    is_in_range = integers.min(initial=0) >= -limit and integers.max(initial=0) <= limit
    if not (is_in_range and 0 < factor < field.MODULUS):
        raise WireError("sent coded values that are outside the field")
    return field.scale(field.from_signed(integers), factor)
