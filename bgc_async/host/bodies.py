"""The weights of a step, with one physical copy on a machine however many processes use them.

A *body* is a run of bytes in a sealed file in memory. Its arrays are ordinary ones, but `origin`
tells where each lies. So they go to another process by reference, and need not be digested again.
Nobody may write to them, except to a `scratch` one.
"""

import mmap
import os
import sys
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..digests import full_digest
from ..samples import Array
from .mappings import File, mapped
from .shared_memory import sealed

SHARED_FROM = 1 << 22 if sys.platform == "linux" else sys.maxsize
"""Bytes. Other systems would write each body to a disk."""


@dataclass(frozen=True, eq=False)
class Body:
    digest: bytes
    file: File
    size: int
    _mappings: weakref.WeakValueDictionary[str, Array] = field(
        default_factory=weakref.WeakValueDictionary
    )

    def view(self) -> Array:
        """The same for all who ask, so that they can tell its parts by their addresses."""
        if (found := self._mappings.get("view")) is None:
            found = self._mappings["view"] = self._behind(0)
        return found

    def scratch(self) -> Array:
        """It may be written, and then differs from the view until nothing holds it."""
        if (found := self._mappings.get("scratch")) is None:
            found = self._mappings["scratch"] = mapped(self.file, 0, self.size)
        return found

    def behind(self, head: Array) -> Array:
        """One array of both."""
        room = len(head) + -len(head) % mmap.PAGESIZE
        whole = self._behind(room)[room - len(head) :]
        whole[: len(head)] = head
        return whole

    def _behind(self, room: int) -> Array:
        array = mapped(self.file, 0, self.size, room)
        vars(array.base)["origin"] = self, array.ctypes.data + room
        return array


_KNOWN = weakref.WeakValueDictionary[bytes, Body]()


def origin(array: Array) -> tuple[Body, int] | None:
    """Its body, and where in that it starts. The place is negative if it has a head."""
    owner = array.base.base if isinstance(array.base, np.ndarray) else array.base
    if not (found := getattr(owner, "origin", None)):
        return None
    return found[0], array.ctypes.data - found[1]


def place_of(array: Array) -> tuple[Body, int] | None:
    """`origin`, if all its bytes are the body's."""
    found = origin(array)
    return found if found and found[1] >= 0 else None


def body_of(runs: Sequence[Array]) -> Body:
    """With these runs of bytes, end to end."""
    if not (body := _KNOWN.get(digest := full_digest(runs))):
        body = inherited(digest, sealed(digest.hex(), runs))
    return body


def inherited(digest: bytes, file: File) -> Body:
    """From a process that is trusted, and has passed on the file."""
    return _KNOWN.setdefault(digest, Body(digest, file, os.fstat(file.descriptor).st_size))


def can_borrow(owner: int | None) -> bool:
    """Linux shows a process's files and its folder to the same others."""
    return owner is not None and os.path.exists(f"/proc/{owner}/cwd")  # noqa: PTH110


def borrowed(owner: int, descriptor: int, digest: bytes) -> Body:
    """From a process that is trusted. Raises OSError if that has let go of it."""
    flags = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY
    file = File(os.open(f"/proc/{owner}/fd/{descriptor}", flags))
    if digest.hex() not in str(Path(f"/proc/self/fd/{file.descriptor}").readlink()):
        raise FileNotFoundError("the step's weights are gone")
    return inherited(digest, file)
