"""The socket by which `bgc invite`, `dismiss` and `status` reach a run's main node.

A request and its reply are a line of JSON each. The socket is in a folder that only its user can
enter, under a name that follows from the run's folder. It is not in that folder, which gets copied
and handed on, nor in one that depends on the environment, which differs between terminals.
"""

import asyncio
import fcntl
import json
import os
import socket
import stat
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from ..errors import BgcError, InputError
from ..text import describe, printable
from .folder import LOG, RunFolder
from .log import Record

CONTROL_FORMAT = 2
_PATIENCE = 60.0


class NotRunningError(InputError):
    pass


def _socket_path(folder: RunFolder) -> Path:
    """Raises OSError if it would not be private."""
    home, log = Path(f"/tmp/.bgc-async-{os.geteuid()}"), (folder.path / LOG).stat()
    home.mkdir(0o700, exist_ok=True)
    found = home.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o077:
        raise PermissionError(f"{home} is not this user's own private folder. Remove it")
    return home / f"{log.st_dev:x}-{log.st_ino:x}"


@asynccontextmanager
async def serving(folder: RunFolder, answer: Callable[[Record], Record]) -> AsyncIterator[None]:
    """Whoever holds the log's lock may take the place of a socket that a killed run has left."""

    async def attend(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            request = json.loads(await reader.readline())
            if request["format"] != CONTROL_FORMAT:
                raise InputError("the run is of another release of bgc-async. Use that one's bgc.")
            reply = answer(request)
        except (BgcError, OSError, ValueError, LookupError, TypeError) as error:
            reply = {"error": str(error) if isinstance(error, BgcError) else describe(error)}
        except asyncio.CancelledError:
            reply = {"error": "the run has just ended."}
        writer.write(json.dumps(reply).encode() + b"\n")
        writer.close()

    server = await asyncio.start_unix_server(attend, path := _socket_path(folder))
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)


def is_running(folder: RunFolder) -> bool:
    with (folder.path / LOG).open("rb") as log:
        try:
            fcntl.flock(log, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except OSError:
            pass  # No main node runs where files cannot be locked.
    return False


def ask(folder: RunFolder, command: str, **arguments: object) -> Record:
    """A main node that is still loading its data is waited for."""
    request = json.dumps({"format": CONTROL_FORMAT, "command": command, **arguments})
    deadline, where = time.monotonic() + _PATIENCE, printable(folder.path, 4000)
    if (folder.path / LOG).stat().st_uid != os.geteuid():
        raise NotRunningError(f"the run in {where} is another user's. Only they can do that.")
    while time.monotonic() < deadline:
        reply: Record = {}
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(_PATIENCE)
            if not link.connect_ex(str(_socket_path(folder))) and is_running(folder):
                with suppress(OSError, ValueError), link.makefile("rb") as lines:
                    link.sendall(request.encode() + b"\n")
                    reply = json.loads(lines.readline())
        if "error" in reply:
            raise InputError(reply["error"])
        if reply:
            return reply
        if not is_running(folder):
            raise NotRunningError(f"no main node is running in {where}. Start it, or use --resume.")
        time.sleep(0.05)
    raise BgcError(
        f"the main node of {where} does not answer. Run this on its machine and in its container, "
        "once it has loaded its data."
    )
