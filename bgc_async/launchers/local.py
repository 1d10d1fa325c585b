"""Workers as processes on this machine, over ipc in a private folder.

One that dies is restarted up to 5 times, after a pause that doubles from half a second. Workers
end within a moment of their main node, and its socket folder is removed. If all were killed at
once, the next run removes it.
"""

import math
import os
import tempfile
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from time import monotonic

import numpy as np

from ..host.child import Child
from ..host.memory import usable_cores
from ..host.scratch import private_folder
from ..models.executor_pool import Recipe
from ..samples import Samples
from ..transport.identity import Listener, Login, new_password, user_name
from .child import SAMPLE_FILES, start_worker
from .placement import RESTARTS, Placement, ended_on_purpose
from .worker_config import LaunchPlan, WorkerConfig

_SOCKET = "bgc-main.ipc"
_PAUSE_SECONDS = 0.5
"""Before a restart. It doubles, since each start takes CPU from the workers that carry on."""
_LONGEST_FOLDER = 70
"""A socket's path has room for about 100 bytes."""


class LocalProcesses(Placement):
    can_renew = True
    are_alike = True

    def __init__(self, plan: LaunchPlan) -> None:
        self._plan = plan
        self.crowding = 2.0 if plan.size >= usable_cores() else 1.0
        self._processes: dict[int, Child] = {}
        self._configs: dict[int, WorkerConfig] = {}
        self._deaths: Counter[int] = Counter()
        self._due: dict[int, float] = {}
        """When each dead worker is to start again."""
        self._libraries: Collection[str] = ()
        self._cleanup = ExitStack()

    def provide(self, recipe: Recipe) -> None:
        self._libraries = recipe.libraries
        if not isinstance(self._plan.model, str):
            self._plan.model = recipe.definition

    def prepare(self, workers: Sequence[int], samples: Samples | None) -> Listener:
        is_short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER
        folder = self._cleanup.enter_context(private_folder(None if is_short else "/tmp"))
        listener = Listener(
            f"ipc://{folder}/{_SOCKET}", [new_password() for _ in range(self._plan.size)]
        )
        if self._plan.omniscient and samples:
            for name, array in zip(SAMPLE_FILES, (samples.features, samples.targets), strict=True):
                np.save(Path(folder, name), array)
        for worker in workers:
            login = Login(listener.endpoint, user_name(worker), listener.credentials[worker])
            config = replace(
                self._plan.config(worker, login, patience=math.inf),
                private_folder=folder,
                is_omniscient=bool(samples) and worker in self._plan.omniscient,
            )
            self._configs[worker] = config
        return listener

    def start(self, endpoint: str = "") -> None:
        for worker, config in self._configs.items():
            self._processes[worker] = start_worker(config, self._libraries)

    def _end(self) -> None:
        for child in self._processes.values():
            child.process.kill()
        for child in self._processes.values():
            child.close()
        self._processes, self._due = {}, {}

    def renew(self, recipe: Recipe, convicted: Collection[int]) -> None:
        self._end()
        self._libraries, self._configs = (
            recipe.libraries,
            {
                worker: replace(config, model=recipe.definition)
                for worker, config in self._configs.items()
                if worker not in convicted
            },
        )
        self.start()

    def tend(self) -> list[str]:
        news, now = [], monotonic()
        for worker, child in self._processes.items():
            if now > self._due.get(worker, math.inf):
                self._processes[worker] = start_worker(self._configs[worker], self._libraries)
                del self._due[worker]
            elif worker not in self._due and not ended_on_purpose(child.process.poll() or 0):
                self._due[worker] = now + _PAUSE_SECONDS * 2 ** self._deaths[worker]
                self._deaths[worker] += 1
                if self._deaths[worker] > RESTARTS:
                    self._due[worker] = math.inf
                    news.append(f"worker {worker} keeps dying, and is not started again.")
        return news

    def may_come(self, worker: int) -> bool:
        return worker in self._processes and self._processes[worker].process.poll() is None

    def stop(self) -> None:
        self._end()
        self._cleanup.close()
