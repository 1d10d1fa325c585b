"""Where a run's workers come from. Attacks go no further than this package and the workers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from ..samples import Samples
from ..transport.identity import Door


class Placement(ABC):
    names: Sequence[str] | None = None
    """Of workers that people start by hand."""

    @abstractmethod
    def prepare(self, workers: Sequence[int], samples: Samples | None) -> Door:
        """Before the main node listens. There are no `samples` if batches travel with steps."""

    def start(self, endpoint: str) -> None:  # noqa: B027
        """Once it does."""

    def may_come(self, worker: int) -> bool:
        return True

    def problems(self) -> list[str]:
        """What the operator should hear of, once the workers have had their time to join."""
        return []

    def stop(self) -> None:  # noqa: B027
        """Leave nothing running, however far the start has come."""
