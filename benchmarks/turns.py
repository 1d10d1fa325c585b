"""Contenders as live processes that take turns, so that a drifting machine treats them alike.

A contender calls `tick()` after each step. After every few it reports, and blocks until its next
turn. CPU time is that of the process and all its descendants.
"""

import json
import statistics
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import psutil

STEPS_A_TURN = 4


class Clock:
    """The contender's side."""

    def __init__(self, steps_a_turn: int = STEPS_A_TURN) -> None:
        self._steps_a_turn = steps_a_turn
        self._seconds: list[float] = []
        self._started = time.perf_counter()

    def tick(self) -> None:
        self._seconds.append(time.perf_counter() - self._started)
        if len(self._seconds) == self._steps_a_turn:
            print(json.dumps(self._seconds), file=sys.__stdout__, flush=True)
            self._seconds = []
            if not sys.stdin.readline():
                raise SystemExit
        self._started = time.perf_counter()


class Memory(NamedTuple):
    """Bytes of PSS."""

    total: int
    main_node: int
    workers: int


@dataclass
class Times:
    """Seconds a step, one figure for each turn."""

    wall: list[float] = field(default_factory=list)
    cpu: list[float] = field(default_factory=list)
    main_cpu: list[float] = field(default_factory=list)
    """Of the first process alone."""
    kernel_cpu: list[float] = field(default_factory=list)
    """The part of `cpu` that was spent in the kernel."""
    steps: list[float] = field(default_factory=list)
    """The wall time of every step, those of the warm-up turn included."""
    memory: list[Memory] = field(default_factory=list)
    """Read often during one more turn and once after it."""


def ratio(ours: list[float], theirs: list[float]) -> float:
    return statistics.median(a / b for a, b in zip(ours, theirs, strict=True))


def _family(pid: int) -> list[psutil.Process]:
    first = psutil.Process(pid)
    return [first, *first.children(recursive=True)]


def _cpu_seconds(pid: int, descendants: bool = True) -> float:
    total = 0.0
    for process in _family(pid) if descendants else [psutil.Process(pid)]:
        with suppress(psutil.NoSuchProcess, OSError):
            tasks = list(Path(f"/proc/{process.pid}/task").glob("*/schedstat"))
            # Linux counts nanoseconds there, where cpu_times() has ticks of 10 ms.
            precise = sum(int(task.read_text().split()[0]) for task in tasks) / 1e9
            # Only the ticks include threads and children that have ended.
            ticks = process.cpu_times()
            total += max(precise, ticks.user + ticks.system) + sum(ticks[2:4]) * descendants
    return total


def _kernel_seconds(pid: int) -> float:
    total = 0.0
    for process in _family(pid):
        with suppress(psutil.NoSuchProcess):
            total += process.cpu_times().system + process.cpu_times().children_system
    return total


def _is_of_a_worker(process: psutil.Process) -> bool:
    lineage = (process, *process.parents())
    return any(one.name() == "bgc-worker" or "worker" in one.cmdline()[3:4] for one in lineage)


def _memory(pid: int) -> Memory:
    sizes = {False: 0, True: 0}
    for process in _family(pid):
        with suppress(psutil.NoSuchProcess):
            sizes[_is_of_a_worker(process)] += process.memory_full_info().pss
    return Memory(sum(sizes.values()), main_node=sizes[False], workers=sizes[True])


@contextmanager
def _reading_memory(pid: int, readings: list[Memory]):
    def watch():
        while not is_over.wait(0.05):
            readings.append(_memory(pid))

    is_over, watcher = threading.Event(), threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        is_over.set()
        watcher.join()
    readings.append(_memory(pid))


def _turn(process: subprocess.Popen) -> list[float]:
    print(file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def _cpu_once_idle(pid: int) -> float:
    """Stragglers that were not waited for finish on their own contender's account."""
    previous, current = -1.0, _cpu_seconds(pid)
    while current - previous > 0.003:
        time.sleep(0.01)
        previous, current = current, _cpu_seconds(pid)
    return current


def command_for(arguments: dict) -> list[str]:
    return [sys.executable, "-m", "benchmarks.contenders", json.dumps(arguments)]


def race(contenders: dict[str, dict], turns: int, reads_memory: bool = False) -> dict[str, Times]:
    """Each contender is the arguments of `benchmarks.contenders`. Its first turn is a warm-up."""
    times = {name: Times() for name in contenders}
    with ExitStack() as stack:
        processes = {}
        for name, arguments in contenders.items():
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            processes[name] = stack.enter_context(
                subprocess.Popen(command_for(arguments), text=True, **pipes)
            )
            times[name].steps += json.loads(processes[name].stdout.readline())
        for _ in range(turns):
            for name, process in processes.items():
                before, main_before = _cpu_seconds(process.pid), _cpu_seconds(process.pid, False)
                kernel_before, seconds = _kernel_seconds(process.pid), _turn(process)
                times[name].cpu.append((_cpu_once_idle(process.pid) - before) / len(seconds))
                main = _cpu_seconds(process.pid, descendants=False) - main_before
                times[name].main_cpu.append(main / len(seconds))
                kernel = _kernel_seconds(process.pid) - kernel_before
                times[name].kernel_cpu.append(kernel / len(seconds))
                times[name].wall.append(statistics.mean(seconds))
                times[name].steps += seconds
        for name, process in processes.items() if reads_memory else ():
            with _reading_memory(process.pid, times[name].memory):
                _turn(process)
    return times
