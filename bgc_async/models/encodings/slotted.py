"""A fixed-point vector that is followed by a slot of plain bytes for each unit.

A unit fills only its own slot, so adding the units puts their bytes side by side. The protocol, the
audit and the proofs see a sum like any other. A slot's first coordinate is the length of its bytes,
and each further one holds seven of them. Bytes that do not fit are left out, and the step is then
computed again with more room.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...coding import field
from ...coding.field import Integers
from ...digests import full_digest
from ...host.bodies import SHARED_FROM
from ...samples import Array
from ..backend import ResultShapes
from ..encoding import Block, Layout, Patch
from ..packing import Header, as_body, joined, pack_shared, split, unpack
from ..results import MeanGradient, UnitResult
from .fixed_point import FixedPoint, FixedPointLayout, Scales
from .rounding import EarlySum, GradientSum

MOST_COORDINATES = 1 << 25
"""Of all slots together."""
_WIDTH = 7
MOST_BYTES = _WIDTH * MOST_COORDINATES - (1 << 20)


class SlottedLayout(Layout):
    is_transient = True

    def __init__(self, inner: FixedPointLayout, slots: int, room: int, loss: float | None) -> None:
        self.inner, self._slots, self.room, self._loss = inner, slots, room, loss
        self._length = 1 + math.ceil(room / _WIDTH)
        if not (slots > 0 and room >= 0 and slots * self._length <= MOST_COORDINATES):
            raise ValueError("the slots are too large")
        self._start = inner.dimension if inner.gradient_size else 0
        """A step with no gradient has only slots."""
        self.dimension = self._start + slots * self._length
        self.gradient_size, self.scale = inner.gradient_size, inner.scale

    def blocks(self) -> list[Block]:
        return [
            *(self.inner.blocks() if self._start else []),
            ("output bytes", (self._slots, self._length), 1.0),
        ]

    def fixed(self, values: Integers) -> Integers:
        return values[: self._start] if self._start else np.zeros(self.inner.dimension, np.int64)

    def _each(self, values: Integers) -> Integers:
        return values[self._start :].reshape(self._slots, self._length)

    def add(self, into: GradientSum, result: UnitResult, times: int = 1, seed: int = 0) -> int:
        data = result.payload if len(result.payload) <= self.room else result.payload[:0]
        words = np.zeros((1 + math.ceil(len(data) / _WIDTH), 8), np.uint8)
        words[1:, :_WIDTH] = np.pad(data, (0, -len(data) % _WIDTH)).reshape(-1, _WIDTH)
        numbers = words.view("<u8").ravel()
        numbers[0] = len(result.payload)
        # No other unit adds to this slot, so its product can be reduced here, and bounds nothing.
        product = numbers if times == 1 else field.scale(numbers, times % field.MODULUS)
        self._each(into.total)[result.slot, : len(numbers)] = product
        return self.inner.add(into, result, times, seed) if self._start else 0

    def early_sum(self, into: GradientSum, times: int) -> EarlySum:
        """Each of its units has the weight 1."""
        return EarlySum(into, self.scale, times, 2.0**self.inner.scales.unit_bits)

    def needed(self, values: Integers) -> int:
        """The room for the longest."""
        return int(self._each(values)[:, 0].max())

    def payloads(self, values: Integers) -> list[Array]:
        slots = self._each(values)
        data = slots[:, 1:].astype("<i8").view(np.uint8).reshape(self._slots, -1, 8)[..., :_WIDTH]
        return [one.flatten()[:length] for one, length in zip(data, slots[:, 0], strict=True)]

    def loss(self, values: Integers, samples: int) -> float:
        return math.nan if self._loss is None else self._loss

    def mean(self, values: Integers, samples: int) -> MeanGradient:
        return self.inner.mean(self.fixed(values), samples)


class Slotted(FixedPoint):
    """Its headers say how many `slots` there are, the `room` in each, and any `loss` to log."""

    def __init__(self, backend: object, unit_size: int) -> None:
        super().__init__(backend, 1)

    _pack = staticmethod(pack_shared)

    def unpack(self, packed: Array) -> tuple[Layout, Header, Sequence[Array]]:
        header, arrays = unpack(packed)
        inner = FixedPointLayout(ResultShapes(**header["ledger"]), 1, Scales(**header["scales"]))
        return SlottedLayout(inner, header["slots"], header["room"], header["loss"]), header, arrays

    def for_workers(
        self, shapes: ResultShapes, packed: Array, previous: Array | None, values: Integers | None
    ) -> tuple[Array, Patch | None]:
        """A backward pass has the weights of its forward pass, so only its header need travel."""
        name = self.name_of(packed)
        return packed, Patch(name, name, split(packed)[0])

    def name_of(self, packed: Array) -> bytes:
        """That of its weights."""
        body = as_body(weights := split(packed)[1])
        return body.digest if body else full_digest([weights])

    def received(self, packed: Array) -> Array:
        head, weights = split(packed)
        return joined(head, [weights]) if len(weights) >= SHARED_FROM else packed

    def patched(self, previous: Array, patch: Array) -> Array:
        return joined(patch, [split(previous)[1]])

    def rescale(self, layout: Layout, values: Integers, units: int) -> bool:
        assert isinstance(layout, SlottedLayout)
        return super().rescale(layout.inner, layout.fixed(values), units)
