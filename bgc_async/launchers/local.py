"""Workers as processes on this machine, over ipc in a private folder.

One that dies is restarted up to 5 times, after a pause that doubles from half a second. Workers
exit within a moment of their main node, and remove its socket folder. If all were killed at once,
the next run removes it.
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
from typing import Protocol

import numpy as np

from ..host.memory import usable_cores
from ..host.scratch import private_folder
from ..host.shared_memory import KNOWN, places
from ..models.definitions import Definition
from ..samples import Samples
from ..transport.identity import Listener, Login, new_password, user_name
from .child import SAMPLE_FILES
from .forks import ForkServer, fork_worker
from .placement import RESTARTS, Placement, ended_on_purpose
from .worker_config import LaunchPlan, WorkerConfig, spawn

_SOCKET = "bgc-main.ipc"
_PAUSE_SECONDS = 0.5
"""Before a restart. It doubles, since each start takes CPU from the workers that carry on."""
_LONGEST_FOLDER = 70
"""A socket's path has room for about 100 bytes."""


class Process(Protocol):
    def poll(self) -> int | None: ...
    def kill(self) -> None: ...
    def wait(self) -> object: ...


class LocalProcesses(Placement):
    can_renew = True
    are_alike = True

    def __init__(self, plan: LaunchPlan) -> None:
        self._plan = plan
        self.crowding = 2.0 if plan.size >= usable_cores() else 1.0
        self._processes: dict[int, Process] = {}
        self._configs: dict[int, WorkerConfig] = {}
        self._deaths: Counter[int] = Counter()
        self._due: dict[int, float] = {}
        """When each dead worker is to start again."""
        self._fork_server: ForkServer
        self._running = ExitStack()
        self._cleanup = ExitStack()

    def prepare(self, workers: Sequence[int], samples: Samples | None) -> Listener:
        """Starts the workers too, so that forks inherit none of the main node's sockets."""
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
        self._start()
        return listener

    def _start(self) -> None:
        for worker, config in self._configs.items():
            self._processes[worker] = _spawn(config) if config.is_text else fork_worker(config)
        if not all(config.is_text for config in self._configs.values()):
            self._fork_server = ForkServer(self._configs)
            self._running.callback(self._fork_server.stop)

    def _end(self) -> None:
        for process in self._processes.values():
            process.kill()
        for process in self._processes.values():
            process.wait()
        self._running.close()
        self._processes, self._due = {}, {}

    def renew(self, model: Definition, convicted: Collection[int]) -> None:
        self._end()
        kept = {w: config for w, config in self._configs.items() if w not in convicted}
        self._configs = {worker: replace(config, model=model) for worker, config in kept.items()}
        self._start()

    def tend(self) -> list[str]:
        news, now = [], monotonic()
        for worker, process in self._processes.items():
            if now > self._due.get(worker, math.inf):
                config = self._configs[worker]
                again = _spawn(config) if config.is_text else self._fork_server.start(worker)
                self._processes[worker] = again
                del self._due[worker]
            elif worker not in self._due and not ended_on_purpose(process.poll() or 0):
                self._due[worker] = now + _PAUSE_SECONDS * 2 ** self._deaths[worker]
                self._deaths[worker] += 1
                if self._deaths[worker] > RESTARTS:
                    self._due[worker] = math.inf
                    news.append(f"worker {worker} keeps dying, and is not started again.")
        return news

    def may_come(self, worker: int) -> bool:
        return worker in self._processes and self._processes[worker].poll() is None

    def stop(self) -> None:
        self._end()
        self._cleanup.close()


def _spawn(config: WorkerConfig) -> Process:
    shared = list(KNOWN.values())
    return spawn(replace(config, tensors=places(shared)))
