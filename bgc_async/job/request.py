"""From what a caller passed, and what a resumed run has stored, to one checked request."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from ..data import DataOptions
from ..errors import InputError
from ..learning.definitions import LINEAR_MODELS, Definition, TorchModel
from ..options import Scope, declared, flag
from ..record.log import LOG_FORMAT, Record, plain
from ..text import listed, printable, suggest
from .settings import (
    ISLANDS,
    LOCAL_OPTIONS,
    MICRO_BATCH,
    OBJECT,
    OPTIONS,
    Operation,
    Settings,
    is_own_batches,
    stored_source,
)

Holder = TypeVar("Holder", Settings, DataOptions, Operation)

_MOST_ISLANDS, _MOST_LOCAL_STEPS = 4096, 1_000_000
_COMPRESS_ALONE = (
    "--compress needs local steps: it rounds how far an island has moved over many of them. "
    "Without them a step is one exact gradient, which rounding would change. Add --local-steps, "
    "such as 50, or leave out --compress."
)


@dataclass(frozen=True)
class Request:
    """Everything that the caller asked for, with what was stored filling the gaps on a resume."""

    settings: Settings
    data_options: DataOptions
    operation: Operation
    data: object
    test_data: object
    model: Definition
    assignment: ArrayLike | None
    collate_fn: Callable[[list[Any]], object] | None
    given: frozenset[str]
    format: int
    """Whose rules it computes by: a stored run keeps its own."""

    def describe(self) -> Record:
        """For the log."""
        operation = {
            name: value if isinstance(value, str | int | float) else None
            for name, value in vars(self.operation).items()
            if OPTIONS[name].scope is Scope.START
        }
        sources = {"data": stored_source(self.data), "test_data": stored_source(self.test_data)}
        return {
            "settings": asdict(self.settings),
            "data_options": asdict(self.data_options),
            "sources": sources,
            "operation": operation,
        }


def make_request(
    data: object, options: Mapping[str, object], header: Record | None = None
) -> Request:
    """Check the options of `train`, where None means not given. `header` opens a resumed log."""
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - OPTIONS.keys():
        raise InputError(f"there is no option '{printable(name)}'.{suggest(name, OPTIONS)}")
    given = {name: OPTIONS[name].check(value) for name, value in given.items()}
    model, assignment, test_data = _bundle(given), given.get("assignment"), given.get("test_data")
    for name in ("model", "assignment"):
        if not isinstance(given.get(name, ""), str):
            given[name] = OBJECT

    stored = header or {}
    settings = _filled(Settings, given, stored.get("settings"))
    data_options = _filled(DataOptions, given, stored.get("data_options"))
    operation = _filled(Operation, given, stored.get("operation"))
    if header is None:
        settings = replace(settings, batch_size=0) if is_own_batches(data) else settings
        settings = _completed(_with_islands(settings, given))
    else:
        data = _recalled(data, header["sources"]["data"], "data")
        test_data = _recalled(test_data, header["sources"]["test_data"], "test_data")
    model = _recalled(model, settings.model, "model")
    return Request(
        settings,
        data_options,
        operation,
        data,
        test_data,
        model,
        assignment,
        given.get("collate_fn"),
        frozenset(given),
        stored.get("format", LOG_FORMAT),
    )


def _filled(holder: type[Holder], given: Mapping[str, Any], stored: Record | None) -> Holder:
    """The given options over the stored ones or the defaults. Stored ones may be fixed."""
    ours = {name: value for name, value in given.items() if name in declared(holder)}
    if stored is None:
        return holder(**ours)
    before, after = holder(**stored), holder(**stored | ours)
    changes = [
        f"{flag(name)} was {printable(old)}, not {printable(new)}"
        for name in ours
        if not OPTIONS[name].allows(
            old := plain(getattr(before, name)), new := plain(getattr(after, name))
        )
    ]
    if changes:
        raise InputError(
            f"cannot resume with other settings: {'; '.join(changes)}. "
            "Leave that out, or start a new run."
        )
    return after


def _recalled(value: Any, stored: str | None, name: str) -> Any:
    if value is None and stored == OBJECT:
        raise InputError(f"this run took its {name} from Python. Pass the same {name}= again.")
    return stored if value is None else value


def _bundle(given: dict[str, Any]) -> Any:
    """The model, joined with a loss, optimiser or scheduler that came as Python objects."""
    model: Any = given.get("model")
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


def _with_islands(settings: Settings, given: Mapping[str, Any]) -> Settings:
    named = [name for name in LOCAL_OPTIONS if name in given]
    if named and "local_steps" not in given:
        raise InputError(f"{flag(named[0])} is for local steps. Add --local-steps, such as 50.")
    if settings.compress and settings.local_steps == 1:
        raise InputError(_COMPRESS_ALONE)
    if settings.local_steps == 1 and not named:
        return settings
    batch = settings.batch_size
    islands = settings.islands or next(k for k in range(ISLANDS, 0, -1) if batch % k == 0)
    if islands > _MOST_ISLANDS or settings.local_steps > _MOST_LOCAL_STEPS:
        raise InputError(
            f"use at most {_MOST_ISLANDS:,} --islands and {_MOST_LOCAL_STEPS:,} --local-steps."
        )
    if batch % islands:
        raise InputError(
            f"{islands} islands cannot share --batch-size {batch} equally. "
            f"Use --batch-size {max(1, round(batch / islands)) * islands}."
        )
    return replace(settings, islands=islands)


def _completed(settings: Settings) -> Settings:
    """Fill in the defaults that depend on other options."""
    is_brisk = settings.is_built_in and not settings.islands
    adam = 0.01 if settings.model in LINEAR_MODELS else 0.002 if is_brisk else 0.001
    lr = settings.lr or {"adam": adam, "sgd": 0.05, "momentum": 0.01}[settings.optimizer]
    if settings.is_built_in:
        if settings.micro_batch > 1:
            raise InputError("a built-in model's unit is one sample. Leave out --micro-batch.")
        return replace(settings, lr=lr, micro_batch=1)
    batch, micro = settings.batch_size, settings.micro_batch
    if settings.islands:
        return replace(settings, lr=lr, micro_batch=micro or MICRO_BATCH)
    if not micro:
        micro = next(size for size in range(MICRO_BATCH, 0, -1) if batch % size == 0)
        micro = micro if micro >= min(batch, 8) else MICRO_BATCH
    if batch % micro:
        raise InputError(
            f"--batch-size {batch} is not a multiple of --micro-batch {micro}. "
            f"Use --batch-size {max(1, round(batch / micro)) * micro}."
        )
    return replace(settings, lr=lr, micro_batch=micro)
