"""The one way to write a file.

A file appears whole or not at all. It goes into the folder that was opened, even if that has been
renamed since. No link is followed, and only an empty file or one of the same kind is replaced.
"""

import errno
import os
import secrets
import stat
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import BgcError, InputError
from ..text import printable

Content = bytes | Callable[[BinaryIO], object]
"""The bytes of a file, or a function that writes them."""

_DRAFT = ".bgc-draft"
_MARK_WITHIN = 1024


class WriteError(BgcError):
    """The system would not write a file. What was there before is unchanged."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's errors into one that names the file and the fix."""
    try:
        yield
    except OSError as error:
        fix = "Check that its folder exists and is writable, and that it is not a link"
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            fix = "Free some space on the disk"
        raise WriteError(f"cannot write {printable(path)}: {error.strerror}. {fix}.") from error


class Folder:
    """An existing folder, which stays open for as long as this object lives."""

    def __init__(self, path: Path, descriptor: int | None = None) -> None:
        self._path = path.absolute()
        self._descriptor = os.open(path, os.O_DIRECTORY) if descriptor is None else descriptor
        weakref.finalize(self, os.close, self._descriptor)

    @property
    def path(self) -> Path:
        """Where it is now. Only Linux can tell that after a rename."""
        with suppress(OSError):
            if os.path.samestat(self._path.stat(), os.fstat(self._descriptor)):
                return self._path
        with suppress(OSError):
            return Path(f"/proc/self/fd/{self._descriptor}").readlink()
        return self._path

    def open(self, name: str, flags: int, mode: int = 0o666) -> int:
        return os.open(name, flags | os.O_NOFOLLOW, mode, dir_fd=self._descriptor)

    def subfolder(self, name: str) -> "Folder":
        """Makes it if need be."""
        with writing(self.path / name):
            with suppress(FileExistsError):
                os.mkdir(name, dir_fd=self._descriptor)
                self._sync()
            return Folder(self.path / name, self.open(name, os.O_DIRECTORY))

    def check_replaceable(self, name: str, mark: bytes | None = None) -> None:
        """A file of the right kind has `mark` near its start. With no mark, none is."""
        with writing(self.path / name), suppress(FileNotFoundError):
            found = os.stat(name, dir_fd=self._descriptor, follow_symlinks=False)
            if stat.S_ISREG(found.st_mode):
                with os.fdopen(self.open(name, os.O_RDONLY), "rb") as file:
                    start = file.read(_MARK_WITHIN)
                if not start or (mark is not None and mark in start):
                    return
            other = "" if mark is None else ", and is not the kind of file that belongs there"
            raise InputError(
                f"{printable(self.path / name)} exists already{other}. Move it away, or choose "
                "another name."
            )

    def write(
        self, name: str, content: Content, mark: bytes | None = None, is_private: bool = False
    ) -> None:
        """`mark` is that of `check_replaceable`. Only its owner can read a private file."""
        draft, here = f".{secrets.token_hex(8)}{_DRAFT}", self._descriptor
        flags, mode = os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if is_private else 0o666
        with writing(self.path / name):
            try:
                with os.fdopen(self.open(draft, flags, mode), "wb") as file:
                    if isinstance(content, bytes):
                        file.write(content)
                    else:
                        content(file)
                    file.flush()
                    os.fsync(file.fileno())
                self.check_replaceable(name, mark)
                os.replace(draft, name, src_dir_fd=here, dst_dir_fd=here)
            except BaseException:
                with suppress(OSError):
                    os.unlink(draft, dir_fd=here)
                raise
        self._sync()

    def rename(self, name: str, new: str) -> None:
        with writing(self.path / new):
            os.replace(name, new, src_dir_fd=self._descriptor, dst_dir_fd=self._descriptor)

    def remove(self, name: str) -> None:
        with writing(self.path / name), suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self._descriptor)

    def remove_drafts(self) -> None:
        """Those that a killed process has left."""
        for name in os.listdir(self._descriptor):  # noqa: PTH208
            if name.endswith(_DRAFT):
                self.remove(name)

    def _sync(self) -> None:
        """A new name outlasts a power cut only after this. Some file systems cannot do it."""
        with suppress(OSError):
            os.fsync(self._descriptor)


def folder_for(path: Path) -> Folder:
    """The folder in which the file `path` is to be written."""
    if path.name in ("", ".."):
        raise InputError(f"{printable(path)} is a folder. Give the name of a file.")
    with writing(path):
        return Folder(path.parent)
