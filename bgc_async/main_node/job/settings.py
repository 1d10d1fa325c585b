"""The options of a run, each declared once."""

import argparse
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ...coding.assignments import GENERATORS
from ...data.options import DataOptions
from ...host.plugins import absolute
from ...models.definitions import TorchModel, hidden_widths
from ...models.optimizers import OPTIMIZERS
from ...options import (
    CHANCE,
    CORES,
    FRACTION,
    POSITIVE,
    SWITCH,
    TEXT,
    Kind,
    Scope,
    choice,
    declared,
    option,
    whole,
)
from ...protocol.state import LeafRule

if TYPE_CHECKING:
    from distributed import Client

    from ...store.log import Record

OBJECT = "<object>"
"""Stands in the log for a model, data or assignment that was passed from Python."""
BATCHES = "<batches>"
"""Stands in the log for `OwnBatches`."""
MICRO_BATCH = 64
ISLANDS = 4
LOCAL_OPTIONS = "islands", "outer_lr", "outer_momentum"


@dataclass(frozen=True)
class OwnBatches:
    """The data of a loop that brings its own batches. Workers may load `model` by another name."""

    model: TorchModel


def is_own_batches(source: object) -> bool:
    return isinstance(source, OwnBatches) or (isinstance(source, str) and source == BATCHES)


def stored_source(source: object) -> str | None:
    if is_own_batches(source):
        return BATCHES
    if isinstance(source, str | os.PathLike):
        return str(Path(source).expanduser().absolute())
    return None if source is None else OBJECT


def _model(flag: str, model: object) -> object:
    if not isinstance(model, str):
        return model
    return absolute(model) if hidden_widths(model) is None else model.replace(" ", "")


def _assignment(flag: str, assignment: ArrayLike | os.PathLike[str]) -> object:
    is_file = isinstance(assignment, str | os.PathLike) and assignment not in GENERATORS
    return stored_source(assignment) if is_file else assignment


def _batch_size(text: str) -> int | str:
    if text != "full" and not text.isdecimal():
        raise argparse.ArgumentTypeError("give a whole number, or 'full'")
    return text if text == "full" else int(text)


_PATH = Kind(str, lambda flag, path: stored_source(path))
_BATCH = Kind(
    int,
    lambda flag, size: whole(0).check(flag, 0 if size == "full" else size),
    {"type": _batch_size},
)
_NAMED = choice(*OPTIMIZERS)
_OPTIMIZER = replace(
    _NAMED, check=lambda flag, value: _NAMED.check(flag, value) if isinstance(value, str) else value
)
_OBJECT = Kind(object)

_shaping = partial(option, scope=Scope.MODEL, group="model")
_local = partial(option, scope=Scope.MODEL, group="local steps")
_workers = partial(option, scope=Scope.RUN, group="workers")
_machines = partial(option, None, scope=Scope.START, group="other machines")


@dataclass(frozen=True)
class Settings:
    """Fixed for the life of a run."""

    model: str = _shaping(
        "mlp:64",
        Kind(str, _model),
        help="linear, logistic, mlp:256,128, FILE.py:FACTORY or MODULE:FACTORY (default: {})",
    )
    steps: int = option(500, whole(1), Scope.LENGTH, "model", "(default: {})", "N")
    batch_size: int = _shaping(256, _BATCH, help="or 'full' (default: {})", metavar="N")
    """0 is the whole training set."""
    micro_batch: int = _shaping(
        0, whole(1), help=f"the unit of your own model (default: {MICRO_BATCH})", metavar="N"
    )
    optimizer: str = _shaping("adam", _OPTIMIZER, help="(default: {})")
    lr: float = _shaping(0.0, POSITIVE, help="(default: by model and optimiser)", metavar="X")
    seed: int = _shaping(0, whole(0), help="(default: {})", metavar="N")
    portable: bool = _shaping(False, SWITCH, help="a PyTorch model gives the same bits on any CPU")
    local_steps: int = _local(
        1, whole(1), help="optimiser steps between two exchanges (default: {})", metavar="H"
    )
    islands: int = _local(
        0, whole(1), help=f"units that share each batch (default: {ISLANDS})", metavar="K"
    )
    """0 without local steps."""
    outer_lr: float = _local(0.7, POSITIVE, help="(default: {:g})", metavar="X")
    outer_momentum: float = _local(0.7, FRACTION, help="Nesterov's (default: {})", metavar="X")
    compress: bool = _local(False, SWITCH, help="send a few bits a parameter, each way")
    workers: int = _workers(7, whole(), help="(default: {})", metavar="N")
    tolerate: int = _workers(
        2, whole(), help="faulty workers to withstand (default: {})", metavar="S"
    )
    redundancy: int = _workers(
        1, whole(), help="each sample goes to S + U workers (default: {})", metavar="U"
    )
    assignment: str = _workers(
        "cyclic",
        Kind(str, _assignment),
        help="{} (default), balanced, fractional, random, or a 0/1 matrix file",
    )
    leaf: LeafRule = _workers(
        "compute", choice("compute", "vote"), help="how a tournament ends (default: {})"
    )
    rebalance: bool = _workers(
        False, SWITCH, help="reassign the data after a conviction or a lasting absence"
    )
    single: bool = _workers(False, SWITCH, help="no workers: the same training in one process")

    @property
    def passes(self) -> int:
        """The inner steps of all islands in one step, or 1 without local steps."""
        return self.local_steps * max(1, self.islands)

    @property
    def is_built_in(self) -> bool:
        return self.model != OBJECT and hidden_widths(self.model) is not None


@dataclass(frozen=True)
class Operation:
    """How this process runs it. These may differ each time that a run is resumed."""

    timeout: float | None = option(
        None,
        POSITIVE,
        Scope.START,
        "workers",
        "the longest wait, for each inner step of each island (default: by the work)",
        "SECONDS",
    )
    spot_check: float | None = option(
        None,
        CHANCE,
        Scope.START,
        "workers",
        "the chance that the main node also computes a step (default: 0.01; 0 at --tolerate 0)",
        "P",
    )
    threads: int | None = option(
        None,
        CORES,
        Scope.CALL,
        "workers",
        "cores for the main node's own units, and so for --single; same bits",
        "N",
    )
    listen: str | None = _machines(
        TEXT,
        help="wait for remote workers: invited ones, or those in --authorized",
        metavar="tcp://HOST:PORT",
    )
    key: str | None = _machines(_PATH, help="this node's .key_secret", metavar="FILE")
    authorized: str | None = _machines(
        _PATH, help="a folder with each worker's .key", metavar="DIR"
    )
    dask: "str | Client | None" = _machines(
        TEXT, help="place the workers on a Dask cluster", metavar="ADDRESS"
    )
    out: str | None = option(None, _PATH, Scope.CALL, "the run", "(default: logs/<time>)", "DIR")
    resume: str | None = option(
        None, _PATH, Scope.CALL, "the run", "continue a run with its stored settings", "DIR"
    )
    checkpoint_every: int = option(
        0, whole(1), Scope.START, "the run", "(default: about every 5 seconds)", "STEPS"
    )
    attacks: Mapping[int, Any] | None = option(None, _OBJECT, Scope.CALL)
    """Only the launcher looks inside. The record is the protocol's, which knows of none."""
    on_event: "Callable[[Record], None] | None" = option(None, _OBJECT, Scope.CALL)


@dataclass(frozen=True)
class Extras:
    """What joins the data or the model. The log holds their digests, which must not change."""

    test_data: object = option(None, TEXT, Scope.MODEL, "data", "(default: a seeded split)", "PATH")
    loss: object = option(None, _OBJECT, Scope.MODEL)
    scheduler: object = option(None, _OBJECT, Scope.MODEL)
    collate_fn: object = option(None, _OBJECT, Scope.MODEL)


OPTIONS = declared(DataOptions, Extras, Settings, Operation)
