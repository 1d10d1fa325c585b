"""A backend computes one unit's result from a state, the unit's samples and a seed.

It is a pure function of those three, which is why any two honest machines agree. There is one for
the built-in network, a gradient function, and a PyTorch module.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ..coding.field import Integers
from ..errors import InputError
from ..host.shared_memory import SharedBytes
from ..protocol.answers import Partials
from ..samples import Array
from .constants import NamedTensors
from .encodings.rounding import EarlySum, GradientSum
from .packing import Header
from .results import Arrays, UnitResult
from .seeding import derived_seed
from .specs import Spec
from .units import Units

State = TypeVar("State")
Shapes = Mapping[str, Sequence[int]]


@dataclass(frozen=True)
class ResultShapes:
    """What every `UnitResult` of one state holds."""

    gradients: Shapes
    changes: Shapes = field(default_factory=dict)
    flags: int = 0
    """The length of `used`."""
    is_sum: bool = False
    """Whether the units of a step are added up, and not averaged."""
    metrics: Sequence[str] = ()


@dataclass(frozen=True)
class InnerBatch:
    """The samples of one inner step of an island."""

    number: int
    units: Units
    island_seed: int

    def micro_batches(self) -> Iterator[tuple[Units, int]]:
        """Each with a seed of its own."""
        for unit in self.units.each():
            yield unit, derived_seed(self.island_seed, f"unit {unit.numbers[0]}", self.number)


class LocalCopy(Protocol):
    """Parameters with an inner optimiser, on which an island takes its steps."""

    def step(self, batch: InnerBatch) -> None: ...

    def result(self, samples: int) -> UnitResult:
        """In place of a gradient, how far each parameter has fallen."""


class Backend(ABC, Generic[State]):
    spec: Spec
    largest_dimension: int
    """No step's vector is longer."""
    architecture = ""
    """Equal for two backends whose parameters have the same names and shapes."""
    constants: Array = np.zeros(0, dtype=np.uint8)
    """What workers need once, and not in every step."""
    tensors = NamedTensors()
    """Those that the constants only name."""
    devices = 1
    """How many of the run's kind this machine has."""
    kernels = ""
    """What selects its arithmetic on this machine. Unless portable, workers must have the same."""
    provable_from = 1
    """The first format of proofs in which no earlier request could sway a worker's answer."""

    @abstractmethod
    def write(self, state: State) -> tuple[Header, Sequence[Array]]:
        """The state as plain values and arrays, for the wire."""

    @abstractmethod
    def read(self, header: Header, arrays: Sequence[Array]) -> State: ...

    @abstractmethod
    def shapes(self, state: State) -> ResultShapes: ...

    @abstractmethod
    def compute(self, state: State, unit: Units, seed: int) -> UnitResult: ...

    def open(self, constants: Array, at_hand: Sequence[SharedBytes] = ()) -> None:
        """Take on other constants, with the tensors that they name as far as those are at hand."""

    def seeding_step(self, state: State, step: int) -> int:
        """The number from which a step's seeds follow."""
        return step

    def local_copy(self, state: State, seed: int) -> AbstractContextManager[LocalCopy]:
        raise InputError("this model cannot take local steps. Leave out --local-steps.")

    def without_parameters(self, state: State) -> tuple[Array, State]:
        """For --compress: the numbers that have a gradient, as flat floats, and all the rest."""
        raise InputError("this model cannot be compressed. Leave out --compress.")

    def with_parameters(self, rest: State, parameters: Array) -> State:
        """The reverse. Each number is rounded to what the state can hold."""
        raise NotImplementedError

    def exact_partials(self, state: State, units: Units) -> Partials | None:
        """From a backend that computes in integers, and so can take many units at once."""
        return None

    def gradient_sum(self, total: Integers, coordinate: int | None) -> GradientSum:
        return GradientSum(total, coordinate)

    def handing_over(self, early: EarlySum | None) -> AbstractContextManager[None]:
        """Within it, `compute` may give pieces of the gradient to `early`."""
        return nullcontext()

    def perturbed(self, state: State) -> State | None:
        """A state nearby. Zeros among the first parameters can hide what the rest computes."""
        return None

    def shortened(self, unit: Units) -> Units | None:
        return None

    def check_units(self, units: Units) -> None:
        """`Executor` explains this, and the other methods that it has too."""

    def check_state(self, state: State, units: int) -> None: ...

    def answer_as_new(self, renew: Callable[[], tuple[Any, Collection[ModuleType]]]) -> None:
        """From now on, give only results that a verifier's newly built model would.

        `renew` imports the model's files again, and returns its new backend and those modules.
        """

    def unlike(self) -> str:
        return ""

    def rest(self) -> None: ...

    def use_threads(self, count: int) -> None:
        """Within one unit, if that gives the same bits."""


class ArrayBackend(Backend[Array]):
    """Its state is one flat array, and its results always have the same shapes."""

    result_shapes: ResultShapes

    def write(self, state: Array) -> tuple[Header, Sequence[Array]]:
        return {}, [state]

    def read(self, header: Header, arrays: Sequence[Array]) -> Array:
        return arrays[0]

    def shapes(self, state: Array) -> ResultShapes:
        return self.result_shapes

    def without_parameters(self, state: Array) -> tuple[Array, Array]:
        return state, state[:0]

    def with_parameters(self, rest: Array, parameters: Array) -> Array:
        return parameters.astype(np.float64)


def size_of(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def cut(flat: Array, shapes: Shapes) -> Arrays:
    """Views of consecutive runs of `flat`, one in each shape."""
    pieces = np.split(flat, np.cumsum(list(map(math.prod, shapes.values())), dtype=np.intp))
    return {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces, strict=False)}
