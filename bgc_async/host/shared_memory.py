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
from .mappings import File, is_unwritten, mapped

SHARED_FROM = 4096
"""Bytes."""
_CLOSE_ON_EXEC, _SEALABLE, _ADD_SEALS, _NO_CHANGES = 1, 2, 1033, 0b1110

_libc = ctypes.CDLL(None)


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
        copy = mapped(self.file, self.start, self.size)
        vars(copy.base)["digest"], _COPIES[copy.ctypes.data, self.size] = self.digest, copy
        return copy


KNOWN = weakref.WeakValueDictionary[str, SharedBytes]()
"""All that something in this process still holds."""
_COPIES = weakref.WeakValueDictionary[tuple[int, int], Array]()
"""By address and size."""


def name_of(data: Array) -> str:
    copy = _COPIES.get(place := (data.ctypes.data, data.nbytes))
    if copy is not None and is_unwritten(*place):
        return str(vars(copy.base)["digest"])
    return full_digest([data]).hex()


def share(arrays: Iterable[Array]) -> list[SharedBytes]:
    """Each is a contiguous run of bytes, and none is empty."""
    named = [(name_of(data), data) for data in arrays]
    found = {name: known for name, _ in named if (known := KNOWN.get(name))}
    if new := {name: data for name, data in named if name not in found}:
        KNOWN.update(written := _written(new))
        found |= written
    return [found[name] for name, _ in named]


def _new_file(name: str) -> File:
    """Some builds of Python lack os.memfd_create."""
    with suppress(AttributeError):
        if (descriptor := _libc.memfd_create(name.encode(), _CLOSE_ON_EXEC | _SEALABLE)) >= 0:
            return File(descriptor)
    with tempfile.NamedTemporaryFile(prefix=name) as removed:
        return File(os.dup(removed.fileno()))


def sealed(name: str, runs: Iterable[Array]) -> File:
    """A file with these runs of bytes, end to end."""
    file = _new_file(f"bgc-{name}")
    with open(file.descriptor, "wb", closefd=False) as stream:
        stream.writelines(run.data for run in runs)
    # Otherwise a model could be led to write to it, by a path under /proc.
    with suppress(OSError):
        fcntl.fcntl(file.descriptor, _ADD_SEALS, _NO_CHANGES)
    return file


def _written(arrays: Mapping[str, Array]) -> dict[str, SharedBytes]:
    runs, places, start = [], {}, 0
    for name, data in arrays.items():
        padding = np.zeros(-len(data) % mmap.ALLOCATIONGRANULARITY, np.uint8)
        runs += [data, padding]
        places[name], start = start, start + len(data) + len(padding)
    file = sealed("tensors", runs)
    return {name: SharedBytes(name, file, places[name], len(arrays[name])) for name in arrays}


def inherited(digest: str, file: File, start: int, size: int) -> SharedBytes:
    """From another process, which has passed on the file."""
    return KNOWN.setdefault(digest, SharedBytes(digest, file, start, size))
