"""Large runs of bytes by their digests, with one physical copy of each on a machine.

They lie in files in memory that nobody can write. Whoever needs one maps it copy-on-write, so it
may be changed like any array, and only the pages that are changed take room. Children can too.
"""

import ctypes
import fcntl
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..digests import full_digest
from ..samples import Array

SHARED_FROM = 4096
"""Bytes."""
_CLOSE_ON_EXEC, _SEALABLE, _ADD_SEALS, _NO_CHANGES = 1, 2, 1033, 0b1110

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64
_libc.madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
_libc.munmap.argtypes = ctypes.c_void_p, ctypes.c_size_t


class File:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        weakref.finalize(self, os.close, descriptor).atexit = False


@dataclass(frozen=True, eq=False)
class SharedBytes:
    digest: str
    file: File
    start: int
    size: int

    @cached_property
    def view(self) -> Array:
        """One copy for all who only read, so that they can tell it by its address."""
        return self.copy()

    def copy(self) -> Array:
        # Python's own mmap would hold a descriptor for each.
        access = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE
        address = _libc.mmap(None, self.size, *access, self.file.descriptor, self.start)
        if address == -1:
            raise MemoryError(os.strerror(ctypes.get_errno()))
        memory = (ctypes.c_uint8 * self.size).from_address(address)
        weakref.finalize(memory, _libc.munmap, address, self.size).atexit = False
        return np.ctypeslib.as_array(memory)


def give_back(copy: Array) -> None:
    """Free the pages of a copy that were written. What it holds is then undefined."""
    _libc.madvise(copy.ctypes.data, len(copy), mmap.MADV_DONTNEED)


KNOWN = weakref.WeakValueDictionary[str, SharedBytes]()
"""All that something in this process still holds."""


def name_of(data: Array) -> str:
    return full_digest([data]).hex()


def share(arrays: Iterable[Array]) -> list[SharedBytes]:
    """Each is a contiguous run of bytes, and none is empty."""
    named = [(name_of(data), data) for data in arrays]
    found = {name: known for name, _ in named if (known := KNOWN.get(name))}
    if new := {name: data for name, data in named if name not in found}:
        KNOWN.update(written := _written(new))
        found |= written
    return [found[name] for name, _ in named]


def _new_file() -> File:
    """Some builds of Python lack os.memfd_create."""
    with suppress(AttributeError):
        if (descriptor := _libc.memfd_create(b"bgc-tensors", _CLOSE_ON_EXEC | _SEALABLE)) >= 0:
            return File(descriptor)
    with tempfile.TemporaryFile() as unnamed:
        return File(os.dup(unnamed.fileno()))


def _written(arrays: Mapping[str, Array]) -> dict[str, SharedBytes]:
    file = _new_file()
    written = {}
    with open(file.descriptor, "wb", closefd=False) as stream:
        for name, data in arrays.items():
            start = stream.seek(-stream.tell() % mmap.ALLOCATIONGRANULARITY, os.SEEK_CUR)
            written[name] = SharedBytes(name, file, start, stream.write(data.data))
    # Otherwise a model could be led to write to it, by a path under /proc.
    with suppress(OSError):
        fcntl.fcntl(file.descriptor, _ADD_SEALS, _NO_CHANGES)
    return written


def inherited(digest: str, file: File, start: int, size: int) -> SharedBytes:
    """From another process, which has passed on the file."""
    return KNOWN.setdefault(digest, SharedBytes(digest, file, start, size))
