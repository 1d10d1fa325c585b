"""What a launcher tells a worker process. It comes over a socket, so no secret is in `ps`."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass

from ..adversaries.loader import resolve_attacks
from ..adversaries.view import Adversary
from ..host.parcels import Parcel
from ..models.definitions import Definition
from ..transport.identity import Login


@dataclass(frozen=True)
class WorkerConfig:
    login: Login
    model: Definition | None
    attack: Parcel | str | None
    coalition: list[int]
    patience: float
    private_folder: str | None = None
    is_omniscient: bool = False

    @property
    def is_text(self) -> bool:
        """Whether it names all its code, rather than holding Python objects."""
        return all(part is None or isinstance(part, str) for part in (self.model, self.attack))

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "WorkerConfig":
        values = json.loads(text)
        return cls(**values | {"login": Login(**values["login"])})


class LaunchPlan:
    """The parts of a run's workers. Building it tries every attack once, before any training."""

    def __init__(
        self, size: int, model: Definition | None, attacks: Mapping[int, Adversary | str]
    ) -> None:
        adversaries = resolve_attacks(attacks, size)
        self.size, self.model = size, model
        self._attacks = {
            w: one if isinstance(one, str) else Parcel(one) for w, one in attacks.items()
        }
        self.omniscient = {w for w, one in adversaries.items() if getattr(one, "omniscient", False)}

    def config(self, worker: int, login: Login, patience: float) -> WorkerConfig:
        attack = self._attacks.get(worker)
        coalition = [] if attack is None else sorted(map(int, self._attacks))
        return WorkerConfig(login, self.model, attack, coalition, patience)
