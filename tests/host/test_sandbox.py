import errno
import os
import socket
import subprocess
from pathlib import Path

import pytest

from bgc_async.host import sandbox
from bgc_async.host.sandbox import Sandbox
from bgc_async.host.scratch import private_folder
from tests.support import python

HARMS = {
    "write": lambda: Path("mine").write_text("theirs"),
    "create": lambda: Path("new").touch(),
    "truncate": lambda: os.truncate("mine", 0),
    "remove": lambda: Path("mine").unlink(),
    "rename": lambda: Path("mine").rename("new"),
    "socket": socket.socket,
    "child": lambda: subprocess.run(["sh", "-c", "echo theirs > mine"], check=True),
}


@pytest.fixture(params=["the kernel", "Python"])
def confined(request, monkeypatch):
    Path("mine").write_text("mine")
    if request.param == "Python":
        monkeypatch.setattr(sandbox, "_SOCKET_CALL", {})
    return Sandbox()


@pytest.mark.parametrize("harm", HARMS)
def test_it_changes_no_file_and_opens_no_socket(confined, harm):
    with pytest.raises((PermissionError, subprocess.CalledProcessError)):
        confined(HARMS[harm])
    assert (confined(Path("mine").read_text), Path("new").exists()) == ("mine", False)


def test_other_threads_stay_free(confined):
    HARMS["write"]()
    socket.socket().close()
    assert Path("mine").read_text() == "theirs"


def test_the_scratch_folder_stays_writable(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    confined = Sandbox(str(scratch))
    assert confined(lambda: (scratch / "cache").write_text("abc")) == 3


@pytest.mark.parametrize("number", [425, 0x40000000 | 41], ids=["io_uring", "x32"])
def test_other_ways_to_a_socket_are_closed(number):
    with pytest.raises(PermissionError) as refusal:
        Sandbox()(lambda: sandbox._call("syscall", number, 0, 0, 0))
    assert refusal.value.errno == errno.EACCES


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
