"""What the workers and the main node need of a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, NotRequired, Protocol, TypedDict, TypeVar

import numpy as np

from ..coding.field import Integers
from ..errors import DivergedError
from ..protocol.answers import Partials
from ..samples import Array
from .units import Shard

Arrays = dict[str, Array]
Parameters = TypeVar("Parameters")


class NetworkSpec(TypedDict):
    kind: Literal["network"]
    widths: list[int]
    classes: int
    feature_limit: float
    error_limit: int
    seed: int


class UserSpec(TypedDict):
    kind: Literal["user"]
    seed: int
    micro_batch: int
    classes: int
    outputs: int
    feature_shape: list[int]
    feature_dtype: str
    image_shape: list[int]
    # The main node finds the rest by trying the model.
    input_shape: NotRequired[list[int]]
    unit_bits: NotRequired[int]
    exponents: NotRequired[list[int]]
    layout: NotRequired[str]


Spec = NetworkSpec | UserSpec
"""Plain values that, with the user's code if any, rebuild a model. Sent to workers, and logged."""

Block = tuple[str, tuple[int, ...], float]
"""A named run of coordinates: its shape, and the integer that stands for 1.0 in it."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A step's verified total, as means over its samples."""

    gradient: Array
    loss: float
    saturated: bool = False
    """Whether most samples were clipped somewhere."""


class Optimizer(Protocol):
    def step(self, reading: Reading) -> None: ...
    def state(self) -> Arrays: ...
    def restore(self, state: Mapping[str, Array]) -> None: ...


class Model(ABC, Generic[Parameters]):
    """Parameters have two forms: the main node's own, and the flat array that workers are sent."""

    spec: Spec
    dimension: int
    """The paper's d: the gradient, then the loss and counts, which are verified along with it."""
    gradient_size: int
    unit_size = 1
    constants: Array = np.zeros(0, dtype=np.uint8)
    """What workers need once rather than in every step."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The integer that stands for a gradient of 1.0."""

    @abstractmethod
    def blocks(self) -> list[Block]:
        """What each coordinate means, in order."""

    @abstractmethod
    def initial(self) -> Parameters: ...

    @abstractmethod
    def encode(self, parameters: Parameters) -> Array: ...

    @abstractmethod
    def partials(self, encoded: Array, shard: Shard, step: int) -> Partials: ...

    @abstractmethod
    def read(self, total: Integers, samples: int, parameters: Parameters) -> Reading: ...

    @abstractmethod
    def loss(self, total: Integers, samples: int) -> float: ...

    @abstractmethod
    def optimizer(self, parameters: Parameters, name: str, lr: float) -> Optimizer: ...

    @abstractmethod
    def predict(self, parameters: Parameters, features: Array) -> Array | None: ...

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


def diverged(sign: str) -> DivergedError:
    return DivergedError(f"training diverged: {sign}. No worker is accused. Try a lower --lr.")
