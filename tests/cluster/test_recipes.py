"""The recipes of the manual's page on other machines, run as they stand there."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tests.support import ROOT, free_endpoint

pytestmark = pytest.mark.slow
PAGE = (ROOT / "docs/clusters.md").read_text().partition("## A Dask cluster")[0]


@pytest.fixture
def blocks():
    """On loopback, and on a port that is free."""
    page = re.sub(r"tcp://[\d.]+:5555", free_endpoint(), PAGE)
    return re.findall(r"```sh\n(.*?)```", page, re.DOTALL)


def end(terminal):
    with suppress(ProcessLookupError):
        os.killpg(terminal.pid, signal.SIGKILL)


def together(*blocks):
    """Each in a terminal of its own. Returns what the first printed."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    options = {"env": environment, "text": True, "start_new_session": True}
    with ExitStack() as stack:
        terminals = []
        for block in blocks:
            terminal = subprocess.Popen(["bash", "-ec", block], stdout=subprocess.PIPE, **options)
            terminals.append(stack.enter_context(terminal))
            stack.callback(end, terminal)
        printed = [terminal.communicate(timeout=300)[0] for terminal in terminals]
        assert [terminal.returncode for terminal in terminals] == [0] * len(blocks)
    return printed[0]


def digest(printed):
    return re.search("[0-9a-f]{64}", printed)[0]


def test_hosts_that_you_do_not_trust(blocks):
    together(blocks[0])
    assert digest(together(*blocks[1:5])) == digest(together("bgc train --single --out single"))


def test_rented_machines(blocks):
    pytest.importorskip("torch")
    shutil.copytree(ROOT / "examples", "examples")
    plan, main, workers, checks = blocks[5:]
    together(blocks[0])
    assert "--local-steps" in together(plan)
    together(main, workers)
    assert "The owner of this key lied: in step 2" in together(checks)
