"""What a launcher tells a worker process. It comes on standard input, so no secret is in `ps`."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from ..adversaries.loader import resolve_attacks
from ..adversaries.view import Adversary
from ..host.shared_memory import Places
from ..models.definitions import Definition
from ..transport.identity import Login

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@dataclass(frozen=True)
class WorkerConfig:
    login: Login
    model: Definition | None
    attack: Adversary | str | None
    coalition: list[int]
    patience: float
    private_folder: str | None = None
    """Removed by the workers if their launcher dies."""
    is_omniscient: bool = False
    parent: int = 0
    tensors: Places = field(default_factory=list)
    """The main node's, for a new process on its machine."""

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
        self.size, self._model, self._attacks = size, model, attacks
        adversaries = resolve_attacks(attacks, size)
        self.omniscient = {w for w, one in adversaries.items() if getattr(one, "omniscient", False)}

    def config(self, worker: int, login: Login, patience: float) -> WorkerConfig:
        attack = self._attacks.get(worker)
        coalition = [] if attack is None else sorted(map(int, self._attacks))
        return WorkerConfig(login, self._model, attack, coalition, patience)


def spawn(config: WorkerConfig) -> "subprocess.Popen[bytes]":
    """A fresh interpreter in its own process group, where Ctrl-C does not reach it."""
    home = str(Path(__file__).parents[2])
    path = [*map(str, sys.path), home]
    start = f"import sys; sys.path[:] = {path!r}; from {__package__}.child import main; main()"
    process = subprocess.Popen(
        [sys.executable, "-c", start],
        stdin=subprocess.PIPE,
        stdout=sys.__stderr__,
        env=os.environ | _ONE_THREAD,
        process_group=0,
        pass_fds=list({descriptor for _, descriptor, _, _ in config.tensors}),
    )
    assert process.stdin
    with process.stdin:
        process.stdin.write(replace(config, parent=os.getpid()).to_json().encode())
    return process
