"""A thread that can change no file and open no socket, for running a model on a stranger's values.

No code ever comes from outside, but an attribute may be a path or an address that the model's own
code then uses. Linux enforces this with Landlock and seccomp, which bind the thread and whatever it
starts. Without them only Python's own calls are refused, and a library's compiled code is not.
"""

import ctypes
import os
import platform
import struct
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from .scratch import private_folder

T = TypeVar("T")

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_WRITE_FILE, _REMOVE_OR_MAKE, _REFER, _TRUNCATE = 0x2, 0x1FF0, 0x2000, 0x4000
_NO_NEW_PRIVILEGES, _SET_SECCOMP, _FILTER = 38, 22, 2
_SOCKET_CALL = {"x86_64": 41, "aarch64": 198}
_ARCHITECTURE = {"x86_64": 0xC000003E, "aarch64": 0xC00000B7}
_OPEN_A_RING, _FIRST_X32_CALL = 425, 0x40000000
"""An io_uring can open sockets too, and the x32 interface numbers its calls otherwise."""

_OPEN_TO_WRITE = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
_OS_CALLS = "remove", "rename", "rmdir", "mkdir", "link", "symlink", "truncate", "chmod", "system"
_REFUSED_EVENTS = {"socket.__new__", "subprocess.Popen", *(f"os.{name}" for name in _OS_CALLS)}
_watched = threading.local()


class Sandbox:
    """Calling it runs some work in that thread."""

    def __init__(self, scratch: str | None = None) -> None:
        """`scratch` is a folder that stays writable."""
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="bgc-sandbox")
        self._thread = self._executor.submit(threading.get_ident).result()
        self.is_enforced = self(lambda: _confine(scratch))
        """Whether by the kernel."""

    def __call__(self, work: Callable[[], T], /) -> T:
        future = self._executor.submit(work)
        try:
            return future.result()
        finally:
            if not future.done():
                # Ctrl-C reaches only the main thread, and Python would wait for this one.
                stop = ctypes.py_object(KeyboardInterrupt)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self._thread), stop)


@contextmanager
def scratch_folder() -> Iterator[str]:
    """From here on, this whole process keeps its temporary files there, as torch.compile needs."""
    with private_folder() as folder:
        tempfile.tempdir = os.environ["TMPDIR"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = folder
        yield folder


def _confine(scratch: str | None) -> bool:
    try:
        if sys.platform != "linux" or platform.machine() not in _SOCKET_CALL:
            raise OSError("this system has no Landlock")
        _call("prctl", _NO_NEW_PRIVILEGES, 1, 0, 0, 0)
        _forbid_sockets()
        _forbid_writing(scratch)
    except OSError:
        _watch_python()
        _watched.is_confined = True
        return False
    return True


def _call(name: str, *arguments: int | bytes | None) -> int:
    wide = (ctypes.c_long(one) if isinstance(one, int) else one for one in arguments)
    result: int = getattr(ctypes.CDLL(None, use_errno=True), name)(*wide)
    if result < 0:
        raise OSError(ctypes.get_errno(), f"{name} failed")
    return result


def _forbid_writing(scratch: str | None) -> None:
    version = _call("syscall", _CREATE_RULESET, None, 0, 1)
    to_files = _WRITE_FILE | _TRUNCATE * (version >= 3)
    rights = to_files | _REMOVE_OR_MAKE | _REFER * (version >= 2)
    rules = _call("syscall", _CREATE_RULESET, struct.pack("=Q", rights), 8, 0)
    try:
        for path, allowed in (
            {os.devnull: to_files} | ({scratch: rights} if scratch else {})
        ).items():
            beneath = os.open(path, os.O_PATH)
            try:
                _call("syscall", _ADD_RULE, rules, 1, struct.pack("=Qi", allowed, beneath), 0)
            finally:
                os.close(beneath)
        _call("syscall", _RESTRICT_SELF, rules, 0)
    finally:
        os.close(rules)


def _forbid_sockets() -> None:
    machine = platform.machine()
    # The two middle numbers are the lines to skip if a test holds, and if it does not.
    program = [
        (0x20, 0, 0, 4),  # Load the architecture of the system call.
        (0x15, 0, 4, _ARCHITECTURE[machine]),  # Another has other numbers, so it fails.
        (0x20, 0, 0, 0),  # Load its number.
        (0x35, 2, 0, _FIRST_X32_CALL),
        (0x15, 1, 0, _OPEN_A_RING),
        (0x15, 0, 1, _SOCKET_CALL[machine]),
        (0x06, 0, 0, 0x5000D),  # Fail with EACCES.
        (0x06, 0, 0, 0x7FFF0000),  # Allow it.
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("=HBBI", *line) for line in program))
    _call("prctl", _SET_SECCOMP, _FILTER, struct.pack("HP", len(program), ctypes.addressof(code)))


@cache
def _watch_python() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        is_refused = event in _REFUSED_EVENTS or (event == "open" and arguments[2] & _OPEN_TO_WRITE)
        if is_refused and getattr(_watched, "is_confined", False):
            raise PermissionError(13, "Permission denied")

    sys.addaudithook(hook)
