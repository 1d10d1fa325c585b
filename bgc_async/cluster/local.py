"""Workers as processes on this machine, over ipc in a private folder."""

import fcntl
import math
import os
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from ..samples import Samples
from ..transport.identity import Door, Login, new_password, user_name
from .child import SAMPLE_FILES, work
from .orders import Crew, Orders, spawn
from .placement import Placement

_SOCKET = "bgc-main.ipc"
_LONGEST_FOLDER = 70
"""A socket's path has room for about 100 bytes."""


class Process(Protocol):
    def poll(self) -> int | None: ...
    def kill(self) -> None: ...
    def wait(self) -> int: ...


class LocalProcesses(Placement):
    def __init__(self, crew: Crew) -> None:
        self._crew = crew
        self._processes: dict[int, Process] = {}
        self._cleanup = ExitStack()

    def prepare(self, workers: Sequence[int], samples: Samples | None) -> Door:
        """Starts the workers too: a fork must come before the main node's sockets and threads."""
        folder = self._cleanup.enter_context(_private_folder())
        door = Door(f"ipc://{folder}/{_SOCKET}", [new_password() for _ in range(self._crew.size)])
        if self._crew.omniscient and samples:
            for name, array in zip(SAMPLE_FILES, (samples.features, samples.targets), strict=True):
                np.save(Path(folder, name), array)
        for worker in workers:
            login = Login(door.endpoint, user_name(worker), door.credentials[worker])
            orders = replace(
                self._crew.orders(worker, login, patience=math.inf),
                private_folder=folder,
                is_omniscient=bool(samples) and worker in self._crew.omniscient,
            )
            self._processes[worker] = spawn(orders) if orders.is_text else Fork(orders)
        return door

    def may_come(self, worker: int) -> bool:
        return self._processes[worker].poll() is None

    def stop(self) -> None:
        for process in self._processes.values():
            process.kill()
        for process in self._processes.values():
            process.wait()
        self._cleanup.close()


@contextmanager
def _private_folder() -> Iterator[str]:
    """Locked while in use, so that the next run can sweep up after one that was killed whole."""
    parent = tempfile.gettempdir()
    parent = parent if len(os.fsencode(parent)) <= _LONGEST_FOLDER else "/tmp"
    for socket in Path(parent).glob(f"bgc-*/{_SOCKET}"):
        with suppress(OSError), _locked(socket.parent):
            shutil.rmtree(socket.parent)
    folder = tempfile.mkdtemp(prefix="bgc-", dir=parent)
    with _locked(folder):
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _locked(folder: str | Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


class Fork:
    """A worker that inherits a model or an adversary as a live object, with nothing pickled."""

    def __init__(self, orders: Orders) -> None:
        orders = replace(orders, parent=os.getpid())
        self._status: int | None = None
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self._pid = os.fork()
        if self._pid == 0:
            try:
                os.setpgid(0, 0)
                signal.set_wakeup_fd(-1)
                for number in (signal.SIGINT, signal.SIGTERM):
                    signal.signal(number, signal.SIG_DFL)
                if torch := sys.modules.get("torch"):
                    # The parent's thread pool is not inherited, and using it would hang.
                    torch.set_num_threads(1)
                threadpool_limits(1)
                work(orders)
            except Exception:
                traceback.print_exc()
            finally:
                os._exit(0)

    def poll(self, options: int = os.WNOHANG) -> int | None:
        if self._status is None:
            pid, status = os.waitpid(self._pid, options)
            self._status = status if pid else None
        return self._status

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self._pid, signal.SIGKILL)

    def wait(self) -> int:
        return self.poll(options=0) or 0
