import os
import socket
import subprocess
from pathlib import Path

import pytest

from bgc_async import sandbox
from bgc_async.sandbox import Sandbox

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
