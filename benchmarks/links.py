"""Bytes on the wire, a slow link, and workers of different speeds."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import mean
from unittest.mock import patch

import numpy as np

import bgc_async
from bgc_async.api.plan import traffic

from .contenders import remote_workers
from .sizes import Sizes, images

BALANCED = {"workers": 6, "tolerate": 2, "assignment": "balanced"}
SPEEDS = 1, 1, 2, 2, 4, 4


def _steps(
    data, environments=(), forward=lambda stack, endpoint: endpoint, **options
) -> list[dict]:
    """Each step's event, with d and the wall and CPU clocks when it was logged."""
    logging.disable()
    steps, facts = [], {}

    def on_event(event):
        if event["event"] == "run_started":
            facts["dimension"] = event["model"]["dimension"]
        elif event["event"] == "step":
            steps.append(event | facts | {"wall": time.monotonic(), "cpu": time.process_time()})

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if environments:
            options |= remote_workers(
                stack, folder, environments, options["model"], lambda at: forward(stack, at)
            )
        bgc_async.train(data, test_fraction=0, out=folder / "run", on_event=on_event, **options)
    return steps


def _each(steps: list[dict], clock: str) -> float:
    return (steps[-1][clock] - steps[0][clock]) / (len(steps) - 1)


def _some_images(sizes: Sizes) -> tuple:
    return tuple(array[:1024] for array in images(sizes.fashion))


def bytes_a_sample(sizes: Sizes) -> list[dict]:
    """Over all steps, the first too."""
    rows, inner = [], 2 * sizes.inner_steps
    local = {"local_steps": inner, "steps": sizes.traffic_steps}
    for options in ({"steps": 10 * sizes.traffic_steps}, local, local | {"compress": True}):
        steps = _steps(images(sizes.fashion), model=sizes.model, **options, **BALANCED)
        size, inner = steps[0]["dimension"], options.get("local_steps", 1)
        down, up = (8 * mean(s[way] for s in steps) / size for way in ("bytes_out", "bytes_in"))
        uploads = [mean(step["uploads"].get(str(w), 0) for step in steps) for w in range(6)]
        facts = {"down": down / 6, "up": up / 2, "saving": inner * 64 * 6 / (down + up)}
        rows.append({"inner": inner, "upload": max(uploads) / size} | facts | options)
    return rows


def slow_link(sizes: Sizes) -> dict:
    def forward(stack, endpoint):
        command = ["-m", "benchmarks.proxy", endpoint.rpartition(":")[2], str(sizes.link_speed)]
        proxy = stack.enter_context(
            subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE)
        )
        stack.callback(proxy.kill)
        return f"tcp://127.0.0.1:{int(proxy.stdout.readline())}"

    data, model = _some_images(sizes), "benchmarks.models:sleeping_mlp"
    workers = sizes.torch_workers
    variables = {"SECONDS_A_UNIT": str(sizes.link_sleep), "HIDDEN_WIDTH": str(sizes.link_width)}
    with patch.dict(os.environ, variables):
        alone = _steps(data, model=model, steps=4, single=True)
        one_step, dimension = _each(alone, "wall"), alone[0]["dimension"]
        plan = traffic(workers, 2, 1, dimension, sizes.link_speed, one_step, compress=True)[-1]
        inner = min(plan.local_steps, sizes.most_inner)
        job = {"model": model, "steps": 4, "local_steps": inner, "compress": True}
        steps = _steps(data, [{}] * workers, forward, **job, **BALANCED | {"workers": workers})
    assert not any(step["absent"] for step in steps)
    return {
        "speed": sizes.link_speed,
        "dimension": dimension,
        "one_step": one_step,
        "inner": job["local_steps"],
        "planned_computing": job["local_steps"] * one_step * 3 / workers,
        "planned_link": plan.link_seconds,
        "computing": mean(step["seconds_at_workers"] for step in steps[1:]),
        "step": _each(steps, "wall"),
        "main_cpu": _each(steps, "cpu"),
    }


def unlike_speeds(sizes: Sizes) -> dict:
    units, unit_seconds, found = sizes.speed_units, sizes.speed_sleep, {}
    environments = [{"SECONDS_A_UNIT": str(unit_seconds / speed)} for speed in SPEEDS]
    job = {"model": "benchmarks.models:Sleeper", "micro_batch": 2, "batch_size": 2 * units}
    for name, samples in {"whole": 2 * units, "drawn": 40 * units}.items():
        features = np.random.default_rng(0).normal(size=(samples, 2))
        options = job | BALANCED | {"tolerate": 1, "steps": 2 * sizes.turns + 1}
        steps = _steps((features, features[:, 0]), environments, **options)
        found[name] = _each(steps, "wall") / (2 * units * unit_seconds / sum(SPEEDS))
    return found
