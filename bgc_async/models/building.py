"""From what the user named or passed to a model, at the main node and at workers."""

import importlib
import inspect
import math
import operator
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

from ..errors import BgcError, InputError
from ..host.parcels import Parcel
from ..host.plugins import forget_modules, is_script, load_object, modules_of
from ..samples import Array
from ..text import describe
from . import script
from .backend import Backend
from .definitions import Definition, GradientFunction, TorchModel
from .encodings.compressed import Compressed
from .learner import AnyLearner, Parts
from .local_steps import LocalSteps
from .model import AnyModel, Model
from .network import learner as network_learner
from .provenance import Source
from .specs import CALLS, Spec, UserSpec
from .task import Task

BACKENDS: dict[type, str] = {
    TorchModel: "pytorch.learner",
    GradientFunction: "function",
}
"""The module whose `PARTS` compute each kind of model. It is imported only when it is needed."""
ONLY_FOR_PROTECT = (
    "a script can give the model only of a run under protect(). For this run, name a function that "
    "builds the model, as --model FILE.py:FACTORY."
)
TASKS: Mapping[str, Callable[[Spec], Task]] = {"local": LocalSteps}
"""By the key of the spec that asks for it. Without any, a unit is one gradient."""


def build_model(
    spec: Spec, definition: Definition | None = None, constants: Array | None = None, seat: int = 0
) -> AnyModel:
    """The model that a run's spec describes. User code comes only from `definition`.

    A module that this gives or holds becomes the replica, and is changed. The `seat` chooses among
    the machine's devices.
    """
    return _build(spec, definition, constants, None, seat)[0]


def answer_as_new(model: AnyModel, source: Source) -> None:
    """For a worker that signs, and for a verifier."""

    def renew() -> tuple[Backend[Any], list[ModuleType]]:
        forget_modules(source.files)
        return build_model(model.spec, source.reference).backend, modules_of(source.files)

    if source.reference:
        model.backend.answer_as_new(renew)


def build_learner(
    spec: Spec, definition: Definition | None = None, example: object = None, seat: int | None = 0
) -> AnyLearner:
    """A new spec is completed by trying the model on an `example` of the data.

    Without a `seat`, this process takes no device.
    """
    model, parts = _build(spec, definition, None, example, seat)
    return parts.learner(model)


def _build(
    spec: Spec,
    definition: Definition | None,
    constants: Array | None,
    example: object,
    seat: int | None,
) -> tuple[AnyModel, Parts]:
    if spec["kind"] == "network":
        parts, backend = network_learner.PARTS, network_learner.PARTS.backend(spec)
    elif definition is None:
        raise InputError(
            "this run trains a model of the user's own, and code never travels with a run. "
            "Give the same --model FILE.py:FACTORY as the main node."
        )
    else:
        try:
            built = (
                _instantiate(definition, spec) if seat is None else _seated(definition, spec, seat)
            )
            home = next(home for kind, home in BACKENDS.items() if isinstance(built, kind))
            if isinstance(built, TorchModel) and spec.get("call") == CALLS:
                home = "pytorch.calls.learner"
            parts = importlib.import_module(f".{home}", __package__).PARTS
            backend = parts.backend(spec, built, constants, example)
        except BgcError:
            raise
        except Exception as error:
            raise InputError(f"building the model raised {describe(error)}") from error
        if spec.setdefault("layout", backend.architecture) != backend.architecture:
            raise InputError(
                "this --model has other parameters than the run's. Give the same model."
            )
    task = task_of(spec)
    encoding = parts.encoding(backend, task.unit_size)
    if "compress" in spec.get("local", {}):
        encoding = Compressed(encoding, backend)
    return Model(backend, task, encoding), parts


def take_seat(spec: UserSpec, seat: int) -> None:
    """In an executor. Raises DeviceError unless this machine has the run's kind of device."""
    if spec.get("device"):
        _of_pytorch("hardware").take_seat(spec, seat)


def _seated(definition: Definition, spec: UserSpec, seat: int) -> object:
    take_seat(spec, seat)
    built = _instantiate(definition, spec)
    if spec.get("device") == "":
        del spec["device"]
        if isinstance(built, TorchModel) and (kind := device_of(built).partition(":")[0]) != "cpu":
            # Its first weights must come from the device's seeded generator, as at the workers.
            spec["device"], built = kind, None
            return _seated(definition, spec, seat)
    elif "device" in spec and not isinstance(built, TorchModel):
        raise InputError("--device is for a PyTorch model. Leave it out.")
    return built


def device_of(model: TorchModel) -> str:
    return str(_of_pytorch("device").default_for(model.module))


def _of_pytorch(name: str) -> ModuleType:
    return importlib.import_module(f".pytorch.{name}", __package__)


def task_of(spec: Spec) -> Task:
    return next((make for key, make in TASKS.items() if key in spec), Task)(spec)


def recognise(candidate: object, spec: UserSpec) -> object:
    """The model, as one of the kinds in `BACKENDS`, or None."""
    bases = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(candidate).__mro__}
    if ("transformers", "Trainer") in bases and spec.get("call") == CALLS:
        return importlib.import_module("..integrations.transformers", __package__).adapt(candidate)
    torch = sys.modules.get("torch")
    if torch and isinstance(candidate, torch.nn.Module):
        return TorchModel(candidate)
    if isinstance(candidate, tuple) and len(candidate) == 2 and callable(candidate[1]):
        if torch and isinstance(candidate[0], torch.nn.Module):
            return TorchModel(*candidate)
        return (
            replace(candidate[0], loss=candidate[1])
            if isinstance(candidate[0], TorchModel)
            else None
        )
    if isinstance(candidate, tuple(BACKENDS)) and not isinstance(candidate, type):
        return candidate
    return None


def _instantiate(definition: Definition, spec: UserSpec) -> object:
    if is_script(definition):
        if spec.get("call") != CALLS:
            raise InputError(ONLY_FOR_PROTECT)
        return script.reached()
    factory = definition.open() if isinstance(definition, Parcel) else definition
    factory = load_object(factory, "model") if isinstance(factory, str) else factory
    built = recognise(factory, spec)
    if built is None and callable(factory):
        sizes = {"inputs": math.prod(spec["feature_shape"]), "outputs": spec["outputs"]}
        takes = () if "call" in spec else inspect.signature(factory).parameters
        # A spec may be a stranger's, and the factory runs outside any sandbox.
        wanted = {name: operator.index(size) for name, size in sizes.items() if name in takes}
        if "torch" not in sys.modules:
            built = recognise(factory(**wanted), spec)
        # The factory may just have imported PyTorch, whose first weights must follow the seed.
        if "torch" in sys.modules:
            with _of_pytorch("determinism").deterministic_for(spec):
                built = recognise(factory(**wanted), spec)
    if built is None:
        raise InputError(
            "the model must be a torch.nn.Module, a bgc_async.TorchModel, an object with the "
            "methods initial() and gradient(), or a function that returns one of these."
        )
    return built
