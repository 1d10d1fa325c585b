"""A fleet's folder: a main node's key, and the invitations and convictions that outlive a run.

`fleet.json` has an entry for each invitation, with the key that used it. Each run keeps a log of
its own, in which a member enrols anew under its old invitation. Only one process changes a fleet at
a time, so while a run is under way, the owner's commands go to its main node.
"""

import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from ..errors import BgcError, InputError
from ..host.descriptors import lock
from ..host.files import Folder, writing
from ..text import printable
from ..transport import keyring
from .log import Record
from .members import Members

FLEET_FORMAT = 1
FLEET, _LOCK, _KEY = "fleet.json", "fleet.lock", "main"
CONVICTED, DISMISSED = "convicted", "dismissed"


class BusyFleetError(InputError):
    pass


@dataclass
class Entry:
    expires: int
    name: str = ""
    is_revoked: bool = False
    key: str = ""
    """Empty while the invitation is unused."""
    signing_key: str = ""
    host: str = ""
    enrolled: str = ""
    state: str = ""
    """Why the worker is out, if it is."""

    @property
    def is_open(self) -> bool:
        return not (self.key or self.is_revoked)


def is_fleet(path: str | os.PathLike[str]) -> bool:
    return Path(path, FLEET).expanduser().is_file()


class FleetFolder(Folder):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.entries: dict[str, Entry] = {}
        """By the public half of each invitation."""
        self.listen = self.run = ""
        """Of its latest run."""
        self.is_kept = True
        """False for one that is only there to get a crashed script its workers back."""
        self._saved = b""
        if is_fleet(path):
            self._read()

    def _read(self) -> None:
        try:
            stored = json.loads((self.path / FLEET).read_bytes())
            if (version := stored["format"]) <= FLEET_FORMAT:
                self.entries = {name: Entry(**one) for name, one in stored["invitations"].items()}
                self.listen, self.run = stored["listen"], stored["run"]
                return
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{printable(self.path / FLEET)} is damaged. Restore it.") from error
        raise InputError(f"this fleet has format {printable(version)}. Upgrade bgc-async.")

    @classmethod
    @contextmanager
    def locked(cls, path: Path) -> Iterator["FleetFolder"]:
        """It is made if need be."""
        with writing(path):
            path.mkdir(0o700, parents=True, exist_ok=True)
            if not (is_fleet(path) or (path / _LOCK).exists()) and any(path.iterdir()):
                raise InputError(
                    f"{printable(path)} is no fleet, and is not empty. Name a new one."
                )
            descriptor = Folder(path).open(_LOCK, os.O_RDWR | os.O_CREAT, 0o600)
        with os.fdopen(descriptor, "rb") as file:
            if not lock(file):
                raise BusyFleetError(
                    f"the fleet {printable(path)} serves a run already. Wait for that to end."
                )
            fleet = cls(path)
            if not is_fleet(path):
                keyring.keep(path / _KEY)
                fleet.save()
            yield fleet

    @property
    def key(self) -> Path:
        return self.path / _KEY

    def save(self) -> None:
        entries = {name: asdict(entry) for name, entry in self.entries.items()}
        stored = {"format": FLEET_FORMAT, "listen": self.listen, "run": self.run}
        text = json.dumps(stored | {"invitations": entries}, indent=2).encode()
        if text != self._saved:
            self.write(FLEET, text, b'"format"', is_private=True)
            self._saved = text

    def disband(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def count(self, state: str) -> int:
        return sum(bool(one.key) and one.state == state for one in self.entries.values())

    def unused(self) -> list[str]:
        now = time.time()
        return [name for name, one in self.entries.items() if one.is_open and one.expires >= now]

    def note(self, record: Record, members: Members) -> None:
        """Follows a run's log. If the disk refuses, the next `save` raises."""
        kind = record["event"]
        if kind == "invitation":
            entry = Entry(record["expires"], record.get("name", ""))
            self.entries.setdefault(record["invitation"], entry)
        elif kind == "revoked":
            self.entries[record["invitation"]].is_revoked = True
        elif kind == "enrolled":
            entry = self.entries[record["invitation"]]
            entry.key, entry.signing_key = record["key"], record["signing_key"]
            entry.host, entry.enrolled = record["host"], entry.enrolled or record["time"]
        elif kind in ("conviction", "barred", "dismissed"):
            for entry in self.entries.values():
                if entry.key == members.everyone[record["worker"]].key:
                    entry.state = entry.state or (DISMISSED if kind == DISMISSED else CONVICTED)
        else:
            return
        with suppress(BgcError):
            self.save()

    def dismiss(self, name: str) -> None:
        """A member that is in no run."""
        members = [one for one in self.entries.values() if one.key and not one.state]
        matches = [one for one in members if name in (one.name or one.host, one.key)]
        if len(matches) != 1:
            raise InputError(
                f"this fleet has {len(matches) or 'no'} workers called '{printable(name)}'. Give a "
                "name or a key that `bgc status` shows."
            )
        matches[0].state = DISMISSED
        self.save()
