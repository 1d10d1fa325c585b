"""What this user has said about a run on this machine. It is kept beside their keys.

A run's folder may come from anybody, so it never chooses code to run, a file to read or an address
to use. Those are taken from here, or else the user names them.
"""

import json
from contextlib import suppress

from ..errors import BgcError
from ..host.files import folder_for
from ..transport.keyring import kept_path
from .log import Record


def recall(digest: str) -> Record:
    """`digest` is of what the facts are about: a line of a log, or a model's file."""
    with suppress(OSError, ValueError):
        return dict(json.loads(kept_path("run", digest).read_bytes()))
    return {}


def remember(digest: str, facts: Record) -> None:
    """If they cannot be kept, the user is asked for them when they are needed."""
    if (merged := (known := recall(digest)) | facts) != known:
        with suppress(OSError, BgcError):
            (path := kept_path("run", digest)).parent.mkdir(parents=True, exist_ok=True)
            folder_for(path).write(path.name, json.dumps(merged).encode(), b"{", is_private=True)
