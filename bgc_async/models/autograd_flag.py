"""Letting a fork run autograd on the CPU, after its parent has started autograd's device threads.

Where an accelerator exists, any backward pass starts those threads, even one on the CPU. PyTorch
then sets a flag in each fork, and refuses every backward pass there. A pass on the CPU never uses
the threads, so our forks clear the flag. PyTorch has no call for that, so it is found by its name
in the library's symbol table. Where it cannot be found, the refusal stands.
"""

import ctypes
import mmap
import struct
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

_FLAG = b"\0_ZN5torch8autograd12_GLOBAL__N_1L20in_bad_autograd_forkE\0"
_SYMBOL_TABLE = 2
_SECTION = struct.Struct("<4xI16xQQI20x")
"""Of 64-bit ELF: its type, offset, size and the section of its names."""
_SYMBOL = np.dtype([("name", "<u4"), ("kind", "<u4"), ("address", "<u8"), ("size", "<u8")])

_flag: ctypes.c_bool | None = None


def find_flag() -> ctypes.c_bool | None:
    """Before a fork. None unless the fork will need it."""
    global _flag
    if _flag is None and "torch" in sys.modules:
        with suppress(OSError, ValueError, StopIteration, struct.error):
            _flag = _look_up() if _has_device_threads() else None
    return _flag


def _has_device_threads() -> bool:
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):
            if name.read_bytes().startswith(b"pt_autograd"):
                return True
    return False


def _look_up() -> ctypes.c_bool:
    lines = Path("/proc/self/maps").read_text().splitlines()
    span, *_, path = next(x for x in lines if x.endswith("/libtorch_cpu.so")).split(maxsplit=5)
    with Path(path).open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as library:
        start, count = struct.unpack_from("<Q12xH", library, 0x28)
        sections = list(_SECTION.iter_unpack(library[start : start + count * _SECTION.size]))
        _, at, size, link = next(one for one in sections if one[0] == _SYMBOL_TABLE)
        symbols, names = np.frombuffer(library[at : at + size], _SYMBOL), sections[link][1]
        name = library.find(_FLAG, names) + 1 - names
    (address,) = symbols["address"][(symbols["name"] == name) & (symbols["size"] == 1)].tolist()
    return ctypes.c_bool.from_address(int(span.partition("-")[0], 16) + address)
