"""Private temporary folders. One that a killed process leaves behind is removed by the next."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MARK = ".locked"
"""It is made once the folder is locked, so that no sweep removes one that is only now opening."""


@contextmanager
def private_folder(parent: str | None = None) -> Iterator[str]:
    parent = parent or tempfile.gettempdir()
    for mark in Path(parent).glob(f"bgc-*/{_MARK}"):
        with suppress(OSError), _locked(mark.parent):
            shutil.rmtree(mark.parent)
    folder = tempfile.mkdtemp(prefix="bgc-", dir=parent)
    with _locked(folder):
        try:
            Path(folder, _MARK).touch()
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _locked(folder: str | Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)
