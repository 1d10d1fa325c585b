"""The main node's own costs, and how a step grows with d, p and n."""

import asyncio
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import psutil

import bgc_async
from bgc_async.coding import combinations, field
from bgc_async.coding.assignments import cyclic
from bgc_async.coding.code import Batch, Code
from bgc_async.digests import vector_digest
from bgc_async.protocol.flowchart import verified_gradient
from bgc_async.protocol.state import Step

from .sizes import Sizes
from .turns import race, ratio

WORKERS, TOLERATE = 15, 3


def alternate(jobs: dict[str, Callable[[], object]], turns: int) -> dict[str, float]:
    """Median seconds of each job, run in turns after one warm-up."""
    seconds = {name: [] for name in jobs}
    for _ in range(turns + 1):
        for name, job in jobs.items():
            started = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def decoding_beside_krum(sizes: Sizes) -> dict:
    """The protocol on responses that have arrived: validation, all groups, and the gradient."""
    from flwr.server.strategy.aggregate import aggregate_krum

    code, d = Code(cyclic(WORKERS, TOLERATE + 1)), sizes.long_vector
    partials = np.random.default_rng(0).integers(-(2**40), 2**40, (WORKERS, d))
    weights = np.array([code.coefficients(worker) for worker in code.workers])
    responses = dict(enumerate(field.combine(weights, field.from_signed(partials))))

    class Arrived:
        async def responses(self, workers, needed):
            return responses

    def decode():
        batch = Batch(0, code, np.arange(WORKERS))
        step = Step(batch, d, TOLERATE, "compute", set(), Arrived(), None, lambda event: None)
        return loop.run_until_complete(verified_gradient(step)).gradient

    loop = asyncio.new_event_loop()
    combinations.prepare(WORKERS, d)
    assert (decode() == partials.sum(axis=0)).all()
    gradients = [([row.astype(np.float32)], 1) for row in partials]
    jobs = {
        "decode": decode,
        "digests": lambda: [vector_digest(response) for response in responses.values()],
        "krum": lambda: aggregate_krum(gradients, TOLERATE, 0),
    }
    return alternate(jobs, sizes.turns)


def _memory_of_steps(dimension: int) -> None:
    """Prints the peak over five steps, less the resident size when the workers have just joined."""

    async def measure(folder):
        random = np.random.default_rng(0)
        data = random.normal(size=(60, 999)), random.normal(size=(60, dimension // 1000))
        options = {"workers": WORKERS, "tolerate": TOLERATE, "model": "linear", "out": folder}
        async with bgc_async.open_cluster(data, **options) as cluster:
            parameters = cluster.initial_parameters() + 0.001
            idle = psutil.Process().memory_info().rss
            with open("/proc/self/clear_refs", "w") as file:  # noqa: PTH123
                file.write("5")
            for _ in range(5):
                parameters -= 0.001 * (await cluster.gradient(parameters)).gradient
            with open("/proc/self/status") as file:  # noqa: PTH123
                peak = next(int(line.split()[1]) for line in file if line.startswith("VmHWM"))
            print(json.dumps({"idle": idle, "peak": 1024 * peak}))

    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(folder))


def main_node_memory(sizes: Sizes) -> dict:
    code = f"import {__name__} as m; m._memory_of_steps({sizes.long_vector})"
    found = json.loads(subprocess.check_output([sys.executable, "-c", code]))
    return found | {"ratio": (found["peak"] - found["idle"]) / (8 * WORKERS * sizes.long_vector)}


def growth(sizes: Sizes) -> dict:
    """Real steps. Each contender has ten times the hidden units, the batch or the workers."""
    hidden, batch, workers = sizes.growth_base
    base = {"kind": "ours", "fashion": sizes.fashion, "tolerate": 2}
    base |= {"model": f"mlp:{hidden}", "batch_size": batch, "workers": workers}
    larger = {
        "d": {"model": f"mlp:{10 * hidden}"},
        "p": {"batch_size": 10 * batch},
        "n": {"workers": 10 * workers},
    }
    times = race(
        {"base": base} | {name: base | change for name, change in larger.items()}, sizes.cnn_turns
    )
    return {
        name: {
            kind: ratio(getattr(times[name], kind), getattr(times["base"], kind))
            for kind in ("wall", "cpu")
        }
        for name in larger
    }


def start_up(sizes: Sizes) -> dict:
    """The whole command for one step on the digits."""

    def command(*options):
        with tempfile.TemporaryDirectory() as folder:
            train = [sys.executable, "-m", "bgc_async", "train", "--steps=1", f"--out={folder}"]
            subprocess.run([*train, *options], check=True, capture_output=True)

    jobs = {f"{n} workers": lambda n=n: command(f"--workers={n}") for n in sizes.start_workers}
    return alternate({"`--single`": lambda: command("--single")} | jobs, min(3, sizes.turns))


def kappa(sizes: Sizes) -> list[dict]:
    """n = 8, s = 2, two liars in two rounds. Units are in runs by share, or dealt out in turn."""
    rows, matrix, attacks = [], cyclic(8, 3), dict.fromkeys((1, 4), "one-per-round")
    for power in range(4, sizes.largest_power + 1, 2):
        units = np.arange(2**power)
        row = {"power": power, "bound": (5 + 2) * 2 * math.ceil(math.log2(len(units)))}
        for name, shares in (("runs", units * 8 // len(units)), ("dealt", units % 8)):
            outcome = bgc_async.simulate(units[:, None], matrix[:, shares], 2, attacks)
            assert (outcome.gradient[0], outcome.convicted) == (units.sum(), [1, 4])
            row[name] = outcome.tournament_symbols
        rows.append(row)
    return rows
