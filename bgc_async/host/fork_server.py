"""The one way to start a process: as a fork of a clean server, never of the user's process.

The server is a new interpreter that imports the libraries which its forks need, and never computes.
So a fork has no threads and no device to inherit, starts in milliseconds, and shares the memory of
those libraries. The server ends with its last fork. If its owner dies, it kills its forks first.
"""

import ctypes
import gc
import importlib
import json
import os
import selectors
import shutil
import signal
import socket
import subprocess
import sys
import threading
import traceback
import weakref
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from . import allocator, gpus

_ENVIRONMENT = gpus.ENVIRONMENT | dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_WATCH_SECONDS = 0.2
_SIGNAL_ON_PARENTS_DEATH, _SET_NAME = 1, 15


def socket_pair() -> tuple[socket.socket, socket.socket]:
    """They block, whatever default timeout the user has set."""
    ours, theirs = socket.socketpair()
    ours.setblocking(True)
    theirs.setblocking(True)
    return ours, theirs


class Server:
    """It runs for as long as something holds it."""

    def __init__(self) -> None:
        self._control, theirs = socket_pair()
        start = f"import sys; sys.path[:] = {_path()!r}; from {__name__} import serve; serve()"
        with theirs:
            # In a group of its own, where Ctrl-C does not reach it.
            self._process = subprocess.Popen(
                [sys.executable, "-c", start],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                env=allocator.ENVIRONMENT | os.environ | _ENVIRONMENT,
                process_group=0,
            )
        self.owner = os.getpid()
        weakref.finalize(self, _stop, self._control, self._process, self.owner)

    @property
    def is_running(self) -> bool:
        return self.owner == os.getpid() and self._process.poll() is None

    def fork(self, request: Mapping[str, object], sockets: Collection[socket.socket]) -> None:
        text = json.dumps(request).encode()
        descriptors = [*(one.fileno() for one in sockets), 1, 2]
        with _LOCK:
            socket.send_fds(self._control, [len(text).to_bytes(4)], descriptors)
            self._control.sendall(text)


def _stop(control: socket.socket, process: "subprocess.Popen[bytes]", owner: int) -> None:
    if os.getpid() == owner:
        process.terminate()
        process.wait()
    control.close()


def _path() -> list[str]:
    return [*(str(Path(one).absolute()) for one in sys.path), str(Path(__file__).parents[2])]


_LOCK = threading.RLock()
_servers = weakref.WeakSet[Server]()


def server() -> Server:
    with _LOCK:
        if not (found := next((one for one in _servers if one.is_running), None)):
            _servers.add(found := Server())
        return found


class Process:
    """A fork that runs `main(socket)` of the module `entry`, in this process's environment."""

    def __init__(
        self, entry: str, name: str, libraries: Collection[str], folder: str | None
    ) -> None:
        """`top` shows its `name`. The server imports the `libraries` first, and removes `folder` if
        this process dies.
        """
        self._server: Server | None = server()
        self.socket, theirs = socket_pair()
        # The server writes the exit status to it, and kills the fork once it is shut down.
        self._life, their_life = socket_pair()
        self._status: int | None = None
        if gpus.driver_files():
            # Some libraries open the GPU as they are imported, and then no fork can use it.
            safe = "torch", __name__.partition(".")[0]
            libraries = [one for one in libraries if one.partition(".")[0] in safe]
        place = {"path": _path(), "cwd": str(Path.cwd()), "environment": os.environ | _ENVIRONMENT}
        request = {
            "entry": entry,
            "name": name,
            "libraries": sorted(libraries),
            "folder": folder,
            **place,
        }
        with theirs, their_life:
            self._server.fork(request, [theirs, their_life])

    def poll(self, flags: int = socket.MSG_DONTWAIT) -> int | None:
        """Its exit status, once it has ended."""
        if self._status is None:
            with suppress(BlockingIOError):
                data = self._life.recv(1, flags)
                self._status = int.from_bytes(data, signed=True) if data else -signal.SIGKILL
        return self._status

    def wait(self) -> int:
        return self.poll(0) or 0

    def kill(self) -> None:
        with suppress(OSError):
            self._life.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        if self._server and self._server.owner == os.getpid():
            self.kill()
            self.wait()
        self._server = None
        self.socket.close()
        self._life.close()


def serve() -> NoReturn:
    """In the server."""
    # Collections would take a fifth of the time of the imports.
    gc.disable()
    control, owner = socket.socket(fileno=os.dup(0)), os.getppid()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    woken, wake = socket.socketpair()
    wake.setblocking(False)
    signal.set_wakeup_fd(wake.fileno())
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    selector = selectors.PollSelector()
    selector.register(control, selectors.EVENT_READ)
    selector.register(woken, selectors.EVENT_READ)
    lives: dict[int, socket.socket] = {}
    folders: set[str] = set()
    try:
        while os.getppid() == owner:
            for key, _ in selector.select(_WATCH_SECONDS):
                if key.fileobj is woken:
                    woken.recv(4096)
                elif key.fileobj is control:
                    request, (channel, life, *output) = _next_request(control)
                    folders.update(filter(None, [request["folder"]]))
                    _import(request)
                    if not (pid := os.fork()):
                        os.close(life)
                        for one in (control, woken, wake, *lives.values()):
                            one.close()
                        _run(request, channel, output)
                    for descriptor in (channel, *output):
                        os.close(descriptor)
                    lives[pid] = socket.socket(fileno=life)
                    selector.register(lives[pid], selectors.EVENT_READ, pid)
                else:
                    selector.unregister(key.fileobj)
                    os.kill(key.data, signal.SIGKILL)
            _report_exits(lives, selector)
    finally:
        for pid in lives:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)


def _next_request(control: socket.socket) -> tuple[dict[str, Any], list[int]]:
    """Raises once the owner is gone."""
    size, descriptors, _, _ = socket.recv_fds(control, 4, 4)
    text = b""
    while part := control.recv(int.from_bytes(size) - len(text)):
        text += part
    return json.loads(text), descriptors


def _import(request: dict[str, Any]) -> None:
    sys.path[:] = request["path"]
    for name in (request["entry"], *request["libraries"]):
        # The fork meets any error again, and can report it.
        with suppress(Exception, SystemExit):
            importlib.import_module(name)
    # A collection would write to every object, and so copy most of the memory into each fork.
    gc.freeze()


def _report_exits(lives: dict[int, socket.socket], selector: selectors.BaseSelector) -> None:
    for pid in list(lives):
        ended, status = os.waitpid(pid, os.WNOHANG)
        if ended:
            with lives.pop(pid) as life:
                with suppress(KeyError):
                    selector.unregister(life)
                with suppress(OSError):
                    life.send((os.waitstatus_to_exitcode(status) % 256).to_bytes())


def _run(request: dict[str, Any], channel: int, output: list[int]) -> NoReturn:
    status = 1
    try:
        gc.enable()
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_SIGNAL_ON_PARENTS_DEATH, signal.SIGKILL)
            ctypes.CDLL(None).prctl(_SET_NAME, request["name"].encode())
        for number, descriptor in enumerate(output, start=1):
            os.dup2(descriptor, number)
            os.close(descriptor)
        os.chdir(request["cwd"])
        os.environ.clear()
        os.environ.update(request["environment"])
        importlib.invalidate_caches()
        os.set_inheritable(channel, False)
        importlib.import_module(request["entry"]).main(socket.socket(fileno=channel))
        status = 0
    except SystemExit as leaving:
        status = leaving.code if isinstance(leaving.code, int) else int(bool(leaving.code))
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        # Tearing down the interpreter would take CPU from the processes that carry on.
        os._exit(status)
