"""Workers that people start by hand on other machines, known by their keys."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError
from ..job.settings import Operation
from ..samples import Samples
from ..text import printable
from ..transport.identity import Listener, read_authorized, read_key_pair, read_signing_key
from .placement import Placement


@dataclass(frozen=True)
class ListedKeys:
    secret: str = field(repr=False)
    workers: dict[str, str]
    """Public keys by name, in the order of the workers' numbers."""
    signing: list[bytes | None]


class RemoteHosts(Placement):
    def __init__(self, endpoint: str, keys: ListedKeys) -> None:
        self._listener = Listener(endpoint, list(keys.workers.values()), keys.secret)
        self.signing_keys = keys.signing
        self.names = [printable(name, 40) for name in keys.workers]

    def prepare(self, workers: Sequence[int], samples: Samples | None) -> Listener:
        return self._listener


def read_listed_keys(operation: Operation) -> ListedKeys | None:
    options = operation.listen, operation.key, operation.authorized
    if operation.dask is not None and any(options[1:]):
        raise InputError("--dask makes its own keys for the run. Leave out --key and --authorized.")
    if operation.dask is not None or not any(options):
        return None
    if not (operation.listen and operation.key and operation.authorized):
        raise InputError(
            "remote workers need all of --listen, --key and --authorized: there is no "
            "unauthenticated mode. `bgc keygen` makes the keys."
        )
    public, secret = read_key_pair(Path(operation.key))
    workers = read_authorized(folder := Path(operation.authorized), public)
    return ListedKeys(secret, workers, [read_signing_key(folder / f"{n}.key") for n in workers])
