"""What faults cost: `python -m benchmarks.faults` prints the figures of docs/faults.md. Linux."""

import logging
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import bgc_async

HOSTILE = [
    *(f"flood,kind={kind},megabytes=2000" for kind in ("small", "replay", "multipart", "oversize")),
    "garbage,kind=nesting",
    "garbage,kind=declared",
    "impersonate",
    "lie-then-stall",
    "silent",
    "slow",
    "crash",
]


def train(attack=None, steps=500, watch=lambda event: None, faulty=(3,), **options):
    logging.disable()
    moments = []

    def on_event(event):
        if event["event"] == "step":
            moments.append(time.perf_counter())
            watch(event)

    with tempfile.TemporaryDirectory() as folder:
        attacks = dict.fromkeys(faulty, f"{attack},start=1") if attack else {}
        result = bgc_async.train(
            steps=steps, attacks=attacks, out=folder, on_event=on_event, **options
        )
    return result.model_sha256, moments[-1] - moments[0]


def slowdowns():
    print(
        "\n| worker 3 of 7 | time of 500 steps, over a clean run's | less one second |\n"
        "|---|---|---|"
    )
    attacks = [None, "crash", "silent", "slow,delay=0.01", "slow,delay=0.1", "slow,delay=2"]
    turns = [{attack: train(attack)[1] for attack in attacks} for _ in range(3)]
    for attack in attacks[1:]:
        whole, rest = (
            statistics.median((t[attack] - less) / t[None] for t in turns) for less in (0, 1)
        )
        print(f"| `{attack}` | {whole:.2f} | {'' if attack == 'crash' else f'{rest:.2f}'} |")


def mostly_gone():
    print("\n| 6 workers of 7 gone | time of a step, over --single's |\n|---|---|")
    for model, batch_size in (("mlp:64", 256), ("mlp:1024,256", 1400)):
        job = {"model": model, "batch_size": batch_size}
        stalled = {"attack": "slow,delay=1000", "faulty": range(6)}
        turns = [
            _step_seconds(**job, **stalled) / _step_seconds(**job, single=True) for _ in range(3)
        ]
        print(f"| `{model}`, batch {batch_size} | {statistics.median(turns):.2f} |")


def _step_seconds(**options):
    seconds = []
    with threadpool_limits(1):
        train(steps=60, watch=lambda event: seconds.append(time.perf_counter()), **options)
    return statistics.median(np.diff(seconds))


def peak(attack):
    """In a process of its own, whose high-water mark is then this run's."""
    code = (
        f"from benchmarks.faults import train; print(train({attack!r})[0]);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    digest, kilobytes = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    return digest, int(kilobytes) * 1024 / 1e6


def memory():
    digest, clean = peak(None)
    print(f"\n| plug-in | peak memory above a clean run's {clean:.0f} MB |\n|---|---|")
    for attack in HOSTILE:
        found, megabytes = peak(attack)
        assert found == digest
        print(f"| `{attack}` | {megabytes - clean:+.0f} MB |")


def long_run():
    def watch(event):
        if event["step"] in (1000, 10_000, 19_999):
            resident = psutil.Process().memory_info().rss
            print(f"step {event['step']}: the main node has {resident / 1e6:.1f} MB")

    train("flood,probability=0.01", steps=20_000, watch=watch)


if __name__ == "__main__":
    long_run()  # First, while the process is fresh.
    slowdowns()
    mostly_gone()
    memory()
