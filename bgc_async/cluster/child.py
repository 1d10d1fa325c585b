"""A worker process that a launcher started. It never outlives that launcher."""

import os
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import NoReturn

import numpy as np

from ..adversaries.loader import load_attack
from ..errors import BgcError, InputError
from ..samples import Samples
from ..worker.worker import Role, serve
from .worker_config import Orders

SAMPLE_FILES = ("features.npy", "targets.npy")
_WATCH_SECONDS = 0.2


def main() -> None:
    # Nothing to read means that the launcher died before it could write.
    if text := sys.stdin.read():
        work(Orders.from_json(text))
        # Tearing down the interpreter would take CPU from the workers that carry on.
        sys.stdout.flush()
        os._exit(0)


def work(orders: Orders) -> None:
    def leave(*_: object) -> NoReturn:
        if orders.private_folder and os.getppid() != orders.parent:
            shutil.rmtree(orders.private_folder, ignore_errors=True)
        os._exit(1)

    def watch() -> None:
        while os.getppid() == orders.parent:
            time.sleep(_WATCH_SECONDS)
        leave()

    # A stopped process whose launcher dies is woken by the kernel with SIGHUP.
    signal.signal(signal.SIGHUP, leave)
    threading.Thread(target=watch, daemon=True).start()
    try:
        attack = load_attack(orders.attack) if isinstance(orders.attack, str) else orders.attack
    except InputError as error:
        sys.exit(f"bgc worker: {error}")
    samples = None
    if orders.is_omniscient and orders.private_folder:
        files = (Path(orders.private_folder, name) for name in SAMPLE_FILES)
        samples = Samples(*(np.load(file, mmap_mode="r") for file in files))
    try:
        serve(orders.login, Role(orders.model, attack, orders.coalition, samples), orders.patience)
    except BgcError as error:
        # The main node has shown the cause already.
        sys.exit(error.exit_code)
