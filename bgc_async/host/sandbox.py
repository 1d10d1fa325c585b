"""Confining a whole process, so that it can change no file and open no socket.

No code ever comes from outside, but an attribute may be a path or an address that the model's own
code then uses. On Linux, seccomp refuses sockets to every thread. Landlock refuses changes to files
to this thread, to all that it starts, and from its version 8 on to the threads that run already.
Wherever that leaves a gap, Python's own calls are refused in every thread as well.
"""

import ctypes
import os
import platform
import struct
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import gpus

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_WRITE_FILE, _REMOVE_OR_MAKE, _REFER, _TRUNCATE = 0x2, 0x1FF0, 0x2000, 0x4000
_NO_NEW_PRIVILEGES, _SET_FILTER = 38, 1
_SOCKET_CALL = {"x86_64": 41, "aarch64": 198}
_ARCHITECTURE = {"x86_64": 0xC000003E, "aarch64": 0xC00000B7}
_OPEN_A_RING, _FIRST_X32_CALL = 425, 0x40000000
"""An io_uring can open sockets too, and the x32 interface numbers its calls otherwise."""

_OPEN_TO_WRITE = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
_SECCOMP_CALL = {"x86_64": 317, "aarch64": 277}
_SECCOMP_ALL_THREADS, _LANDLOCK_ALL_THREADS, _ALL_THREADS_FROM = 1, 1 << 3, 8
_PATHS = {
    **dict.fromkeys(("os.remove", "os.rmdir"), ((0, 1),)),
    **dict.fromkeys(("os.mkdir", "os.chmod"), ((0, 2),)),
    **dict.fromkeys(("os.rename", "os.link"), ((0, 2), (1, 3))),
    **dict.fromkeys(("open", "os.truncate", "sqlite3.connect"), ((0, None),)),
}
"""For each of Python's audit events, which arguments are a path and the folder that it is in."""
_STARTING = "os.system", "os.exec", "os.posix_spawn", "subprocess.Popen"
_REFUSED = {"socket.__new__", "os.symlink"}


def confine(scratch: str) -> str:
    """`scratch` stays writable, and takes temporary files. Returns the gap in words, if any."""
    tempfile.tempdir = scratch
    os.environ.update(dict.fromkeys(("TMPDIR", "TORCHINDUCTOR_CACHE_DIR", *gpus.CACHES), scratch))
    gap = "write files, open sockets or start programs"
    with suppress(OSError):
        if sys.platform == "linux" and platform.machine() in _SOCKET_CALL:
            _call("prctl", _NO_NEW_PRIVILEGES, 1, 0, 0, 0)
            _forbid_sockets()
            gap = "write files or start programs"
            if _forbid_writing(scratch) or len(list(Path("/proc/self/task").iterdir())) == 1:
                return ""
            gap = ""
    _watch_python(Path(scratch).resolve(), may_start_programs=not gap)
    return gap


def _call(name: str, *arguments: int | bytes | None) -> int:
    wide = (ctypes.c_long(one) if isinstance(one, int) else one for one in arguments)
    result: int = getattr(ctypes.CDLL(None, use_errno=True), name)(*wide)
    if result < 0:
        raise OSError(ctypes.get_errno(), f"{name} failed")
    return result


def _forbid_writing(scratch: str) -> bool:
    """Returns whether it binds the other threads too."""
    version = _call("syscall", _CREATE_RULESET, None, 0, 1)
    binds_all = version >= _ALL_THREADS_FROM
    to_files = _WRITE_FILE | _TRUNCATE * (version >= 3)
    rights = to_files | _REMOVE_OR_MAKE | _REFER * (version >= 2)
    rules = _call("syscall", _CREATE_RULESET, struct.pack("=Q", rights), 8, 0)
    try:
        devices = dict.fromkeys([os.devnull, *map(str, gpus.driver_files())], to_files)
        for path, allowed in {**devices, scratch: rights}.items():
            beneath = os.open(path, os.O_PATH)
            try:
                _call("syscall", _ADD_RULE, rules, 1, struct.pack("=Qi", allowed, beneath), 0)
            finally:
                os.close(beneath)
        _call("syscall", _RESTRICT_SELF, rules, _LANDLOCK_ALL_THREADS if binds_all else 0)
    finally:
        os.close(rules)
    return binds_all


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
    address = struct.pack("HP", len(program), ctypes.addressof(code))
    if _call("syscall", _SECCOMP_CALL[machine], _SET_FILTER, _SECCOMP_ALL_THREADS, address):
        raise OSError("a thread has a filter of its own")


def _watch_python(scratch: Path, may_start_programs: bool) -> None:
    """A program is confined only if the kernel binds the thread that starts it."""
    earlier = {one.ident for one in threading.enumerate()} - {threading.get_ident()}

    def is_outside(path: Any, folder: int | None) -> bool:
        if isinstance(path, int):
            return False
        start = f"/dev/fd/{folder}" if folder not in (None, -1) else ""
        real = Path(start, os.fsdecode(path)).resolve()
        return not (real.is_relative_to(scratch) or real == Path(os.devnull))

    def is_refused(event: str, arguments: tuple[Any, ...]) -> bool:
        if event in _STARTING:
            return not may_start_programs or threading.get_ident() in earlier
        if event == "open" and not arguments[2] & _OPEN_TO_WRITE:
            return False
        return event in _REFUSED or any(
            is_outside(arguments[path], folder and arguments[folder])
            for path, folder in _PATHS[event]
        )

    watched = {*_PATHS, *_STARTING, *_REFUSED}

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in watched and is_refused(event, arguments):
            raise PermissionError(13, "Permission denied")

    sys.addaudithook(hook)
