"""The bytes of a tensor, wherever it lies.

A module is compared with its known values in every call. A tensor on a device would have to cross
to the host for that. Instead the device computes a checksum of it, which finds the bytes if the
host has them already. The checksum has a secret random key, so nobody can choose two tensors that
share one. Two tensors collide with a chance of at most 2^-31, and far less if any low bit differs.
"""

import ctypes
import secrets
import weakref
from collections import deque
from collections.abc import Hashable
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from ...host.shared_memory import SHARED_FROM
from ...samples import Array

_ROW, _ROWS = 1 << 14, 1 << 10
_compare = ctypes.CDLL(None).memcmp
_compare.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t

_ON_THE_HOST = weakref.WeakValueDictionary[Hashable, Array]()
"""By their checksums, for as long as something else holds them."""
_COPIES: dict[int, Hashable] = {}
"""The checksums of those large ones that are only copies, which nothing will hold for long."""
_SMALL = deque[Array](maxlen=1 << 13)


@cache
def _class_on(device: torch.device) -> type:
    """A backend that is written in Python has a class of its own."""
    return type(torch.empty(0, device=device))


def is_dense(value: object) -> bool:
    return (
        isinstance(value, Tensor)
        and (type(value) in (Tensor, nn.Parameter) or _is_of_its_device(value))
        and value.layout is torch.strided
        and not (value.is_quantized or value.is_meta or value.is_nested)
    )


def _is_of_its_device(tensor: Tensor) -> bool:
    is_plain = type(tensor).__torch_function__ is torch._C._disabled_torch_function_impl
    return is_plain and type(tensor) is _class_on(tensor.device)


def rebind(tensor: Tensor, data: Tensor) -> None:
    """`tensor.data = data`, also for a class that keeps its numbers in attributes."""
    tensor.data = data
    if hasattr(data, "__tensor_flatten__"):
        for name in data.__tensor_flatten__()[0]:
            setattr(tensor, name, getattr(data, name))


def _flat_bytes(tensor: Tensor) -> Tensor:
    tensor = tensor.detach().resolve_conj().contiguous()
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8)


def raw(tensor: Tensor) -> Array:
    """Its bytes, without a copy if it is contiguous and on the CPU."""
    if tensor.dtype == torch.float32 and tensor.is_cpu and tensor.is_contiguous():
        return tensor.numpy(force=True).reshape(-1).view(np.uint8)
    return _flat_bytes(tensor.detach().cpu()).numpy()


def same_bytes(left: Array, right: Array) -> bool:
    """libc compares in one pass with no temporary, and stops at the first difference."""
    first, second = left.ctypes.data, right.ctypes.data
    return len(left) == len(right) and (first == second or not _compare(first, second, len(left)))


def same_bits(left: Tensor, right: Tensor) -> bool:
    if left.is_cpu:
        return same_bytes(raw(left), raw(right))
    return torch.equal(_flat_bytes(left), _flat_bytes(right))


@cache
def _key(device: torch.device) -> Tensor:
    words = np.frombuffer(secrets.token_bytes(8 * (_ROW + _ROWS)), np.int64) | 1
    return torch.from_numpy(words).to(device)


def _checksum(tensor: Tensor) -> Hashable:
    words, key = _flat_bytes(tensor), _key(tensor.device)
    size = len(words)
    if size % 4 == 0 == words.storage_offset() % 4:
        words = words.view(torch.int32)
    whole = len(words) - len(words) % _ROW
    sums = [
        ((rows * key[:_ROW]).sum(1) * key[_ROW:][: len(rows)]).sum()
        for rows in (torch.split(words[:whole].view(-1, _ROW), _ROWS) if whole else ())
    ]
    if rest := len(words) - whole:
        sums.append((words[whole:] * key[:rest]).sum())
    return tensor.device, size, words.dtype, *(one.item() for one in sums)


def mirrored(tensor: Tensor) -> Array:
    """`raw`, for a tensor that may well be as it was. Nobody may write to the result."""
    if tensor.is_cpu or not tensor.numel():
        return raw(tensor)
    if (data := _ON_THE_HOST.get(checksum := _checksum(tensor))) is None:
        data = _ON_THE_HOST[checksum] = raw(tensor)
        if len(data) >= SHARED_FROM:
            _COPIES[id(data)] = checksum
            weakref.finalize(data, _COPIES.pop, id(data)).atexit = False
    if len(data) < SHARED_FROM:
        _SMALL.append(data)
    return data


def note_equal(found: Array, known: Array) -> None:
    """From now on the `known` bytes stand in for what `mirrored` has only copied."""
    if id(found) in _COPIES:
        _ON_THE_HOST[_COPIES[id(found)]] = known


def note_written(tensor: Tensor, data: Array) -> None:
    if not tensor.is_cpu and len(data) >= SHARED_FROM:
        _ON_THE_HOST.setdefault(_checksum(tensor), data)
