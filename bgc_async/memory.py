"""How much memory and how many cores this process may take, also inside a container."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
"""By controller, for cgroup v2 and v1: the limit, the use, and the cache that would make way."""


def _cgroup_rooms(root: Path) -> Iterator[int]:
    """A parent's limit binds too. A container may see its own group at the top."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, (limit, use, cache) in _FILES.items():
        group = PurePosixPath(groups[controller].lstrip("/"))
        for folder in (
            root / "sys/fs/cgroup" / controller / one for one in (group, *group.parents)
        ):
            # A limit that reads "max" is none.
            with suppress(OSError, ValueError):
                room = int((folder / limit).read_text())
                with suppress(OSError, KeyError):
                    room -= int((folder / use).read_text())
                    lines = (folder / "memory.stat").read_text().splitlines()
                    room += int(dict(line.split() for line in lines)[cache])
                yield max(room, 0)


def available_memory(root: Path = Path("/")) -> int:
    return min([int(psutil.virtual_memory().available), *_cgroup_rooms(root)])


def most_memory() -> int:
    """If other programs on the machine made way, which those in the container do not."""
    return min([int(psutil.virtual_memory().total), *_cgroup_rooms(Path("/"))])


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
