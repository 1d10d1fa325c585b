"""A run's folder. Every file but the log is replaced whole, so a crash leaves the last good one.

docs/reference/formats.md lists the files. Those in `disputes/` are:

- `step-N.npz`: the parameters and units of a disputed step, and its inputs if they were streamed. A
  second dispute of a step is `step-N-2.npz`.
- `constants-*.npz`: with those, the module's state. It names each large tensor by its digest.
- `tensor-*.npz`: each such tensor that no factory gives, unless a proof holds it. A second proof
  repeats them, since each proof stands alone.
"""

import itertools
import json
import os
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from ..host.descriptors import lock
from ..host.files import Folder, WriteError, writing
from ..samples import Array
from ..text import printable
from .log import Record

ARCHIVE_FORMAT = 4
RESULT_FORMAT = 1
LOG, MODEL, CHECKPOINT, RESULT = "audit.jsonl", "model.npz", "checkpoint.npz", "result.json"
_RESERVE_BYTES = 1 << 18


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def section(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    start = f"{prefix}."
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


class RunFolder(Folder):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._unsaved: dict[str, Mapping[str, Array]] = {}
        self._reserve: BinaryIO | None = None

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> "RunFolder":
        """Takes the folder, or one of the run's files in it."""
        path = Path(path).expanduser().absolute()
        if path.name in (LOG, MODEL, RESULT, CHECKPOINT) and path.is_file():
            path = path.parent
        if not (path / LOG).is_file():
            raise InputError(
                f"{printable(path)} is not a run's folder: it has no {LOG}. Give the folder "
                "that training wrote. If the run is still loading, wait until it has begun."
            )
        return cls(path)

    @classmethod
    def create(cls, out: str | None) -> "RunFolder":
        """`out`, or a new folder under logs/."""
        stamp = Path("logs", time.strftime("%Y%m%d-%H%M%S"))
        names = [out] if out else (f"{stamp}-{n}" if n else stamp for n in range(10_000))
        for path in map(Path, names):
            try:
                path.mkdir(parents=True, exist_ok=bool(out))
            except FileExistsError:
                continue
            except OSError as error:
                raise InputError(
                    f"cannot create {printable(path)}: {error.strerror}. Use another --out."
                ) from error
            return cls(path)
        raise InputError(
            "the run's folder cannot be made: a file has its name. Choose another --out."
        )

    def has(self, name: str) -> bool:
        return (self.path / name).is_file()

    @contextmanager
    def locked_log(self) -> Iterator[BinaryIO]:
        """The log, locked against a second main node."""
        with ExitStack() as stack:
            with writing(self.path / LOG):
                descriptor = self.open(LOG, os.O_RDWR | os.O_CREAT)
            file = stack.enter_context(os.fdopen(descriptor, "r+b", buffering=0))
            try:
                is_ours = lock(file)
            except OSError as error:
                raise InputError(
                    f"cannot lock {printable(self.path / LOG)} against a second main node: "
                    f"{error.strerror}. Keep the run on a file system that has locks, such as a "
                    "local disk."
                ) from error
            if not is_ours:
                raise InputError(
                    f"{printable(self.path)} is in use by a running main node. Stop that first."
                )
            self.remove_drafts()
            with suppress(OSError):
                self._reserve = stack.enter_context(
                    tempfile.TemporaryFile(buffering=0, dir=self.path)
                )
                self._reserve.write(os.urandom(_RESERVE_BYTES))
            yield file

    def release_reserve(self) -> None:
        """Frees the space that was set aside, so that a full disk takes the log's last lines."""
        if self._reserve:
            with suppress(OSError):
                self._reserve.truncate(0)

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        contents: dict[str, Any] = {"format": ARCHIVE_FORMAT, **arrays}
        within, _, file_name = name.rpartition("/")
        folder = self.subfolder(within) if within else self
        folder.write(file_name, partial(np.savez, **contents), b"format.npy", bool(within))

    def keep(self, name: str, arrays: Mapping[str, Array]) -> None:
        """Saves evidence. If the disk will not take it now, `flush` tries again."""
        try:
            self.save(name, arrays)
        except (WriteError, InputError):
            self._unsaved[name] = arrays

    def keeps(self, name: str) -> bool:
        return name in self._unsaved or self.has(name)

    def flush(self) -> None:
        for name in list(self._unsaved):
            self.save(name, self._unsaved[name])
            del self._unsaved[name]

    def load(self, name: str) -> dict[str, Array]:
        return load_archive(self.path / name)

    def save_result(self, result: Record) -> None:
        text = json.dumps({"format": RESULT_FORMAT, **result}, indent=2) + "\n"
        self.write(RESULT, text.encode(), b'"model_sha256"')


def is_used(path: Path) -> bool:
    files = [path / name for name in (LOG, MODEL, CHECKPOINT, RESULT)]
    files += [*path.glob("proofs/worker-*.npz"), *path.glob("disputes/step-*.npz")]
    return any(file.is_symlink() or (file.exists() and file.stat().st_size) for file in files)


def check_unused(path: Path, can_resume: bool) -> None:
    if is_used(path):
        resume = ", or continue that run with --resume" if can_resume else ""
        raise InputError(f"{printable(path)} holds an earlier run. Choose another --out{resume}.")


def next_unused(out: str) -> str:
    """The folder itself, or one beside it with a number."""
    names = (f"{out}-{number}" if number > 1 else out for number in itertools.count(1))
    return next(name for name in names if not is_used(Path(name)))


def load_archive(path: Path) -> dict[str, Array]:
    if not path.is_file():
        raise InputError(f"{printable(path)} is missing. If the run was cut short, --resume it.")
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        version = int(arrays["format"])
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        EOFError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{printable(path)} is damaged, or not from a run. Restore it.") from error
    if not 1 <= version <= ARCHIVE_FORMAT:
        raise InputError(
            f"{printable(path)} has format {version}, and this release reads up to "
            f"{ARCHIVE_FORMAT}. Upgrade bgc-async."
        )
    return arrays
