"""What crashed, slow and hostile workers cost in time and memory."""

import logging
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np

import bgc_async

from .sizes import Sizes


def train(attack: str | None, steps: int, faulty=(3,), **options) -> tuple[str, list[float]]:
    """The model's digest, and when each step ended."""
    moments = []

    def on_event(event):
        if event["event"] == "step":
            moments.append(time.perf_counter())

    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        attacks = dict.fromkeys(faulty, f"{attack},start=1") if attack else {}
        result = bgc_async.train(
            steps=steps, attacks=attacks, out=folder, on_event=on_event, **options
        )
    return result.model_sha256, moments


def slowdowns(sizes: Sizes) -> dict[str, float]:
    turns = [
        {attack: np.ptp(train(attack, sizes.fault_steps)[1]) for attack in (None, *sizes.faults)}
        for _ in range(sizes.seeds)
    ]
    return {one: statistics.median(t[one] / t[None] for t in turns) for one in sizes.faults}


def mostly_gone(sizes: Sizes) -> list[dict]:
    def seconds(attack, **options):
        return statistics.median(np.diff(train(attack, 60, range(6), **options)[1]))

    rows = []
    for model, batch_size in sizes.stalled:
        job = {"model": model, "batch_size": batch_size}
        turns = [
            seconds("slow,delay=1000", **job) / seconds(None, **job, single=True)
            for _ in range(sizes.seeds)
        ]
        rows.append(job | {"ratio": statistics.median(turns)})
    return rows


def _peak(attack: str | None, steps: int) -> tuple[str, int]:
    """In a process of its own, whose high-water mark is then this run's."""
    code = (
        f"from benchmarks.faults import train; print(train({attack!r}, {steps})[0]);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    digest, kilobytes = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    return digest, 1024 * int(kilobytes)


def flooded(sizes: Sizes) -> dict[str, int]:
    digest, clean = _peak(None, sizes.fault_steps)
    digests, peaks = zip(*(_peak(one, sizes.fault_steps) for one in sizes.hostile), strict=True)
    assert set(digests) == {digest}, "an attack changed the model"
    return {"clean": clean, "attacked": max(peaks)}
