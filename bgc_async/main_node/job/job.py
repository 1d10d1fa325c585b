"""What is trained: a model, and where the units of each step come from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...coding.code import Indices
from ...errors import InputError
from ...models.building import build_model, device_of, recognise
from ...models.definitions import Definition, TorchModel
from ...models.executor import Executor
from ...models.executor_pool import ExecutorPool, Recipe
from ...models.hosted import HostedLearner
from ...models.learner import AnyLearner
from ...models.results import Arrays, Scores
from ...models.specs import LocalSpec, UserSpec, arithmetic_of
from ...models.units import HeldUnits, StepUnits
from ...store.log import Record, plain
from ...store.migrations import origin
from .memory import check_training
from .request import Request
from .settings import OwnBatches, Settings

MakeLearner = Callable[..., AnyLearner]
"""As `open_learner`."""


class MismatchError(InputError):
    """What was given does not reproduce a stored run."""

    def __init__(self, problem: str, header: Record) -> None:
        super().__init__(f"{problem} {origin(header)}".strip())


@dataclass(frozen=True, eq=False)
class Job(ABC):
    settings: Settings
    definition: Definition
    learner: AnyLearner
    notes: tuple[str, ...]
    """On the data, for the user."""

    @property
    def executor(self) -> Executor:
        return self.learner.executor

    @property
    def recipe(self) -> Recipe | None:
        """Of the user's own model, as the main node's executor has it now."""
        return self.executor.recipe if isinstance(self.executor, ExecutorPool) else None

    @property
    def resident(self) -> HeldUnits | None:
        """All training units, if workers hold them. Otherwise they are streamed."""
        return None

    @abstractmethod
    def draw(self, step: int) -> StepUnits: ...

    @abstractmethod
    def describe_data(self) -> Record: ...

    @abstractmethod
    def evaluate(self, parameters: object, limit: int | None = None) -> Scores:
        """On the test samples, or on an even spread of `limit` of them."""

    def data_arrays(self) -> Arrays:
        """What a saved model keeps of the data."""
        return {}

    def fresh_executor(self, scratch: str | None = None) -> Executor:
        """With a new copy of the model, as a worker builds it. It must be closed."""
        own = self.executor
        if self.recipe:
            return ExecutorPool(own.spec, self.recipe, own.traits, scratch)
        return build_model(own.spec, self.definition, own.traits.constants)

    def describe(self) -> Record:
        """The facts that a resume or an audit must find unchanged."""
        model = {"model": self.learner.describe(), "arithmetic": arithmetic_of(self.executor.spec)}
        return {"data": self.describe_data(), **model}

    def check_against(self, header: Record) -> None:
        facts, logged = plain(self.describe()), header["model"]
        if facts["data"] != header["data"]:
            raise MismatchError(
                "the data is not what this run was trained on: its digest has changed. "
                "Restore the original DATA and --test-data, or start a new run.",
                header,
            )
        ours = facts["model"]
        if facts["arithmetic"] != header["arithmetic"]:
            # The other facts are about the encoded vector, which depends on the arithmetic.
            ours, logged = ours["spec"], logged["spec"]
        if not logged.items() <= ours.items():
            raise MismatchError(
                "the model is not the one that this run trained: its parameters or first values "
                "have changed. Restore the original --model, or start a new run.",
                header,
            )


def spread(count: int, limit: int | None) -> Indices:
    return np.arange(0, count, math.ceil(count / limit) if limit and count else 1)


def local_spec(settings: Settings, samples: int, is_streamed: bool = False) -> LocalSpec:
    """For so many training samples."""
    if samples < (islands := settings.islands):
        raise InputError(f"{samples} samples are too few for {islands} islands. Use --islands 1.")
    batch = min(settings.batch_size or samples, samples) // islands
    largest = math.ceil(samples / islands)
    spec: LocalSpec = {
        "steps": settings.local_steps,
        "islands": islands,
        "batch": batch if is_streamed or 0 < settings.batch_size < samples else largest,
        "size": batch * settings.local_steps if is_streamed else samples // islands,
        "optimizer": settings.optimizer,
        "lr": settings.lr,
        "outer_lr": settings.outer_lr,
        "outer_momentum": settings.outer_momentum,
    }
    if settings.compress:
        spec["compress"] = True
    return spec


def user_spec(request: Request) -> UserSpec:
    spec: UserSpec = {
        "kind": "user",
        "seed": request.settings.seed,
        "micro_batch": request.settings.micro_batch,
        "classes": 0,
        "outputs": 0,
        "feature_shape": [],
        "feature_dtype": "",
        "image_shape": [],
    }
    if request.settings.portable:
        spec["portable"] = True
    elif (kind := place_of(request).partition(":")[0]) != "cpu":
        spec["device"] = kind
        spec.update(request.hardware)
    return spec


def place_of(request: Request) -> str:
    """The main node's device. It is empty if only a factory can tell."""
    model = request.data.model if isinstance(request.data, OwnBatches) else request.model
    if request.settings.device:
        return request.settings.device
    own = recognise(model, cast(UserSpec, {}))
    return device_of(own) if isinstance(own, TorchModel) else ""


def try_out(request: Request, learner: AnyLearner, first: StepUnits, units_a_step: int) -> None:
    """Calibrate a model, and refuse it if its steps would not fit in memory."""
    learner.calibrate(parameters := learner.initial(), first, units_a_step)
    check_training(request, learner.step_input(parameters).layout.dimension)
    own = recognise(request.model, cast(UserSpec, learner.executor.spec))
    if isinstance(learner, HostedLearner) and isinstance(own, TorchModel):
        from ...models.pytorch.own_module import check_copy

        check_copy(learner, own, first)
