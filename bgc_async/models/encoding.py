"""An encoding turns results into integers, which add up exactly in any order, and sums back.

It also packs a step's state together with whatever it needs for that, such as its scales.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..coding.field import Integers
from ..digests import full_digest
from ..samples import Array
from .backend import ResultShapes
from .encodings.rounding import EarlySum, GradientSum
from .packing import Header
from .results import MeanGradient, UnitResult

Block = tuple[str, tuple[int, ...], float]
"""A named run of coordinates: its shape, and the integer that stands for 1.0 in it."""


class Patch(NamedTuple):
    """What makes one step's packed input from another. Both are named by their digests."""

    base: bytes
    result: bytes
    data: Array


class Layout(ABC):
    """What each coordinate of one step's vector means."""

    dimension: int
    """The paper's d: the gradient, then the loss and counts, which are verified along with it."""
    gradient_size: int
    scale: float
    """The integer that stands for a gradient of 1.0."""
    is_coarse = False
    """Whether its integers are small enough to be worth compressing."""
    is_transient = False
    """Whether it changes with every step. Then only that of a disputed step is logged."""

    @abstractmethod
    def blocks(self) -> list[Block]: ...

    @abstractmethod
    def add(self, into: GradientSum, result: UnitResult, times: int = 1, seed: int = 0) -> int:
        """Add a unit so many times. Returns a bound on the magnitude of what it added once.

        The `seed` is the unit's, for a layout that rounds at random.
        """

    def early_sum(self, into: GradientSum, times: int) -> EarlySum | None:
        """None unless a unit's factor is known before the unit is computed."""
        return None

    def rounded(self, result: UnitResult) -> Integers:
        self.add(into := GradientSum(np.zeros(self.dimension, np.int64)), result)
        return into.total

    @abstractmethod
    def loss(self, values: Integers, samples: int) -> float: ...

    @abstractmethod
    def mean(self, values: Integers, samples: int) -> MeanGradient: ...

    def weight(self, values: Integers, samples: int) -> float:
        """What the sum is divided by, in samples."""
        return samples

    def has_untracked(self, values: Integers) -> bool:
        """Whether some unit of this sum changed state that the vector has no room for."""
        return False


class Encoding:
    """Sends a state of one array as it is, and has one layout for the whole run."""

    layout: Layout

    def pack(self, shapes: ResultShapes, header: Header, arrays: Sequence[Array]) -> Array:
        return arrays[0]

    def unpack(self, packed: Array) -> tuple[Layout, Header, Sequence[Array]]:
        return self.layout, {}, [packed]

    def layout_of(self, packed: Array) -> Layout:
        """It needs no backend."""
        return self.unpack(packed)[0]

    def fit(self, sizes: Sequence[float], units: int) -> None:
        """Prepare for steps of so many units, whose segments reach these sizes."""

    def foresee(self, layout: Layout, trial: UnitResult) -> None:
        """Once it is fitted: the first step's units will be about like this."""

    def for_workers(
        self, shapes: ResultShapes, packed: Array, previous: Array | None, values: Integers | None
    ) -> tuple[Array, Patch | None]:
        """What a step is computed on, for the main node's state as it is `packed`.

        `previous` is what the last was computed on, and `values` its sum unless it is being redone.
        """
        return packed, None

    def name_of(self, packed: Array) -> bytes:
        """What a `Patch` calls it."""
        return full_digest([packed])

    def received(self, packed: Array) -> Array:
        """The same bytes, as a worker keeps them."""
        return packed

    def patched(self, previous: Array, patch: Array) -> Array:
        """At a worker, so both may be hostile."""
        raise ValueError("this model's parameters come whole")

    def make_room(self, units: int) -> None:
        """The next step may have more units than those before."""

    def rescale(self, layout: Layout, values: Integers, units: int) -> bool:
        """Whether this sum was clipped or too coarse, so that its step must be packed anew."""
        return False

    def saved(self) -> Header:
        """What a checkpoint needs for `resume`."""
        return {}

    def resume(self, saved: Header) -> None: ...
