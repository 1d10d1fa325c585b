"""From what the user named or passed to a model, at the main node and at workers."""

import inspect
import math
import sys
from dataclasses import replace
from typing import Any

from ..errors import BgcError, InputError
from ..learning.custom import CustomModel, FirstCustomModel
from ..learning.definitions import Definition, GradientFunction, TorchModel
from ..learning.floating import FloatingModel
from ..learning.model import AnyModel
from ..learning.network import Network
from ..learning.network_islands import NetworkIslands
from ..learning.specs import Spec, UserSpec
from ..plugins import load_object
from ..samples import Array
from ..text import describe


def build_model(
    spec: Spec, definition: Definition | None = None, constants: Array | None = None
) -> AnyModel:
    """The model that a run's spec describes. User code comes only from `definition`."""
    if spec["kind"] == "network":
        return NetworkIslands(spec) if "local" in spec else Network(spec)
    if definition is None:
        raise InputError(
            "this run trains a model of the user's own, and code never travels with a run. "
            "Give the same --model FILE.py:FACTORY as the main node."
        )
    model = user_model(spec, definition, constants)
    if model.layout != spec["layout"]:
        raise InputError("this --model has other parameters than the run's. Give the same model.")
    return model


def user_model(
    spec: UserSpec, definition: Definition, constants: Array | None = None, example: Any = None
) -> FloatingModel[Any]:
    try:
        built, is_first = _instantiate(definition, spec), "format" not in spec
        if not isinstance(built, TorchModel):
            if "call" in spec:
                raise InputError(
                    "batches and Datasets need a PyTorch model. Give a torch.nn.Module."
                )
            if "portable" in spec:
                raise InputError("--portable is for PyTorch models. Leave it out for this one.")
            return (FirstCustomModel if is_first else CustomModel)(spec, built)
        from ..learning.backends.pytorch.backend import ModuleModel
        from ..learning.backends.pytorch.format_1 import FirstModuleModel

        return (FirstModuleModel if is_first else ModuleModel)(spec, built, constants, example)
    except BgcError:
        raise
    except Exception as error:
        raise InputError(f"building the model raised {describe(error)}") from error


def _recognise(candidate: object) -> TorchModel | GradientFunction | None:
    torch = sys.modules.get("torch")
    if torch and isinstance(candidate, torch.nn.Module):
        return TorchModel(candidate)
    if isinstance(candidate, tuple) and len(candidate) == 2 and callable(candidate[1]):
        built = _recognise(candidate[0])
        return replace(built, loss=candidate[1]) if isinstance(built, TorchModel) else None
    if isinstance(candidate, TorchModel | GradientFunction) and not isinstance(candidate, type):
        return candidate
    return None


def _instantiate(definition: Definition, spec: UserSpec) -> TorchModel | GradientFunction:
    factory = load_object(definition, "model") if isinstance(definition, str) else definition
    built = _recognise(factory)
    if built is None and callable(factory):
        sizes = {"inputs": math.prod(spec["feature_shape"]), "outputs": spec["outputs"]}
        takes = () if "call" in spec else inspect.signature(factory).parameters
        wanted = {name: size for name, size in sizes.items() if name in takes}
        if "torch" not in sys.modules:
            built = _recognise(factory(**wanted))
        # The factory may just have imported PyTorch, whose first weights must follow the seed.
        if "torch" in sys.modules:
            from ..learning.backends.pytorch.determinism import deterministic_for

            with deterministic_for(spec):
                built = _recognise(factory(**wanted))
    if built is None:
        raise InputError(
            "the model must be a torch.nn.Module, a bgc_async.TorchModel, an object with the "
            "methods initial() and gradient(), or a function that returns one of these."
        )
    return built
