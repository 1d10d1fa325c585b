"""An encoding turns results into integers, which add up exactly in any order, and sums back.

It also packs a step's state together with whatever it needs for that, such as its scales.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..coding import field
from ..coding.code import Indices
from ..coding.field import Integers, Vector
from ..protocol.answers import Partials
from ..samples import Array
from .backend import ResultShapes
from .packing import Header
from .results import MeanGradient, UnitResult
from .units import Units

Block = tuple[str, tuple[int, ...], float]
"""A named run of coordinates: its shape, and the integer that stands for 1.0 in it."""
MAX_DIMENSION = 500_000_000
"""A response must fit one msgpack bin of 4 GiB."""

_SMALL_WEIGHT = 1 << 16


class Layout(ABC):
    """What each coordinate of one step's vector means."""

    dimension: int
    """The paper's d: the gradient, then the loss and counts, which are verified along with it."""
    gradient_size: int
    scale: float
    """The integer that stands for a gradient of 1.0."""

    @abstractmethod
    def blocks(self) -> list[Block]: ...

    @abstractmethod
    def add(self, total: Integers, result: UnitResult, times: int = 1) -> int:
        """Add a unit so many times. Returns a bound on the magnitude of what it added once."""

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

    def fit(self, sizes: Sequence[float], units: int) -> None:
        """Prepare for steps of so many units, whose segments reach these sizes."""

    def make_room(self, units: int) -> None:
        """The next step may have more units than those before."""

    def rescale(self, layout: Layout, values: Integers, units: int) -> bool:
        """Whether this sum was clipped or too coarse, so that its step must be packed anew."""
        return False

    def saved(self) -> Header:
        """What a checkpoint needs for `resume`."""
        return {}

    def resume(self, saved: Header) -> None: ...


class RoundedPartials(Partials):
    """Keeps no gradient. Each question runs its units once, so memory is O(d)."""

    def __init__(self, layout: Layout, units: Units, run: Callable[[Units], UnitResult]) -> None:
        self._layout, self._units, self._run = layout, units, run
        self.dimension = layout.dimension

    def _each(self, members: Indices | None) -> Iterator[Units]:
        numbers = self._units.numbers if members is None else self._units.numbers[members]
        return map(self._units.take, numbers[:, None])

    def sum(self, members: Indices | None = None) -> Integers:
        total = np.zeros(self.dimension, dtype=np.int64)
        for unit in self._each(members):
            self._layout.add(total, self._run(unit))
        return total

    def weighted(self, weights: Vector) -> Vector:
        """Small weights multiply in plain integers, which is exact unless the bound says not."""
        factors, bound = field.to_signed(weights).tolist(), 0
        if max(map(abs, factors), default=0) > _SMALL_WEIGHT:
            return super().weighted(weights)
        total = np.zeros(self.dimension, dtype=np.int64)
        for unit, times in zip(self._each(None), factors, strict=True):
            bound += abs(times) * self._layout.add(total, self._run(unit), times)
            if bound >= field.MODULUS:
                return super().weighted(weights)
        return field.wrap(total)

    def column(self, coordinate: int) -> Integers:
        positions = np.arange(len(self._units.numbers))[:, None]
        return np.array([self.sum(one)[coordinate] for one in positions], dtype=np.int64)
