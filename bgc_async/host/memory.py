"""This machine's CPU, and the memory and cores that this process may take, also in a container."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
"""By controller, for cgroup v2 and v1: the limit, the use, and the prefix of its statistics."""
_CACHE = "active_file", "inactive_file"
"""The kernel gives both back on demand."""
_QUOTA_FILES = {"": ["cpu.max"], "cpu": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}


def _groups(root: Path, controller: str) -> list[Path]:
    """A parent's limit binds too. A container may see its own group at the top."""
    group = PurePosixPath()
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
    return [root / "sys/fs/cgroup" / controller / one for one in (group, *group.parents)]


def _cgroup_rooms(root: Path) -> Iterator[int]:
    for controller, (limit, use, prefix) in _FILES.items():
        for folder in _groups(root, controller):
            # A limit that reads "max" is none.
            with suppress(OSError, ValueError):
                room = int((folder / limit).read_text())
                with suppress(OSError):
                    room -= int((folder / use).read_text())
                    sizes = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    room += sum(int(sizes.get(prefix + name, 0)) for name in _CACHE)
                yield max(room, 0)


def _cgroup_cores(root: Path) -> Iterator[int]:
    for controller, names in _QUOTA_FILES.items():
        for folder in _groups(root, controller):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield math.ceil(quota / period)


def available_memory(root: Path = Path("/")) -> int:
    return min([int(psutil.virtual_memory().available), *_cgroup_rooms(root)])


def most_memory() -> int:
    """If other programs on the machine made way, which those in the container do not."""
    return min([int(psutil.virtual_memory().total), *_cgroup_rooms(Path("/"))])


def usable_cores(root: Path = Path("/")) -> int:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min([cores, *_cgroup_cores(root)])


def cpu_facts() -> dict[str, str]:
    """What Linux says about the first core, in its order and spelling, which proofs depend on."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        first_core = file.read(1 << 14).partition("\n\n")[0]
        pairs = (line.split(":", 1) for line in first_core.split("\n") if ":" in line)
        return {key.strip(): value.strip() for key, value in pairs}
    return {}
