"""Workers that inherit a model or an adversary as a live object, with nothing pickled."""

import os
import select
import signal
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

from threadpoolctl import threadpool_limits

from ..models.forking import fork
from .child import work
from .worker_config import WorkerConfig

_LOOK_SECONDS = 0.2


class Fork:
    def __init__(self, task: Callable[[], None], has_own_group: bool = True) -> None:
        self._status: int | None = None
        self.pid = fork()
        if self.pid == 0:
            try:
                if has_own_group:
                    os.setpgid(0, 0)
                task()
            except Exception:
                traceback.print_exc()
            finally:
                os._exit(0)

    def poll(self, options: int = os.WNOHANG) -> int | None:
        if self._status is None:
            pid, status = os.waitpid(self.pid, options)
            self._status = os.waitstatus_to_exitcode(status) if pid else None
        return self._status

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)

    def wait(self) -> int:
        return self.poll(options=0) or 0


def fork_worker(config: WorkerConfig, has_own_group: bool = True) -> Fork:
    return Fork(partial(_work, replace(config, parent=os.getpid())), has_own_group)


def _work(config: WorkerConfig) -> None:
    threadpool_limits(1)
    work(config)


class ForkServer:
    """A fork that restarts dead workers, with the very code that the others were started with.

    Numbers go to it down one pipe, and each number with its exit status comes back up another.
    """

    def __init__(self, config: Mapping[int, WorkerConfig]) -> None:
        (wishes, self._wishes), (self._news, news) = os.pipe(), os.pipe()
        self._fork = Fork(partial(_serve_forks, config, wishes, news, os.getpid()))
        os.close(news)
        os.set_blocking(self._news, False)
        # With both of its ends open, writing to a pipe cannot fail if the fork has died.
        self._descriptors = wishes, self._wishes, self._news
        self._ended: dict[int, int] = {}

    def start(self, worker: int) -> "ServedProcess":
        self._ended.pop(worker, None)
        os.write(self._wishes, worker.to_bytes(2))
        return ServedProcess(self, worker)

    def status(self, worker: int) -> int | None:
        with suppress(BlockingIOError):
            while news := os.read(self._news, 4):
                self._ended[int.from_bytes(news[:2])] = int.from_bytes(news[2:], signed=True)
        return self._ended.get(worker)

    def stop(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._fork.pid, signal.SIGKILL)
        self._fork.kill()
        self._fork.wait()
        for descriptor in self._descriptors:
            os.close(descriptor)


class ServedProcess:
    """It ends with its server."""

    def __init__(self, server: ForkServer, worker: int) -> None:
        self._fork_server, self._worker = server, worker

    def poll(self) -> int | None:
        return self._fork_server.status(self._worker)

    def kill(self) -> None: ...
    def wait(self) -> None: ...


def _serve_forks(config: Mapping[int, WorkerConfig], wishes: int, news: int, launcher: int) -> None:
    running: dict[int, Fork] = {}
    waiting = select.poll()
    waiting.register(wishes, select.POLLIN)
    while os.getppid() == launcher:
        if waiting.poll(1000 * _LOOK_SECONDS):
            worker = int.from_bytes(os.read(wishes, 2))
            running[worker] = fork_worker(config[worker], has_own_group=False)
        for worker, process in list(running.items()):
            if (status := process.poll()) is not None:
                os.write(news, worker.to_bytes(2) + status.to_bytes(2, signed=True))
                del running[worker]
