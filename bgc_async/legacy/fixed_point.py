"""Format 1 takes every mean over rows, and keeps the scales that its first micro-batch set.

Its step inputs are bare arrays, and the scales are in the spec.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, cast

from ..coding.field import Integers
from ..learning.backend import ArrayBackend, Shapes
from ..learning.backends import function as function
from ..learning.encoding import Encoding, Layout
from ..learning.encodings.fixed_point import HEADROOM_BITS, FixedPointLayout, Scales
from ..learning.packing import Header
from ..learning.results import diverged
from ..learning.specs import UserSpec
from ..samples import Array


class Format1Layout(FixedPointLayout):
    _SINGLES = ("loss",)
    _TALLIES: ClassVar[Shapes] = {"clipped": (), "non-finite": ()}

    def _tally(self, tallies: Integers, segment: int, sizes: list[float], factor: float) -> None:
        for size in sizes:
            tallies[-2 if math.isfinite(size) else -1] += not self._fits(size * factor)

    def has_untracked(self, values: Integers) -> bool:
        return False

    def weight(self, values: Integers, samples: int) -> float:
        return samples

    def _check_range(self, values: Integers) -> None:
        if values[-2]:
            raise diverged(f"values grew to over 2^{HEADROOM_BITS} times their first size")


class Format1Encoding(Encoding):
    def __init__(self, backend: ArrayBackend, unit_size: int) -> None:
        self._spec, self._shapes = cast(UserSpec, backend.spec), backend.result_shapes

    def unpack(self, packed: Array) -> tuple[Layout, Header, Sequence[Array]]:
        spec = self._spec
        scales = Scales(spec.get("unit_bits", 0), spec.get("exponents", [0] * 3), ())
        return Format1Layout(self._shapes, spec["micro_batch"], scales), {}, [packed]

    def fit(self, sizes: Sequence[float], units: int) -> None:
        scales = Scales.fitting(sizes, units, refines=False)
        self._spec.update({"unit_bits": scales.unit_bits, "exponents": [*scales.exponents[:3]]})


PARTS = function.PARTS._replace(encoding=Format1Encoding)
