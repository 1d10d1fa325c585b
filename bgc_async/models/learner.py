"""A learner is the main node's part of a model: its parameters, optimiser, scores and files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..digests import vector_digest
from ..samples import Array
from .backend import Backend, State
from .calibration import calibrate
from .encoding import Encoding
from .executor import AnyInput, Executor, StepInput, VerifiedSum
from .model import AnyModel, Model
from .packing import pack
from .results import NO_SCORES, Arrays, MeanGradient, Scores, UnitResult
from .units import StepUnits, Units

Parameters = TypeVar("Parameters")

RESUMPTION = "bgc.resumption"
"""In a snapshot, all that is neither a parameter nor in the module's state_dict."""


class Optimizer(Protocol):
    def step(self, mean: MeanGradient) -> None: ...
    def state(self) -> Arrays: ...
    def restore(self, state: Mapping[str, Array]) -> None: ...


@dataclass(frozen=True, eq=False)
class Revision:
    """A step must be computed again, on this input."""

    input: AnyInput
    reason: str


class Warnings:
    """Each is told once."""

    def __init__(self) -> None:
        self._is_new: dict[str, bool] = {}

    def add(self, text: str) -> None:
        self._is_new.setdefault(text, True)

    def take(self) -> list[str]:
        new = [text for text, is_new in self._is_new.items() if is_new]
        self._is_new |= dict.fromkeys(new, False)
        return new


class Learner(ABC, Generic[Parameters, State]):
    """`Parameters` is the form that the user and the optimiser see, and `State` the backend's."""

    def __init__(self, model: Model[State]) -> None:
        self.model, self.warnings = model, Warnings()
        self.executor: Executor = model
        """Computes the main node's own units."""

    @abstractmethod
    def initial(self) -> Parameters: ...

    @abstractmethod
    def state_of(self, parameters: Parameters) -> State: ...

    def step_input(self, parameters: Parameters) -> StepInput[State]:
        return self.model.pack(self.state_of(parameters))

    def calibrate(self, parameters: Parameters, first: StepUnits, units_a_step: int) -> None:
        """Before the first step of a model of the user's own, or of one that is compressed."""

        def first_unit() -> tuple[State, UnitResult]:
            state = self.step_input(parameters).state
            return state, self.model.run(state, first.take([0]), first.step, is_trial=True)

        calibrate(self.model, first_unit, first, units_a_step)

    def follow(self, parameters: Parameters, units: StepUnits) -> StepInput[State]:
        """`step_input`, for parameters that the user's own loop may have changed in any way."""
        return self.step_input(parameters)

    def label_outputs(self, features: Array, labels: Sequence[int]) -> list[int] | None:
        """The output of each whole-number label, or −1. None if the labels are to be numbered."""
        return None

    def revise(self, total: VerifiedSum[State]) -> Revision | None:
        """It depends on the verified sum alone, so a replay finds the same."""
        if self.model.encoding.rescale(total.input.layout, total.values, len(total.units.numbers)):
            return Revision(self.model.pack_step(total.input.state, total.input.packed), "scale")
        return None

    def resumed_input(self, parameters: Parameters, previous: Array | None) -> StepInput[State]:
        """The first of a run, or after a checkpoint whose step had the input `previous`."""
        return self.model.pack_step(self.state_of(parameters), previous)

    @np.errstate(all="ignore")
    def update(
        self, total: VerifiedSum[State], parameters: Parameters, optimizer: Optimizer
    ) -> StepInput[State]:
        """Take one step. Returns the next step's input."""
        optimizer.step(self.receive(total, parameters))
        return self.model.pack_step(self.state_of(parameters), total.input.packed, total.values)

    def receive(self, total: VerifiedSum[State], parameters: Parameters) -> MeanGradient:
        """Do to the parameters what a forward and a backward pass would, short of optimising."""
        return total.mean()

    @abstractmethod
    def optimizer(self, parameters: Parameters, name: str, lr: float) -> Optimizer: ...

    def optimizer_state(self, optimizer: Optimizer) -> Arrays:
        return optimizer.state()

    def restore_optimizer(self, optimizer: Optimizer, state: Mapping[str, Array]) -> None:
        optimizer.restore(state)

    @abstractmethod
    def predict(self, parameters: Parameters, features: Array) -> Array | None: ...

    def scores(self, parameters: Parameters, batches: Iterable[Units]) -> Scores:
        """For samples on which `predict` does not settle it."""
        return {**NO_SCORES}

    @abstractmethod
    def export(self, parameters: Parameters) -> Arrays: ...

    def snapshot(self, parameters: Parameters) -> Arrays:
        """All that a checkpoint needs, which may be more than a saved model holds."""
        saved = self.model.encoding.saved()
        return self.export(parameters) | ({RESUMPTION: pack(saved, [])} if saved else {})

    @abstractmethod
    def restore(self, parameters: Parameters, arrays: Mapping[str, Array]) -> None:
        """Undo `export` or `snapshot`, in place."""

    def describe(self) -> dict[str, object]:
        """The facts that a resume or an audit must find unchanged."""
        first, initial, constants = self._origin()
        layout = {"dimension": first.layout.dimension, "blocks": first.layout.blocks()}
        return {"spec": self.model.spec, **layout, "initial": initial, "constants": constants}

    def _origin(self) -> tuple[StepInput[State], str, str]:
        """The first step's input, and digests of the first parameters and of the constants."""
        first = self.step_input(self.initial())
        return first, vector_digest(first.packed), vector_digest(self.model.backend.constants)


AnyLearner = Learner[Any, Any]


class Parts(NamedTuple):
    """What a backend's module offers as its `PARTS`."""

    backend: Callable[..., Backend[Any]]
    """From the spec, the user's definition, a worker's constants and the main node's example."""
    encoding: Callable[[Any, int], Encoding]
    """From the backend and the size of a unit."""
    learner: Callable[[AnyModel], AnyLearner]
