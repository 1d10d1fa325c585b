"""Copy-on-write mappings of files that nobody writes, and whether they have been written."""

import ctypes
import mmap
import os
import weakref
from contextlib import suppress
from functools import cache
from typing import cast

import numpy as np

from ..samples import Array

_AT_THIS_ADDRESS = 0x10
_IS_OWN = bytes(bool(flags & 0xC0) and not flags & 0x20 for flags in range(256))
"""By the top byte of a page's entry in Linux's pagemap: present or swapped, and not a file's."""

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64
_libc.madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
_libc.munmap.argtypes = ctypes.c_void_p, ctypes.c_size_t


class File:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        weakref.finalize(self, os.close, descriptor).atexit = False


def mapped(file: File, start: int, size: int, room: int = 0) -> Array:
    """Behind `room` bytes of zeros. Python's own mmap would hold a descriptor for each."""
    access, length = mmap.PROT_READ | mmap.PROT_WRITE, room + size
    address = _libc.mmap(None, length, access, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, 0)
    if address == -1:
        raise MemoryError(os.strerror(ctypes.get_errno()))
    memory = (ctypes.c_uint8 * length).from_address(address)
    weakref.finalize(memory, _libc.munmap, address, length).atexit = False
    flags = mmap.MAP_PRIVATE | _AT_THIS_ADDRESS
    if _libc.mmap(address + room, size, access, flags, file.descriptor, start) == -1:
        raise MemoryError(os.strerror(ctypes.get_errno()))
    return np.frombuffer(cast(bytes, memory), np.uint8)


def give_back(copy: Array) -> None:
    """Free the pages of a mapping that were written. What it holds is then undefined."""
    _libc.madvise(copy.ctypes.data, len(copy), mmap.MADV_DONTNEED)


def is_unwritten(address: int, size: int) -> bool:
    """Whether these bytes of a mapping are known to be the file's. It takes no look at them."""
    pages = _pagemap(os.getpid())
    return bool(pages and not _has_own_pages(pages, address, size))


def _has_own_pages(pages: File, address: int, size: int) -> bool:
    first, last = address // mmap.PAGESIZE, (address + size - 1) // mmap.PAGESIZE
    entries = os.pread(pages.descriptor, length := 8 * (last + 1 - first), 8 * first)
    return len(entries) < length or 1 in entries[7::8].translate(_IS_OWN)


@cache
def _pagemap(process: int) -> File | None:
    """None unless it shows a page that has been written. Some sandboxes only imitate Linux.

    A fork is another `process`, and must open its own.
    """
    with suppress(OSError):
        pages = File(os.open("/proc/self/pagemap", os.O_RDONLY))
        if _has_own_pages(pages, (written := np.ones(1)).ctypes.data, written.nbytes):
            return pages
    return None
