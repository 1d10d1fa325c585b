"""Where a run's workers come from. Attacks go no further than this package and the workers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError
from ..job.settings import Operation, Request
from ..samples import Samples
from ..text import printable
from ..transport.identity import Door, check_endpoint, read_authorized, read_key_pair


class Placement(ABC):
    names: Sequence[str] | None = None
    """Of workers that people start by hand."""

    @abstractmethod
    def prepare(self, workers: Sequence[int], samples: Samples) -> Door:
        """Before the main node listens."""

    def start(self, endpoint: str) -> None:  # noqa: B027
        """Once it does."""

    def may_come(self, worker: int) -> bool:
        return True

    def problems(self) -> list[str]:
        """What the operator should hear of, once the workers have had their time to join."""
        return []

    def stop(self) -> None:  # noqa: B027
        """Leave nothing running, however far the start has come."""


@dataclass(frozen=True)
class ListedKeys:
    secret: str = field(repr=False)
    workers: dict[str, str]
    """Public keys by name, in the order of the workers' numbers."""


class RemoteHosts(Placement):
    def __init__(self, endpoint: str, keys: ListedKeys) -> None:
        self._door = Door(endpoint, list(keys.workers.values()), keys.secret)
        self.names = [printable(name, 40) for name in keys.workers]

    def prepare(self, workers: Sequence[int], samples: Samples) -> Door:
        return self._door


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
    return ListedKeys(secret, read_authorized(Path(operation.authorized), public))


def choose_placement(request: Request, keys: ListedKeys | None) -> Placement:
    operation = request.operation
    if operation.listen:
        check_endpoint(operation.listen, "--listen")
    if keys and operation.listen:
        if operation.attacks:
            raise InputError("remote workers choose their own attack: `bgc worker --attack NAME`.")
        return RemoteHosts(operation.listen, keys)
    from .orders import Crew

    model = None if request.settings.is_built_in else request.model
    crew = Crew(request.settings.workers, model, operation.attacks)
    if operation.dask is not None:
        from .dask import DaskCluster

        return DaskCluster(crew, operation.dask, operation.listen)
    from .local import LocalProcesses

    return LocalProcesses(crew)
