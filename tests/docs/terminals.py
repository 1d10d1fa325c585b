"""Running blocks of the manual as a reader would."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path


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
