"""The sandbox binds a whole process. Each case has a process of its own."""

import ctypes
import errno
import os
import socket
import struct
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from bgc_async.host import sandbox
from bgc_async.host.child import Child
from bgc_async.host.scratch import private_folder
from tests.support import python

HARMS = {
    "write": lambda: Path("mine").write_text("theirs"),
    "create": lambda: Path("new").touch(),
    "truncate": lambda: os.truncate("mine", 0),
    "remove": lambda: Path("mine").unlink(),
    "rename": lambda: Path("mine").rename("new"),
    "from scratch": lambda: Path(tempfile.mkstemp()[1]).replace("mine"),
    "socket": socket.socket,
    "child": lambda: subprocess.run(["sh", "-c", "echo theirs > mine"], check=True),
}


def hide_landlock():
    """Its first system call then fails with ENOSYS, as on an old kernel."""
    lines = (0x20, 0, 0, 0), (0x15, 0, 1, 444), (6, 0, 0, 0x50000 | 38), (6, 0, 0, 0x7FFF0000)
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *line) for line in lines))
    sandbox._call("prctl", 38, 1, 0, 0, 0)
    sandbox._call("prctl", 22, 2, struct.pack("HP", len(lines), ctypes.addressof(code)))


def in_a_finalizer(work):
    class Dropped:
        def __del__(self):
            work()

    Dropped()


def in_a_new_thread(work):
    (thread := threading.Thread(target=work)).start()
    thread.join()


def refusals(scratch, has_landlock, place):
    def attempt():
        for name, harm in HARMS.items():
            try:
                harm()
            except (PermissionError, subprocess.CalledProcessError):
                refused.append(name)

    if not has_landlock:
        hide_landlock()
    refused, earlier = [], ThreadPoolExecutor(1)
    if not place:
        earlier.submit(int).result()
    gap = sandbox.confine(scratch)
    place(attempt) if place else earlier.submit(attempt).result()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cache").write_text("abc")
    return refused, gap


@pytest.mark.parametrize("has_landlock", [True, False], ids=["Landlock", "no Landlock"])
@pytest.mark.parametrize(
    "place", [in_a_finalizer, in_a_new_thread, None], ids=["del", "new", "old"]
)
def test_nothing_changes_a_file_or_opens_a_socket_but_scratch_stays_writable(has_landlock, place):
    Path("mine").write_text("mine")
    with private_folder() as scratch, closing(Child()) as child:
        refused, gap = child.call(refusals, scratch, has_landlock, place)
    assert (refused, Path("mine").read_text(), Path("new").exists()) == (list(HARMS), "mine", False)
    assert has_landlock or gap == "write files or start programs"


@pytest.mark.parametrize("number", [425, 0x40000000 | 41], ids=["io_uring", "x32"])
def test_other_ways_to_a_socket_are_closed(tmp_path, number):
    with closing(Child()) as child, pytest.raises(PermissionError, match=f"Errno {errno.EACCES}"):  # noqa: PT012
        child.confine(str(tmp_path))
        child.call(sandbox._call, "syscall", number, 0, 0, 0)


def test_the_next_start_removes_the_folder_of_a_killed_process_and_no_other(tmp_path):
    script = f"""if True:
        import os
        from bgc_async.host.scratch import private_folder
        with private_folder({str(tmp_path)!r}):
            os.kill(os.getpid(), 9)"""
    with private_folder(str(tmp_path)) as in_use:
        python("-c", script)
        assert len(list(tmp_path.iterdir())) == 2
        with private_folder(str(tmp_path)) as newest:
            assert set(map(str, tmp_path.iterdir())) == {in_use, newest}
