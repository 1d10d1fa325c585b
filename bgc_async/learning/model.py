"""What the workers and the main node need of a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ..coding.field import Integers
from ..digests import vector_digest
from ..protocol.answers import Compute, Partials, Separate
from ..samples import Array, Samples
from .islands import TRIAL_STEPS, Tick, island_sizes
from .results import Arrays, MeanGradient, Scores
from .specs import LocalSpec, Spec
from .units import HeldUnits, StepUnits, Units, unit_sizes

FAILED = "failed: "
"""Opens the result of a probe on which the model raised. A step would tell of that too."""
MAX_DIMENSION = 500_000_000
"""A response must fit one msgpack bin of 4 GiB."""
Parameters = TypeVar("Parameters")


Block = tuple[str, tuple[int, ...], float]
"""A named run of coordinates: its shape, and the integer that stands for 1.0 in it."""


class Coordinates(Protocol):
    """What the vector of a step holds."""

    dimension: int
    """The paper's d: the gradient, then the loss and counts, which are verified along with it."""
    gradient_size: int
    scale: float
    """The integer that stands for a gradient of 1.0."""

    def blocks(self) -> list[Block]:
        """What each coordinate means, in order."""

    def loss(self, values: Integers, samples: int) -> float: ...


@dataclass(frozen=True, eq=False)
class VerifiedSum:
    """The sum of a step's units, and the parameters that they were computed on."""

    values: Integers
    samples: int
    encoded: Array
    is_checked: bool = True
    """False when nothing stood between a lying worker and these values."""


@dataclass(frozen=True, eq=False)
class Revision:
    """A step must be computed again, on these parameters."""

    encoded: Array
    reason: str


class Optimizer(Protocol):
    def step(self, reading: MeanGradient) -> None: ...
    def state(self) -> Arrays: ...
    def restore(self, state: Mapping[str, Array]) -> None: ...


class Model(ABC, Generic[Parameters]):
    """Parameters have two forms: the main node's own, and the flat array that workers are sent."""

    spec: Spec
    largest_dimension: int
    """No step's vector is longer."""
    unit_size = 1
    constants: Array = np.zeros(0, dtype=np.uint8)
    """What workers need once rather than in every step."""
    kernels = ""
    """What selects its arithmetic on this machine. Unless portable, workers must have the same."""

    @abstractmethod
    def initial(self) -> Parameters: ...

    @abstractmethod
    def encode(self, parameters: Parameters) -> Array: ...

    @abstractmethod
    def coordinates(self, encoded: Array) -> Coordinates: ...

    @abstractmethod
    def partials(
        self, encoded: Array, units: Units, step: int, tick: Tick | None = None
    ) -> Partials: ...

    @property
    def local(self) -> LocalSpec | None:
        return self.spec.get("local")

    def unit_sizes(self, samples: int) -> Array:
        if self.local:
            return island_sizes(samples, self.local["islands"])
        return unit_sizes(samples, self.unit_size)

    def shard(self, samples: Samples) -> HeldUnits:
        """All the training samples, as units."""
        sizes = self.unit_sizes(len(samples))
        return HeldUnits(np.arange(len(sizes)), sizes, samples, bool(self.local))

    def for_step(self, compute: Compute, encoded: Array) -> Compute:
        """An island takes long, so each is kept for any dispute that its step may bring."""
        if not self.local:
            return compute
        dimension = self.coordinates(encoded).dimension
        vector = cache(lambda unit: compute(np.array([unit])).sum())
        return lambda units: Separate(dimension, units, vector)

    @abstractmethod
    def read(self, total: VerifiedSum, parameters: Parameters) -> MeanGradient: ...

    def flat_gradient(self, total: VerifiedSum, reading: MeanGradient) -> Array:
        """For a model whose `read` puts the gradient elsewhere than in the reading."""
        return reading.gradient

    def follow(self, parameters: Parameters, draw: StepUnits) -> Array:
        """`encode`, for parameters that a loop of the user's own may have changed in any way."""
        return self.encode(parameters)

    def revise(self, total: VerifiedSum, draw: StepUnits) -> Revision | None:
        """All honest parties get the same total, and so the same revision."""
        return None

    def check_units(self, units: Units) -> None:
        """Raises ValueError if a unit's bits could depend on its neighbours, or on the machine."""

    def check_step(self, encoded: Array, units: int) -> None:
        """The same, for the parameters of a step with so many units."""

    def trial(self, draw: StepUnits) -> Units:
        """A little of a step, on which to probe and to time a worker."""
        first = draw.take([0])
        return first.head(TRIAL_STEPS * self.local["batch"]) if self.local else first

    def probe(self, encoded: Array, units: Units) -> str:
        """A digest on which a machine that computes other bits is unlikely to agree."""
        return vector_digest(self.partials(encoded, units, 0).sum())

    def external_state(self, parameters: Parameters) -> dict[str, str]:
        """Digests of variables outside the model on which it may depend, by name."""
        return {}

    def use_threads(self, count: int) -> bool:
        """Whether it can use so many with the same bits."""
        return False

    def take_warnings(self) -> list[str]:
        return []

    def describe(self) -> dict[str, object]:
        """The facts that a resume or an audit must find unchanged."""
        encoded = self.encode(self.initial())
        digests = {"initial": vector_digest(encoded), "constants": vector_digest(self.constants)}
        return self._described(encoded) | digests

    def _described(self, encoded: Array) -> dict[str, object]:
        coordinates = self.coordinates(encoded)
        return {
            "spec": self.spec,
            "dimension": coordinates.dimension,
            "blocks": coordinates.blocks(),
        }

    @abstractmethod
    def optimizer(self, parameters: Parameters, name: str, lr: float) -> Optimizer: ...

    @abstractmethod
    def predict(self, parameters: Parameters, features: Array) -> Array | None: ...

    def scores(self, parameters: Parameters, batches: Iterable[Units]) -> Scores:
        """For samples on which `predict` does not settle it."""
        return {"test_accuracy": None, "test_rmse": None}

    @abstractmethod
    def export(self, parameters: Parameters) -> Arrays: ...

    def snapshot(self, parameters: Parameters) -> Arrays:
        """All that a checkpoint needs, which may be more than a saved model holds."""
        return self.export(parameters)

    @abstractmethod
    def restore(self, parameters: Parameters, arrays: Mapping[str, Array]) -> None:
        """Undo `export` or `snapshot`, in place."""


AnyModel = Model[Any]
"""For code that only hands a model's parameters back to it."""
