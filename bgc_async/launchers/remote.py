"""Workers that people start on other machines. Their keys are listed beforehand, or invited."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..samples import Samples
from ..store.members import Member
from ..text import printable
from ..transport import keyring
from ..transport.identity import (
    Listener,
)
from .placement import Placement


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
