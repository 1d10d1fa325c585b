"""A run's folder. Every file but the log is replaced whole, so a crash leaves the last good one.

- `result.json`: the result, once the run has finished.
- `model.npz`: the model and its preprocessing.
- `audit.jsonl`: the log.
- `checkpoint.npz`: parameters, optimiser, position and convictions.
- `disputes/step-N.npz`: the parameters and units of each disputed step, and its inputs if they were
  streamed. A second dispute of a step is `step-N-2.npz`.
- `disputes/constants-*.npz`: with those, the module's state. It names each large tensor by its
  digest.
- `disputes/tensor-*.npz`: each such tensor that no factory gives, unless a proof holds it. A
  second proof repeats them, since each proof stands alone.
- `proofs/worker-N.npz`: the proof of a keyed worker's lie.

Each carries a `format`, and later releases keep opening it.

`model.npz` needs only NumPy. A built-in model is `parameters.0.weight` (inputs × outputs),
`parameters.0.bias`, and so on, with ReLU between layers. A PyTorch model is its `state_dict` under
the same prefix, and `state.` has what that leaves out. `test_rows` gives the held-out rows of the
data, from 0, and the arrays under `data.` are the preprocessing.
"""

import json
import os
import time
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..descriptors import lock
from ..errors import InputError
from ..samples import Array
from ..text import printable
from .log import Record

ARCHIVE_FORMAT = 3
RESULT_FORMAT = 1
LOG, MODEL, CHECKPOINT, RESULT = "audit.jsonl", "model.npz", "checkpoint.npz", "result.json"


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def section(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    start = f"{prefix}."
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> "RunFolder":
        """Takes the folder, or one of the run's files in it."""
        folder = cls(path)
        if folder.path.name in (LOG, MODEL, RESULT, CHECKPOINT) and folder.path.is_file():
            folder = cls(folder.path.parent)
        if not folder.has(LOG):
            raise InputError(
                f"{printable(folder.path)} is not a run's folder: it has no {LOG}. Give the folder "
                "that training wrote. If the run is still loading, wait until it has begun."
            )
        return folder

    @classmethod
    def create(cls, out: str | None) -> "RunFolder":
        """`out`, or a new folder under logs/."""
        stamp = Path("logs", time.strftime("%Y%m%d-%H%M%S"))
        names = [out] if out else (f"{stamp}-{n}" if n else stamp for n in range(10_000))
        for name in names:
            folder = cls(name)
            try:
                folder.path.mkdir(parents=True, exist_ok=bool(out))
            except FileExistsError:
                continue
            except OSError as error:
                raise InputError(
                    f"cannot create {printable(folder.path)}: {error.strerror}. Use another --out."
                ) from error
            return folder
        raise InputError(
            "the run's folder cannot be made: a file has its name. Choose another --out."
        )

    def has(self, name: str) -> bool:
        return (self.path / name).is_file()

    def check_unused(self) -> None:
        files = [self.path / name for name in (LOG, MODEL, CHECKPOINT, RESULT)]
        if any(file.is_file() and file.stat().st_size for file in files):
            raise InputError(
                f"{printable(self.path)} holds an earlier run. Choose another --out, or continue "
                "that run with --resume."
            )

    def open_log(self) -> BinaryIO:
        """The log, locked against a second main node."""
        file = (self.path / LOG).open("a+b", buffering=0)
        if lock(file):
            return file
        file.close()
        raise InputError(
            f"{printable(self.path)} is in use by a running main node. Stop that first."
        )

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        contents: dict[str, Any] = {"format": ARCHIVE_FORMAT, **arrays}
        self.replace(name, lambda file: np.savez(file, **contents))

    def load(self, name: str) -> dict[str, Array]:
        return load_archive(self.path / name)

    def save_result(self, result: Record) -> None:
        text = json.dumps({"format": RESULT_FORMAT, **result}, indent=2) + "\n"
        self.replace(RESULT, lambda file: file.write(text.encode()))

    def replace(self, name: str, write: Callable[[BinaryIO], object]) -> None:
        target = self.path / name
        if not target.parent.is_dir():
            target.parent.mkdir()
            _sync_folder(self.path)
        draft = target.with_name(f".{target.name}.part")
        try:
            with draft.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
            _sync_folder(target.parent)
        finally:
            draft.unlink(missing_ok=True)


def _sync_folder(path: Path) -> None:
    """A new name outlasts a power cut only after this. Some file systems cannot do it."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def load_archive(path: Path) -> dict[str, Array]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        version = int(arrays["format"])
    except FileNotFoundError:
        raise InputError(
            f"{printable(path)} is missing. If the run was cut short, --resume it."
        ) from None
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
