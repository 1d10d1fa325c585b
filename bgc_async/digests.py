"""Digests of arrays, the same on every platform."""

import hashlib
import json
from collections.abc import Iterable, Mapping

import numpy as np
from blake3 import blake3

from .samples import Array

DIGEST_BYTES = 32


def raw_bytes(array: Array) -> memoryview:
    """The array's little-endian bytes, copied only if they are not laid out so already."""
    laid_out = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("<"))
    return laid_out.reshape(-1).view(np.uint8).data


def full_digest(runs: Iterable[Array]) -> bytes:
    """256 bits of BLAKE3. Every response is digested, which SHA-256 is too slow for."""
    digest = blake3()
    for run in runs:
        digest.update(raw_bytes(run))
    return digest.digest()


def shortened(digest: bytes) -> str:
    """The 128 bits that a log keeps."""
    return digest[:16].hex()


def vector_digest(vector: Array) -> str:
    return shortened(full_digest([vector]))


def array_digest(array: Array) -> str:
    """256 bits, of its dtype and shape too."""
    form = json.dumps([array.dtype.newbyteorder("<").str, array.shape]).encode()
    return full_digest([np.frombuffer(form, np.uint8), array]).hex()


def arrays_sha256(arrays: Mapping[str, Array]) -> str:
    """SHA-256 over the name, dtype, shape and bytes of each array, in order of their names."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        array = arrays[name]
        digest.update(json.dumps([name, array.dtype.newbyteorder("<").str, array.shape]).encode())
        digest.update(raw_bytes(array))
    return digest.hexdigest()
