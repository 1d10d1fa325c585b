"""The options of a run, each declared once."""

import argparse
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ...coding.assignments import GENERATORS
from ...data.options import DataOptions
from ...errors import InputError
from ...host.plugins import absolute
from ...models.definitions import LINEAR_MODELS, TorchModel, hidden_widths
from ...models.optimizers import OPTIMIZERS
from ...models.provenance import Source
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
from ...text import printable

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
    script: Source | None = None
    """The running one, which remote workers may run too."""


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


def _device(flag: str, device: object) -> str:
    if not re.fullmatch(r"[a-z_]{1,40}(:[0-9]{1,3})?", str(device)):
        raise InputError(f'{flag} must name a device, such as "cuda", not {printable(device)!r}.')
    return str(device)


_DEVICE = Kind("str | torch.device", _device)
_PATH = Kind("str | PathLike", lambda flag, path: stored_source(path))
_MODEL = Kind("str | Module | TorchModel | GradientFunction", _model, words=LINEAR_MODELS)
_ASSIGNMENT = Kind("str | PathLike | ArrayLike", _assignment, words=GENERATORS)
_BATCH = Kind(
    "int | str",
    lambda flag, size: whole(0).check(flag, 0 if size == "full" else size),
    {"type": _batch_size},
)
_NAMED = choice(*OPTIMIZERS)
_OPTIMIZER = replace(
    _NAMED,
    accepts="str | Callable",
    check=lambda flag, value: _NAMED.check(flag, value) if isinstance(value, str) else value,
)

_shaping = partial(option, scope=Scope.MODEL, group="model")
_local = partial(option, scope=Scope.MODEL, group="local steps")
_workers = partial(option, scope=Scope.RUN, group="workers")
_machines = partial(option, None, scope=Scope.START, group="other machines")
_run = partial(option, scope=Scope.CALL, group="the run")
_function = partial(option, None, Kind("Callable"), scope=Scope.MODEL, group=None)


@dataclass(frozen=True)
class Settings:
    """Fixed for the life of a run."""

    model: str = _shaping(
        "mlp:64",
        _MODEL,
        help='"linear", "logistic", hidden widths such as "mlp:256,128", "FILE.py:FACTORY" or '
        '"MODULE:FACTORY" (default: "{}"). An MLP uses ReLU. Your own model is a '
        "`torch.nn.Module`, a `TorchModel` or a `GradientFunction`, or a factory that returns one.",
    )
    steps: int = _shaping(
        500,
        whole(1),
        scope=Scope.LENGTH,
        help="Verified steps to take (default: {}). With `resume`, a higher number extends "
        "the run.",
        metavar="N",
    )
    batch_size: int = _shaping(
        256,
        _BATCH,
        help='Samples in a step, or "full" (default: {}). Each epoch is shuffled, and drops a '
        "short last batch. For your own model on files or arrays, whole micro-batches are "
        "shuffled.",
        metavar="N",
    )
    """0 is the whole training set."""
    micro_batch: int = _shaping(
        0,
        whole(1),
        help=f"Samples per micro-batch of your own model (default: {MICRO_BATCH}, or the next "
        "smaller number that divides the batch).",
        metavar="N",
    )
    optimizer: str = _shaping(
        "adam",
        _OPTIMIZER,
        help='"adam", "sgd", or "momentum" at 0.9 (default: "{}"). For a module, it may also be a '
        "function from its parameters to an optimiser.",
    )
    lr: float = _shaping(
        0.0,
        POSITIVE,
        help="The learning rate (default: by model and optimiser). Adam's is 0.01 for a linear or "
        "logistic model, 0.002 for an MLP, and 0.001 for your own model or an MLP with local "
        "steps. SGD's is 0.05, and momentum's 0.01.",
        metavar="X",
    )
    seed: int = _shaping(
        0,
        whole(0),
        help="The seed for the split, initial weights, the batches and dropout (default: {}).",
        metavar="N",
    )
    portable: bool = _shaping(
        False, SWITCH, help="Make a PyTorch model give the same bits on any x86 or ARM CPU."
    )
    device: str = _shaping(
        "",
        _DEVICE,
        help='Where a PyTorch model computes, such as "cuda" or "cpu" (default: where its '
        "parameters are). Every machine of the run needs the same kind of device.",
        metavar="KIND",
    )
    local_steps: int = _local(
        1,
        whole(1),
        help="How many optimiser steps come between exchanges (default: {}). `steps` counts the "
        "exchanges.",
        metavar="H",
    )
    islands: int = _local(
        0,
        whole(1),
        help=f"How many copies of the model take local steps (default: {ISLANDS}, or the next "
        "smaller number that divides the batch).",
        metavar="K",
    )
    """0 without local steps."""
    outer_lr: float = _local(
        0.7,
        POSITIVE,
        help="The rate of the Nesterov step on the islands' mean change (default: {}).",
        metavar="X",
    )
    outer_momentum: float = _local(
        0.7, FRACTION, help="The momentum of that step (default: {}).", metavar="X"
    )
    compress: bool = _local(
        False, SWITCH, help="With local steps, send a few bits per parameter each way."
    )
    workers: int = _workers(
        7, whole(), help="The number of workers, up to 1,000 (default: {}).", metavar="N"
    )
    tolerate: int = _workers(
        2, whole(), help="How many workers may be faulty, called s (default: {}).", metavar="S"
    )
    redundancy: int = _workers(
        1,
        whole(),
        help="Each sample goes to s + u workers, and this is u (default: {}). Up to u − 1 of them "
        "can be late at no cost.",
        metavar="U",
    )
    assignment: str = _workers(
        "cyclic",
        _ASSIGNMENT,
        help='Who holds which samples: "cyclic", "balanced", "fractional", "random", or a 0/1 '
        'matrix or its file (default: "{}"). A balanced one sends the fewest bytes and follows '
        "the workers' speeds. A matrix fixes n and u.",
    )
    leaf: LeafRule = _workers(
        "compute",
        choice("compute", "vote"),
        help='How a tournament ends (default: "{}"). Either the main node computes the unit, or '
        'its holders "vote", as in the paper. A run checks a vote before it convicts, so that '
        "saves no work.",
    )
    rebalance: bool = _workers(
        False,
        SWITCH,
        help="Reassign the data after a conviction, or a lasting absence or change of speed. It "
        "is off unless all workers are invited.",
    )
    single: bool = _workers(
        False, SWITCH, help="Use no workers, and train the same model on the main node alone."
    )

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

    timeout: float | None = _workers(
        None,
        POSITIVE,
        scope=Scope.START,
        help="The longest wait for a worker, in seconds (default: adapts to the workers). With "
        "local steps, it is multiplied by their number and by `islands`.",
        metavar="SECONDS",
    )
    spot_check: float | None = _workers(
        None,
        CHANCE,
        scope=Scope.START,
        help="The chance that the main node also computes a whole step (default: 0.01, or 0 if no "
        "fault is tolerated).",
        metavar="P",
    )
    threads: int | None = _workers(
        None,
        CORES,
        scope=Scope.CALL,
        help="Cores for the main node's own computations (default: 1, or all for a built-in "
        "model). A resumed run does not remember it.",
        metavar="N",
    )
    listen: str | None = _machines(
        TEXT,
        help='Wait for workers on other machines, at "tcp://HOST:PORT".',
        metavar="tcp://HOST:PORT",
    )
    key: str | None = _machines(
        _PATH,
        help="The main node's .key_secret file (default: one is made and kept for you).",
        metavar="FILE",
    )
    authorized: str | None = _machines(
        _PATH, help="A folder with the .key of each worker that needs no invitation.", metavar="DIR"
    )
    fleet: str | None = _machines(
        _PATH,
        help="A private folder that keeps invited workers from one run to the next. It is made on "
        "first use, and also remembers who is convicted.",
        metavar="DIR",
    )
    dask: "str | Client | None" = _machines(
        Kind("str | Client"),
        help="Place the workers on the Dask scheduler at this address. A `Client` also works.",
        metavar="ADDRESS",
    )
    out: str | None = _run(
        None,
        _PATH,
        help="The run's folder (default: `logs/<time>`). An earlier run is never overwritten.",
        metavar="DIR",
    )
    resume: str | None = _run(
        None,
        _PATH,
        help="The folder of a run to continue, with its stored settings. Unless you started it on "
        "this machine, name its data, model and addresses again.",
        metavar="DIR",
    )
    checkpoint_every: int = _run(
        0,
        whole(1),
        scope=Scope.START,
        help="Steps between checkpoints (default: about 5 seconds' worth).",
        metavar="STEPS",
    )
    attacks: Mapping[int, Any] | None = _run(
        None,
        Kind("Mapping[int, Adversary | str]"),
        group=None,
        help="For a drill, an adversary or its name for some workers, by number. The flag is "
        "`--attack WORKERS=NAME[,key=value...]`.",
    )
    """Only the launcher looks inside. The record is the protocol's, which knows of none."""
    on_event: "Callable[[Record], None] | None" = _function(
        scope=Scope.CALL,
        help="Called with each event of the log, and with `opened`, `waiting` and `inner_steps`. "
        "Without it, warnings go to the logger `bgc_async`.",
    )


@dataclass(frozen=True)
class Extras:
    """What joins the data or the model. The log holds their digests, which must not change."""

    test_data: object = _shaping(
        None,
        Kind("object"),
        group="data",
        help="Data to score the model on (default: a seeded part of the training data).",
        metavar="PATH",
    )
    loss: object = _function(
        help="For a module, `loss(output, targets)`. The default is cross-entropy for classes, and "
        "else the mean squared error."
    )
    scheduler: object = _function(
        help="For a module, a function from the optimiser to a scheduler."
    )
    collate_fn: object = _function(help="Makes a batch of a Dataset's items, as in a `DataLoader`.")


OPTIONS = declared(DataOptions, Extras, Settings, Operation)
