"""A worker process that a launcher started. It never outlives that launcher."""

import os
import shutil
import signal
import sys
from pathlib import Path
from typing import NoReturn

import numpy as np

from ..adversaries.loader import load_attack
from ..errors import BgcError, InputError
from ..host.shared_memory import inherit
from ..models.forking import when_orphaned
from ..samples import Samples
from ..worker.options import WorkerOptions
from ..worker.serving import serve
from .worker_config import WorkerConfig

SAMPLE_FILES = ("features.npy", "targets.npy")


def main() -> None:
    # Nothing to read means that the launcher died before it could write.
    if text := sys.stdin.read():
        config = WorkerConfig.from_json(text)
        _held = inherit(config.tensors)
        work(config)
        # Tearing down the interpreter would take CPU from the workers that carry on.
        sys.stdout.flush()
        os._exit(0)


def work(config: WorkerConfig) -> None:
    def leave(*_: object) -> NoReturn:
        if config.private_folder and os.getppid() != config.parent:
            shutil.rmtree(config.private_folder, ignore_errors=True)
        os._exit(1)

    # A stopped process whose launcher dies is woken by the kernel with SIGHUP.
    signal.signal(signal.SIGHUP, leave)
    when_orphaned(config.parent, leave)
    try:
        attack = load_attack(config.attack) if isinstance(config.attack, str) else config.attack
    except InputError as error:
        sys.exit(f"bgc worker: {error}")
    samples = None
    if config.is_omniscient and config.private_folder:
        files = (Path(config.private_folder, name) for name in SAMPLE_FILES)
        samples = Samples(*(np.load(file, mmap_mode="r") for file in files))
    options = WorkerOptions(config.model, attack, config.coalition, samples)
    try:
        serve(config.login, options, config.patience)
    except BgcError as error:
        # The main node has shown the cause already.
        sys.exit(error.exit_code)
