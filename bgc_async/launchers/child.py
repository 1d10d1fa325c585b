"""A worker in a process that a launcher has started. That process is also its executor."""

import os
import sys
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from ..adversaries.loader import load_attack
from ..errors import BgcError, InputError
from ..host.child import Child
from ..host.parcels import Parcel
from ..host.shared_memory import KNOWN, SharedBytes
from ..samples import Samples
from ..worker.options import WorkerOptions
from ..worker.serving import serve
from .worker_config import WorkerConfig

SAMPLE_FILES = ("features.npy", "targets.npy")


def start_worker(config: WorkerConfig, libraries: Collection[str] = ()) -> Child:
    """It never outlives this process."""
    child = Child([__name__, *libraries], config.private_folder, "bgc-worker")
    child.become(_work, config, os.getpid(), list(KNOWN.values()))
    return child


def _work(config: WorkerConfig, launcher: int, tensors: Sequence[SharedBytes]) -> None:
    """It holds the launcher's `tensors`, and so need not be sent them."""
    # Standard output is for the main node's result.
    os.dup2(2, 1)
    try:
        attack = config.attack.open() if isinstance(config.attack, Parcel) else config.attack
        adversary = load_attack(attack) if isinstance(attack, str) else attack
    except InputError as error:
        print(f"bgc worker: {error}", file=sys.stderr)
        sys.exit(1)
    samples = None
    if config.is_omniscient and config.private_folder:
        files = (Path(config.private_folder, name) for name in SAMPLE_FILES)
        samples = Samples(*(np.load(file, mmap_mode="r") for file in files))
    # Only a worker on the main node's machine has a private folder.
    main = launcher if config.private_folder else None
    options = WorkerOptions(config.model, adversary, config.coalition, samples, main_process=main)
    try:
        serve(config.login, options, config.patience)
    except BgcError as error:
        # The main node has shown the cause already.
        sys.exit(error.exit_code)
