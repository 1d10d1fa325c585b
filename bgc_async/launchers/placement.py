"""Where a run's workers come from. Attacks go no further than this package and the workers."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

from ..errors import InputError
from ..models.executor_pool import Recipe
from ..samples import Samples
from ..store.members import Member
from ..transport.identity import Listener

RESTARTS = 5
"""Of a worker whose process dies."""


def ended_on_purpose(status: int) -> bool:
    """It was dismissed or turned away."""
    return status in (0, InputError.exit_code)


class Placement(ABC):
    names: Sequence[str] | None = None
    """Of workers that people start by hand."""
    signing_keys: Sequence[bytes | None] | None = None
    """Of workers that own their keys, and so sign. None for one whose file names none."""
    can_renew = False
    are_alike = False
    """Whether the workers share one machine, so that timing them would only measure noise."""
    crowding = 1.0
    """How much longer than the typical worker the last may take, by queueing for our own cores."""

    def provide(self, recipe: Recipe) -> None:  # noqa: B027
        """Of the user's own model, before `prepare`."""

    @abstractmethod
    def prepare(self, workers: Sequence[int], samples: Samples | None) -> Listener:
        """Before the main node listens. There are no `samples` if batches are streamed."""

    def start(self, endpoint: str) -> None:  # noqa: B027
        """Once it does."""

    def renew(self, recipe: Recipe, convicted: Collection[int]) -> None:  # noqa: B027
        """Start the workers anew, with the model's new code."""

    def expect(self, invitation: str) -> None:  # noqa: B027
        """Let in whoever has the secret to this public half, to enrol. Only where workers sign."""

    def admit(self, member: Member) -> None:  # noqa: B027
        """As the next worker."""

    def may_come(self, worker: int) -> bool:
        return True

    def tend(self) -> list[str]:
        """Called before each step: restarts dead workers, and returns what is new to be told."""
        return []

    def stop(self) -> None:  # noqa: B027
        """Leave nothing running, however far the start has come."""
