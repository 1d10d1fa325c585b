"""The remote workers of a run. Only those against whom a proof would stand may take part.

A verifier needs the code and the kind of machine that a worker signed for. So a liar could spoil
its proof by describing code or a machine that nobody has.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..text import printable
from .statements import Origin, SigningTerms


class SigningWorker(NamedTuple):
    key: bytes
    terms: SigningTerms

    @property
    def origin(self) -> Origin:
        return Origin(self.terms.code, self.terms.machine)


class Roster:
    def __init__(
        self,
        listed_keys: Sequence[bytes | None],
        origin: Origin | None,
        tolerate: int,
        script: Origin | None = None,
    ) -> None:
        """A main node that names no factory has no `origin`. It takes one that s + 1 workers share.
        Until then, only workers that run the main node's own `script` are given work.

        The keys may grow, as workers are invited.
        """
        self._listed_keys, self._origin, self._tolerate = listed_keys, origin, tolerate
        self._script = script
        self._whose = "the main node's" if origin else "the other workers'"
        self.members: dict[int, SigningWorker] = {}

    def enrol(self, member: SigningWorker) -> None:
        self.members[member.terms.worker] = member
        if self._origin is None:
            origin, backers = Counter(m.origin for m in self.members.values()).most_common(1)[0]
            self._origin = origin if backers > self._tolerate else None

    def is_settled(self, worker: int) -> bool:
        return self._origin is not None or self.members[worker].origin == self._script

    def objection(self, worker: int) -> str | None:
        """Why a worker that has enrolled must be turned away, with the fix."""
        member = self.members[worker]
        if self._listed_keys[worker] not in (None, member.key):
            return (
                "it signs with another key than its .key file names. Run `bgc keygen --upgrade` on "
                "its key, and put the result in the --authorized folder."
            )
        if self._origin is None or member.origin in (self._origin, self._script):
            return None
        assert self._origin
        spoilt = "so a lie of its could not be proved"
        if member.origin.code != self._origin.code:
            return (
                f"its model file is not {self._whose}, {spoilt}. Give it the same script or "
                "factory, beside the same files that it imports."
            )
        return (
            f"its machine is {printable(member.origin.machine, 500)}, and {self._whose} is "
            f"{printable(self._origin.machine, 500)}, {spoilt}. Use the same releases, on the same "
            "CPU unless the run is --portable, and give a script the same arguments."
        )
