"""A model of ten million parameters: its CPU time, and the main node's memory."""

import ctypes
import logging
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import bgc_async
from bgc_async.main_node.workers.requests import Requests

from .models import mlp
from .overhead import medians
from .sizes import Sizes, images
from .turns import race, ratio

JOB = {"batch_size": 384, "micro_batch": 64}
CLUSTER = {"tolerate": 2, "assignment": "balanced", "checkpoint_every": 1000}


class _Mallinfo(ctypes.Structure):
    _fields_ = (("fields", ctypes.c_size_t * 10),)


def _memory(sizes: Sizes) -> dict:
    """In a process of its own, whose `Requests` is changed to mark where a step begins."""
    logging.disable()
    mallinfo, begin, is_over = ctypes.CDLL(None).mallinfo2, Requests.begin_step, threading.Event()
    mallinfo.restype, readings, found = _Mallinfo, [], {"responses": 0, "with_gradient": 0}

    def read():
        fields = mallinfo().fields
        readings.append(fields[4] + fields[7])  # Mapped, and in use on the heaps.

    def begin_step(*arguments):
        begin(*arguments)
        readings.clear()
        read()

    def watch():
        while not is_over.wait(0.005):
            read()

    def on_event(event):
        if event["event"] == "run_started":
            found["dimension"] = event["model"]["dimension"]
        elif event["event"] in ("round", "step") and event["step"]:
            read()
            name = "responses" if event["event"] == "round" else "with_gradient"
            found[name] = max(found[name], (max(readings) - readings[0]) / (8 * found["dimension"]))
            found["bytes"] = event.get("bytes_in", 0) + event.get("bytes_out", 0)

    Requests.begin_step = begin_step
    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        data, model = [a[:1920] for a in images(sizes.fashion)], mlp(*[sizes.large_width] * 2)
        options = {"steps": 4, "test_fraction": 0, "out": folder, "on_event": on_event}
        bgc_async.train(
            tuple(data), model=model, workers=sizes.torch_workers, **JOB, **CLUSTER, **options
        )
    is_over.set()
    return found


def large_model(sizes: Sizes) -> dict:
    job = JOB | {"fashion": sizes.fashion, "widths": [sizes.large_width] * 2}
    ours = job | CLUSTER | {"kind": "ours", "workers": sizes.torch_workers}
    times = race(
        {
            "plain": job | {"kind": "plain_torch", "micro_batch": JOB["batch_size"]},
            "cut": job | {"kind": "plain_torch"},
            "single": ours | {"single": True},
            "ours": ours,
        },
        sizes.cnn_turns,
    )
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        memory = pool.submit(_memory, sizes).result()
    return memory | {
        "medians": medians(times),
        "single_over_plain": ratio(times["single"].cpu, times["plain"].cpu),
        "ours_over_single": ratio(times["ours"].cpu, times["single"].cpu),
    }
