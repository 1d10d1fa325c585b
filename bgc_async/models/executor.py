"""An executor computes a model's units. Workers, the main node and verifiers all use one.

`Model` is the replica that does the work. The user's own code needs a process to itself, since each
unit seeds the global generators and changes PyTorch's settings. So `ExecutorPool` puts replicas
into child processes. A `Model` is used directly only if it is built in, or if its process was
started for it, as that of a local worker is.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol

import numpy as np

from ..coding.field import Integers
from ..protocol.answers import Compute, Partials
from ..samples import Array
from .backend import State
from .constants import NamedTensors
from .encoding import Encoding, Layout, Patch
from .partials import RoundedPartials, Share, Sum
from .results import MeanGradient
from .specs import Spec
from .task import Task, Tick
from .units import StepUnits, Units


@dataclass(frozen=True, eq=False)
class StepInput(Generic[State]):
    """All that a step's units depend on, beside their own samples and the constants."""

    state: State
    """None outside the process that has the replica."""
    layout: Layout
    packed: Array
    """Both as they are sent, signed for and stored."""
    patch: Patch | None = None
    """What workers are sent instead, if they have its base."""


@dataclass(frozen=True, eq=False)
class VerifiedSum(Generic[State]):
    """The sum of a step's units."""

    values: Integers
    units: StepUnits
    input: StepInput[State]
    is_checked: bool = True
    """False when nothing stood between a lying worker and these values."""

    def loss(self) -> float:
        return self.input.layout.loss(self.values, int(self.units.sizes.sum()))

    def mean(self) -> MeanGradient:
        return self.input.layout.mean(self.values, int(self.units.sizes.sum()))


AnyInput = StepInput[Any]
AnySum = VerifiedSum[Any]
"""For code that only hands a backend's state back to it."""


class Traits(Protocol):
    """What is known of a backend outside its process. `Backend` explains each."""

    largest_dimension: int
    constants: Array
    tensors: NamedTensors
    kernels: str
    devices: int


class Executor(ABC):
    task: Task
    encoding: Encoding
    cores = 1

    @property
    def spec(self) -> Spec:
        return self.task.spec

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @abstractmethod
    def unpack(self, packed: Array) -> AnyInput: ...

    @abstractmethod
    def add_up(
        self, step_input: AnyInput, step: int, tick: Tick | None, shares: Sequence[Share]
    ) -> list[Sum]:
        """One sum for each share. There are no more of them than `cores`."""

    @abstractmethod
    def fingerprint(self, step_input: AnyInput, units: Units) -> str:
        """A digest of one unit, which a machine that computes other bits is unlikely to match."""

    @abstractmethod
    def shortened(self, unit: Units) -> Units | None:
        """A little of a unit, if passes are so costly that trials should begin with that."""

    @abstractmethod
    def check_state(self, step_input: AnyInput, units: int) -> None:
        """Raises ValueError if a step of so many units could depend on anything but its input."""

    @abstractmethod
    def check_units(self, units: Units) -> None:
        """Raises ValueError if a unit's bits could depend on its neighbours, or on the machine."""

    @abstractmethod
    def unlike(self) -> str:
        """The parts in which its code differs from what the latest state names, for a message."""

    @abstractmethod
    def rest(self) -> None:
        """Let go of the latest state, which is of no use if workers do the computing."""

    @abstractmethod
    def use_cores(self, count: int) -> None:
        """No bit depends on it."""

    def take_warnings(self) -> list[str]:
        return []

    def close(self) -> None:  # noqa: B027
        """End its processes."""

    def partials(
        self, step_input: AnyInput, units: Units, step: int, tick: Tick | None = None
    ) -> Partials:
        add_up = partial(self.add_up, step_input, step, tick)
        return RoundedPartials(step_input.layout.dimension, units, self.cores, add_up)

    def computer(self, step_input: AnyInput, units: StepUnits, tick: Tick | None = None) -> Compute:
        """What the protocol calls with the positions of some of a step's units."""
        return lambda positions: self.partials(step_input, units.take(positions), units.step, tick)

    def total(self, step_input: AnyInput, units: StepUnits, tick: Tick | None = None) -> Integers:
        """The sum of all of a step's units, as one machine computes it."""
        return self.computer(step_input, units, tick)(np.arange(len(units.numbers))).sum()
