"""Who may work on a run with keys, as its log tells it. Only public keys are ever in there."""

from dataclasses import dataclass, field
from typing import NamedTuple

from .log import Record


class Member(NamedTuple):
    name: str
    key: str
    signing_key: bytes | None = None
    """The log has it only for those who were invited."""


@dataclass
class Members:
    everyone: list[Member] = field(default_factory=list)
    """By number: those in --authorized, then the invited as they came. No number is used twice."""
    dismissed: set[int] = field(default_factory=set)
    expiries: dict[str, int] = field(default_factory=dict)
    """Of each invitation, by its public half."""
    redeemed: dict[str, int] = field(default_factory=dict)
    """The worker that each used invitation brought."""
    revoked: set[str] = field(default_factory=set)
    names: dict[str, str] = field(default_factory=dict)
    """Of the invitations that have one."""

    @property
    def unused(self) -> list[str]:
        """The invitations that are neither used nor revoked. Some may have expired."""
        return [
            one for one in self.expiries if one not in self.redeemed and one not in self.revoked
        ]

    def add(self, record: Record) -> None:
        match record["event"]:
            case "run_started":
                self.everyone = [Member(*listed) for listed in (record["keys"] or {}).items()]
            case "invitation":
                self.expiries[record["invitation"]] = record["expires"]
                self.names[record["invitation"]] = record.get("name", "")
            case "enrolled":
                self.redeemed[record["invitation"]] = len(self.everyone)
                signing_key = bytes.fromhex(record["signing_key"])
                self.everyone.append(Member(record["name"], record["key"], signing_key))
            case "revoked":
                self.revoked.add(record["invitation"])
            case "dismissed":
                self.dismissed.add(record["worker"])

    def number_of(self, key: str) -> int | None:
        return next((at for at, one in enumerate(self.everyone) if one.key == key), None)

    def name_of(self, worker: int) -> str | None:
        """The one that the owner gave its invitation."""
        invitation = next((one for one, number in self.redeemed.items() if number == worker), "")
        return self.names.get(invitation) or None
