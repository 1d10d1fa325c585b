"""A run's options: their defaults, their checks, and what a resumed run may not change."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ..coding.assignments import GENERATORS
from ..data import DataOptions
from ..errors import InputError
from ..learning.definitions import TASKS, TorchModel, hidden_widths
from ..learning.optimizers import OPTIMIZERS
from ..plugins import absolute
from ..protocol.state import LeafRule
from ..record.log import Record, plain
from ..text import listed, printable, suggest

OBJECT = "<object>"
"""Stands in the log for a model, data or assignment that was passed from Python."""

_LARGEST = 2**53 - 1
_DEFAULT_MICRO_BATCH = 64


@dataclass(frozen=True)
class Settings:
    """Fixed for the life of a run. Only those up to `seed` shape the model."""

    model: str = "mlp:64"
    steps: int = 500
    batch_size: int = 256
    """0 is the whole training set."""
    micro_batch: int = 0
    optimizer: str = "adam"
    lr: float = 0.0
    seed: int = 0
    workers: int = 7
    tolerate: int = 2
    redundancy: int = 1
    assignment: str = "cyclic"
    leaf: LeafRule = "compute"
    rebalance: bool = False
    single: bool = False

    @property
    def is_built_in(self) -> bool:
        return self.model != OBJECT and hidden_widths(self.model) is not None


@dataclass(frozen=True)
class Operation:
    """How this process runs it. These may differ each time that a run is resumed."""

    attacks: Mapping[int, Any] = field(default_factory=dict)
    timeout: float = 60.0
    listen: str | None = None
    key: str | None = None
    authorized: str | None = None
    dask: Any = None
    out: str | None = None
    resume: str | None = None
    checkpoint_every: int = 0
    on_event: Callable[[Record], None] | None = None


@dataclass(frozen=True)
class Request:
    """Everything that the caller asked for, with what was stored filling the gaps on a resume."""

    settings: Settings
    data_options: DataOptions
    operation: Operation
    data: Any
    test_data: Any
    model: Any
    assignment: Any
    given: frozenset[str]

    def describe(self) -> Record:
        """For the log. Attacks are left out: the record is the protocol's, which knows of none."""
        operation = self.operation
        return {
            "settings": asdict(self.settings),
            "data_options": asdict(self.data_options),
            "sources": {"data": _source(self.data), "test_data": _source(self.test_data)},
            "operation": {
                name: getattr(operation, name)
                for name in ("timeout", "listen", "key", "authorized", "checkpoint_every")
            }
            | {"dask": operation.dask if isinstance(operation.dask, str) else None},
        }


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def make_request(data: Any, options: Mapping[str, Any], header: Record | None = None) -> Request:
    """Check the options of `train`, where None means not given. `header` opens a resumed log."""
    given = {name: _normal(name, value) for name, value in options.items() if value is not None}
    known = [f.name for kind in (Settings, DataOptions, Operation) for f in fields(kind)]
    for name in given.keys() - {*known, "test_data", "loss", "scheduler"}:
        raise InputError(f"there is no option '{printable(name)}'.{suggest(name, known)}")
    model = _bundle(given)
    assignment = given.get("assignment")
    for name in ("model", "assignment"):
        if not isinstance(given.get(name, ""), str):
            given[name] = OBJECT

    def pick(kind: Any) -> dict[str, Any]:
        return {f.name: given[f.name] for f in fields(kind) if f.name in given}

    test_data = given.get("test_data")
    if header is None:
        settings = _completed(Settings(**pick(Settings)))
        data_options, operation = DataOptions(**pick(DataOptions)), Operation(**pick(Operation))
    else:
        settings = _unchanged(Settings(**header["settings"]), pick(Settings))
        data_options = _unchanged(DataOptions(**header["data_options"]), pick(DataOptions))
        operation = Operation(**header["operation"] | pick(Operation))
        data = _recalled(data, header["sources"]["data"], "data")
        test_data = _recalled(test_data, header["sources"]["test_data"], "test_data")
    model = _recalled(model, settings.model, "model")
    return Request(
        settings, data_options, operation, data, test_data, model, assignment, frozenset(given)
    )


def _source(source: Any) -> str | None:
    if isinstance(source, str | os.PathLike):
        return str(Path(source).expanduser().absolute())
    return None if source is None else OBJECT


def _recalled(value: Any, stored: str | None, name: str) -> Any:
    if value is None and stored == OBJECT:
        raise InputError(f"this run took its {name} from Python. Pass the same {name}= again.")
    return stored if value is None else value


def _bundle(given: dict[str, Any]) -> Any:
    """The model, joined with a loss, optimiser or scheduler that came as Python objects."""
    model = given.get("model")
    extras: dict[str, Any] = {
        name: given.pop(name) for name in ("loss", "scheduler") if name in given
    }
    if not isinstance(given.get("optimizer", ""), str):
        extras["optimizer"] = given.pop("optimizer")
    if not extras:
        return model
    if isinstance(model, TorchModel):
        return replace(model, **extras)
    if not hasattr(model, "named_parameters"):
        raise InputError(
            f"{listed(extras)} as objects need model= to be a torch.nn.Module. "
            "A factory can return bgc_async.TorchModel(module, ...) instead."
        )
    return TorchModel(model, **extras)


def _normal(name: str, value: Any) -> Any:
    """One option, checked on its own and in the form that is stored."""
    least = {"steps": 1, "batch_size": 0, "micro_batch": 1, "seed": 0, "checkpoint_every": 1}
    choices = {"optimizer": list(OPTIMIZERS), "leaf": ["compute", "vote"]}
    if name == "batch_size" and value == "full":
        return 0
    if name in (*least, "workers", "tolerate", "redundancy"):
        lowest = least.get(name, -_LARGEST)
        if not isinstance(value, numbers.Integral) or not lowest <= int(value) <= _LARGEST:
            bound = f" from {lowest} to 2^53" if name in least else ""
            raise InputError(f"{flag(name)} must be a whole number{bound}, not {printable(value)}.")
        return int(value)
    if name in ("lr", "timeout"):
        if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{flag(name)} must be a number above 0, not {printable(value)}.")
        return float(value)
    if (
        name in choices
        and (isinstance(value, str) or name == "leaf")
        and value not in choices[name]
    ):
        raise InputError(f"{flag(name)} must be one of {listed(choices[name])}.")
    if name in ("key", "authorized", "out", "resume"):
        return _source(value)
    if name == "assignment" and isinstance(value, str | os.PathLike) and value not in GENERATORS:
        return _source(value)
    if name == "model" and isinstance(value, str):
        return absolute(value) if hidden_widths(value) is None else value.replace(" ", "")
    return bool(value) if name in ("single", "rebalance") else value


def _completed(settings: Settings) -> Settings:
    """Fill in the defaults that depend on other options."""
    adam = 0.01 if settings.model in TASKS else 0.002 if settings.is_built_in else 0.001
    lr = settings.lr or {"adam": adam, "sgd": 0.05, "momentum": 0.01}[settings.optimizer]
    if settings.is_built_in:
        if settings.micro_batch > 1:
            raise InputError("a built-in model's unit is one sample. Leave out --micro-batch.")
        return replace(settings, lr=lr, micro_batch=1)
    batch, micro = settings.batch_size, settings.micro_batch
    if not micro:
        micro = next(size for size in range(_DEFAULT_MICRO_BATCH, 0, -1) if batch % size == 0)
        micro = micro if micro >= min(batch, 8) else _DEFAULT_MICRO_BATCH
    if batch % micro:
        raise InputError(
            f"--batch-size {batch} is not a multiple of --micro-batch {micro}. "
            f"Use --batch-size {max(1, round(batch / micro)) * micro}."
        )
    return replace(settings, lr=lr, micro_batch=micro)


def _unchanged(stored: Any, given: Mapping[str, Any]) -> Any:
    before, after = plain(asdict(stored)), plain(asdict(replace(stored, **given)))
    changes = [
        f"{flag(name)} was {printable(before[name])}, not {printable(after[name])}"
        for name in given
        if before[name] != after[name]
    ]
    if changes:
        raise InputError(
            f"cannot resume with other settings: {'; '.join(changes)}. "
            "Leave that out, or start a new run."
        )
    return stored
