"""Where a protected step's time goes, by sampling the stacks of all its processes with py-spy."""

import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from .turns import command_for

_AT_THE_START = "_find_and_load|_probe|_set_up|Planner._try|adopt|_open|final_weights"
_IN_A_STEP = r";_fine_tuning |SideLoop|Router\._drain|Background"
AT_WORKERS = {
    "workers: rounding and adding gradients": r"hand_over|zeros \(|wrap \(|Layout.add",
    "workers: digests": "full_digest",
    "workers: loading and watching the module": r"Stage.load|_changed_in_place|(watching|undo).py",
    "workers: the model's forward and backward passes": "_wrapped_call_impl|_engine_run_backward",
    "workers: the rest": "",
}
AT_HOME = {
    "your process: the optimizer": "torch/optim/",
    "your process: receiving responses": "Router._drain",
    "your process: checking and decoding them": "Session._attempt|SentCall._verified",
    "your process: reading and sharing the weights": "Dispatcher.send|CallLearner.follow",
    "your process: the rest": "",
}
"""A stack counts for the first pattern that it matches."""


def shares(job: dict, steps: int) -> list[dict[str, float]]:
    """Of the workers' time, and of that of the user's process, after the first two steps."""
    whole, start = _stacks(job, 2 + steps), _stacks(job, 2)
    return [
        _shares(_counts(whole, which, patterns) - _counts(start, which, patterns), patterns)
        for which, patterns in (("worker/serving.py", AT_WORKERS), (_IN_A_STEP, AT_HOME))
    ]


def _stacks(job: dict, steps: int) -> list[str]:
    spy = [Path(sys.executable).with_name("py-spy"), "record", "--subprocesses", "--nonblocking"]
    with tempfile.NamedTemporaryFile("r") as stacks:
        command = [*spy, "--format", "raw", "--output", stacks.name, "--", *command_for(job)]
        subprocess.run(command, input=b"\n" * steps, stdout=subprocess.DEVNULL, check=False)
        return [line for line in stacks if not re.search(_AT_THE_START, line)]


def _counts(stacks: list[str], which: str, patterns: dict[str, str]) -> Counter:
    counts = Counter()
    for line in filter(re.compile(which).search, stacks):
        name = next(name for name, pattern in patterns.items() if re.search(pattern, line))
        counts[name] += int(line.rpartition(" ")[2])
    return counts


def _shares(counts: Counter, patterns: dict[str, str]) -> dict[str, float]:
    if not counts:
        sys.exit("py-spy took no samples. In a container, it needs the capability SYS_PTRACE.")
    return {name: counts[name] / counts.total() for name in patterns}
