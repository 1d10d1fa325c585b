"""Workers that people start on other machines. Their keys are listed beforehand, or invited."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError
from ..job.request import Request
from ..record.log import Record
from ..record.members import Member
from ..samples import Samples
from ..text import printable
from ..transport import keyring
from ..transport.identity import (
    Listener,
    new_keys,
    read_authorized,
    read_key_pair,
    read_signing_key,
)
from .placement import Placement

_NO_OPEN_DOOR = (
    "there is no unauthenticated mode. For invited workers, give --listen and --workers. For keys "
    "from `bgc keygen`, give all of --listen, --key and --authorized."
)


@dataclass(frozen=True)
class RunKeys:
    public: str
    secret: str | None = field(repr=False)
    """None for one in the keyring, which is read only if workers are needed."""
    listed: list[Member]
    is_new: bool = False
    """Whether the pair was made for this run, and is not on disk yet."""

    @property
    def by_name(self) -> dict[str, str]:
        return {member.name: member.key for member in self.listed}

    def keep(self) -> None:
        """For a resume."""
        if self.is_new and self.secret:
            keyring.keep(keyring.kept_path("main", self.public), (self.public, self.secret))


class RemoteHosts(Placement):
    names: list[str]
    signing_keys: list[bytes | None]

    def __init__(self, endpoint: str, keys: RunKeys) -> None:
        self.names, self.signing_keys, self._keys, self._guests = [], [], list[str](), list[str]()
        secret = keys.secret or keyring.main_secret(keys.public)
        self._listener = Listener(endpoint, self._keys, secret, self._guests)
        for member in keys.listed:
            self.admit(member)

    def prepare(self, workers: Sequence[int], samples: Samples | None) -> Listener:
        return self._listener

    def expect(self, invitation: str) -> None:
        self._guests.append(invitation)

    def admit(self, member: Member) -> None:
        self.names.append(printable(member.name, 40))
        self.signing_keys.append(member.signing_key)
        self._keys.append(member.key)


def read_run_keys(request: Request, header: Record | None) -> RunKeys | None:
    """None for a run whose workers have no keys of their own. `header` opens a resumed log."""
    keys = None if request.settings.single else _read(request, header)
    if header and (keys and keys.by_name) != header["keys"]:
        raise InputError(
            "cannot resume with other keys than the run began with. Restore its own --authorized, "
            "if it had any. `bgc invite` adds workers."
        )
    return keys


def _read(request: Request, header: Record | None) -> RunKeys | None:
    operation = request.operation
    names_keys = operation.key or operation.authorized
    if operation.dask is not None and names_keys:
        raise InputError("--dask makes its own keys for the run. Leave out --key and --authorized.")
    if operation.dask is not None or not (operation.listen or names_keys):
        return None
    if not operation.listen or (operation.authorized and not operation.key):
        raise InputError(_NO_OPEN_DOOR)
    if not (operation.authorized or header or "workers" in request.given):
        raise InputError(_NO_OPEN_DOOR)
    if not operation.key:
        if header:
            return RunKeys(header["main_key"], None, [])
        return RunKeys(*new_keys(), [], is_new=True)
    public, secret = read_key_pair(Path(operation.key))
    if not operation.authorized:
        return RunKeys(public, secret, [])
    folder = Path(operation.authorized)
    listed = [
        Member(name, key, read_signing_key(folder / f"{name}.key"))
        for name, key in read_authorized(folder, public).items()
    ]
    return RunKeys(public, secret, listed)
