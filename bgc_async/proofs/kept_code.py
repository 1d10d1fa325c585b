"""A private copy of the code that a run's proofs need. Scripts get edited, and proofs should last.

It is kept beside the user's keys, and not in the run's folder, which gets handed on.
"""

import os
import shlex
from pathlib import Path

from ..host.files import folder_for, writing
from ..host.plugins import source_file
from ..models.provenance import Source
from ..transport.keyring import kept_path

_NAME = "model.txt"
"""It says how to name the copy, and is written last."""


def keep_code(source: Source) -> None:
    if find_code(source.digest):
        return
    home = kept_path("code", source.digest)
    root = Path(os.path.commonpath([source.root, *(one.parent for one in source.files)]))
    for path, text in zip(source.files, source.texts, strict=True):
        with writing(copy := home / "files" / path.relative_to(root)):
            home.mkdir(0o700, parents=True, exist_ok=True)
            copy.parent.mkdir(parents=True, exist_ok=True)
        folder_for(copy).write(copy.name, text, b"", is_private=True)
    if first := source_file(source.reference):
        factory = source.reference.partition(".py:")[2]
        copy = home / "files" / first.relative_to(root)
        how = "--model " + shlex.quote(f"{copy}:{factory}" if factory else str(copy))
    else:
        how = f"--model {source.reference}, with PYTHONPATH={shlex.quote(str(home / 'files'))}"
    folder_for(home / _NAME).write(_NAME, os.fsencode(how), is_private=True)


def find_code(digest: str) -> str | None:
    """The option that names the copy, if this user has one."""
    path = kept_path("code", digest) / _NAME
    return os.fsdecode(path.read_bytes()) if path.is_file() else None
