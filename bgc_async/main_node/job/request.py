"""From what a caller passed, and what a resumed run has stored, to one checked request."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from ...data import DataOptions
from ...errors import InputError
from ...host.plugins import is_script
from ...models.building import ONLY_FOR_PROTECT
from ...models.definitions import LINEAR_MODELS, Definition, TorchModel, hidden_widths
from ...models.specs import OF_THE_DEVICE
from ...options import Scope, declared, flag
from ...store.log import Record, plain
from ...store.own_runs import recall
from ...text import listed, printable
from .settings import (
    BATCHES,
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
_PLACES = "listen", "key", "authorized", "dask", "fleet"


class UnnamedError(InputError):
    """A stored run needs something that only the user may name."""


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
    hardware: Any
    """What the spec of a stored run says of its device."""

    @property
    def factory(self) -> str | None:
        """The name of the user's model, if it has one."""
        return self.model if isinstance(self.model, str) and not self.settings.is_built_in else None

    def names(self) -> Record:
        """The code, files and addresses that the user has named, for `remember`."""
        facts = self.describe()
        names = facts["sources"] | {name: facts["operation"][name] for name in _PLACES}
        names["model"] = self.factory
        return {
            name: value for name, value in names.items() if value not in (None, OBJECT, BATCHES)
        }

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
    given: dict[str, Any] = {
        name: OPTIONS[name].check(value) for name, value in options.items() if value is not None
    }
    model, assignment = _bundle(given), given.get("assignment")
    spec = header["model"]["spec"] if header else {}
    device = spec.get("device", "cpu")
    if is_script(model):
        raise InputError(ONLY_FOR_PROTECT)
    if header:
        named = _named(header, given | {"data": data, "model": model})
        data, model = named.pop("data"), named.pop("model")
        given |= {name: value for name, value in named.items() if value is not None}
        # The user's model may have moved. Whether it is the same is found by computing.
        if hidden_widths(model) is None and not Settings(**header["settings"]).is_built_in:
            given.pop("model", None)
        if str(given.get("device")).partition(":")[0] == device:
            del given["device"]
        header = header | {"operation": header["operation"] | dict.fromkeys(_PLACES)}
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
        model = settings.model if model is None else model
        _check_device(settings)
    else:
        settings = replace(settings, device=device)
    return Request(
        settings,
        data_options,
        operation,
        data,
        given.get("test_data"),
        model,
        assignment,
        given.get("collate_fn"),
        frozenset(given),
        {k: v for k, v in spec.items() if k in OF_THE_DEVICE},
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


def _named(header: Record, given: Mapping[str, Any]) -> dict[str, Any]:
    """The code, files and addresses of a stored run. The log only says which of them it needs."""
    logged = {**header["sources"], "model": header["settings"]["model"]}
    logged |= {name: header["operation"].get(name) for name in _PLACES}
    own, named, lacking = recall(header["hash"]), {}, []
    for name, stored in logged.items():
        if (value := given.get(name)) is not None:
            named[name] = value
        elif stored == OBJECT:
            raise UnnamedError(
                f"this run took its {name} from Python. Pass the same {name}= again."
            )
        elif stored in (None, BATCHES) or (name == "model" and hidden_widths(stored) is not None):
            named[name] = stored
        elif name in own and not _is_stream(own[name]):
            named[name] = own[name]
        else:
            what = "the data" if name == "data" else flag(name)
            lacking.append(f"{what} (it was {printable(stored)})")
    if lacking:
        raise UnnamedError(
            "a run's folder is not trusted to choose code, files or addresses, and there is no "
            f"record that you started this run on this machine. Name {listed(lacking)} yourself."
        )
    return named


def _is_stream(name: str) -> bool:
    """Such as a pipe, which cannot give its data again and may never end."""
    return (path := Path(name)).exists() and not (path.is_file() or path.is_dir())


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


def _check_device(settings: Settings) -> None:
    if settings.device.partition(":")[0] in ("", "cpu"):
        return
    if settings.is_built_in:
        raise InputError("a built-in model computes on the CPU. Leave out --device.")
    if settings.portable:
        raise InputError("--portable is for CPUs only. Leave it out, or leave out --device.")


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
