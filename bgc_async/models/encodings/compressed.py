"""--compress: a few bits a parameter, each way, on top of any other encoding.

Workers compute on a copy of the parameters that follows the true ones in whole steps of a coarse
grid, so a patch of small integers brings them up to date. What rounding leaves over stays in the
gap between the two, and goes out later. `coarse.py` has the way up.

A step's input holds the whole copy, the steps of the way up, and the rest of the state. Like any
other input, it is all that a unit depends on, and it is what workers sign for. The main node
scores and saves the true parameters. A worker that missed a step gets the whole copy.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ...coding.field import Integers
from ...samples import Array
from ...transport import compression
from ..backend import Backend, ResultShapes
from ..encoding import Encoding, Layout, Patch
from ..packing import Header, pack, unpack
from ..results import UnitResult, diverged, is_finite
from .coarse import CoarseLayout, root_mean_square, tensors_of

UP, DOWN = 1 / 2, 1 / 2
"""A tensor's step, over the root mean square of its last mean change, and of its copy's gap."""
_MARK = "compressed"
_MOST_GROWTH, _SPARE_BYTES = 2, 1 << 20
"""Of an input from one step to the next, which bounds what a patch may unpack to."""


class _Input(NamedTuple):
    copy: Array
    steps: Array
    rest: Array
    """The state without its parameters, as the fine encoding packs it."""

    def packed(self) -> Array:
        return pack({_MARK: True}, self)

    @classmethod
    def read(cls, packed: Array) -> "_Input":
        return cls(*unpack(packed)[1])


class Compressed(Encoding):
    def __init__(self, fine: Encoding, backend: Backend[Any] | None) -> None:
        """Without a backend, it can only read layouts and apply patches."""
        self._fine, self._backend = fine, cast(Backend[Any], backend)
        self._first_steps: dict[str, float] = {}

    def pack(self, shapes: ResultShapes, header: Header, arrays: Sequence[Array]) -> Array:
        """Exactly, as scores and saved models need it. Only `for_workers` rounds."""
        return self._fine.pack(shapes, header, arrays)

    def unpack(self, packed: Array) -> tuple[Layout, Header, Sequence[Array]]:
        if not _is_compressed(packed):
            return self._fine.unpack(packed)
        copy, steps, rest = _Input.read(packed)
        fine, header, arrays = self._fine.unpack(rest)
        is_fit = copy.shape == (fine.gradient_size,) and copy.dtype in (np.float32, np.float64)
        if not (is_fit and is_finite(copy) and is_finite(steps)):
            raise ValueError("the parameters do not fit the model")
        state = self._backend.with_parameters(self._backend.read(header, arrays), copy)
        return CoarseLayout(fine, steps.tolist()), *self._backend.write(state)

    def layout_of(self, packed: Array) -> Layout:
        if not _is_compressed(packed):
            return self._fine.layout_of(packed)
        _, steps, rest = _Input.read(packed)
        return CoarseLayout(self._fine.layout_of(rest), steps.tolist())

    def foresee(self, layout: Layout, trial: UnitResult) -> None:
        """A trial has few inner steps and moves less than an island, which costs only bits."""
        change = layout.rounded(trial)
        sizes = {name: root_mean_square(change[at]) for name, at in tensors_of(layout)}
        self._first_steps = {name: UP * size / layout.scale for name, size in sizes.items() if size}

    def for_workers(
        self, shapes: ResultShapes, packed: Array, previous: Array | None, values: Integers | None
    ) -> tuple[Array, Patch]:
        fine, header, arrays = self._fine.unpack(packed)
        true, others = self._backend.without_parameters(self._backend.read(header, arrays))
        if not is_finite(true):
            raise diverged("a parameter is NaN or infinite")
        rest = self._fine.pack(shapes, *self._backend.write(others))
        tensors = dict(tensors_of(fine))
        if previous is None or _Input.read(previous).copy.shape != true.shape:
            # A tensor that has not moved yet gets the finest step of any that has.
            finest = min(self._first_steps.values(), default=0.0)
            steps = np.array([self._first_steps.get(name, finest) for name in tensors])
            previous, values = _Input(true, steps, rest).packed(), None
        copy, steps, _ = last = _Input.read(previous)
        strides, moves = np.zeros(len(tensors)), np.zeros(len(copy), np.int64)
        if values is not None:
            steps = self._steps_after(last, values)
            for at, coordinates in enumerate(tensors.values()):
                gap = np.subtract(true[coordinates], copy[coordinates], dtype=np.float64)
                strides[at] = DOWN * root_mean_square(gap)
                moves[coordinates] = np.rint(gap / (strides[at] or 1))
        sizes = np.array([one.stop - one.start for one in tensors.values()], np.int64)
        result = _Input(_moved(copy, moves, sizes, strides), steps, rest).packed()
        facts = compression.compress(pack({}, [sizes, strides, steps, rest]))
        data = pack({}, [facts, compression.compress_integers(moves)])
        return result, Patch(self.name_of(previous), self.name_of(result), data)

    def _steps_after(self, last: _Input, values: Integers) -> Array:
        """A tensor that did not move keeps its step."""
        _, steps, rest = last
        layout = CoarseLayout(self._fine.unpack(rest)[0], steps.tolist())
        total = layout.refined(values)
        one = self._backend.spec["local"]["islands"] * layout.fine.scale
        sizes = np.array([root_mean_square(total[at]) / one for _, at in tensors_of(layout)])
        return np.where(sizes > 0, UP * sizes, steps)

    def patched(self, previous: Array, patch: Array) -> Array:
        copy, (facts, coded) = _Input.read(previous).copy, unpack(patch)[1]
        most = _MOST_GROWTH * previous.nbytes + _SPARE_BYTES
        sizes, strides, steps, rest = unpack(compression.decompress(facts, most))[1]
        moves = compression.decompress_integers(coded, len(copy))
        return _Input(_moved(copy, moves, sizes, strides), steps, rest).packed()

    def fit(self, sizes: Sequence[float], units: int) -> None:
        self._fine.fit(sizes, units)

    def rescale(self, layout: Layout, values: Integers, units: int) -> bool:
        assert isinstance(layout, CoarseLayout)
        return self._fine.rescale(layout.fine, layout.refined(values), units)

    def saved(self) -> Header:
        return self._fine.saved()

    def resume(self, saved: Header) -> None:
        self._fine.resume(saved)


def _is_compressed(packed: Array) -> bool:
    return packed.dtype == np.uint8 and _MARK in unpack(packed)[0]


def _moved(copy: Array, moves: Integers, sizes: Integers, strides: Array) -> Array:
    """Each tensor has a size, and a stride by which its moves are multiplied."""
    moved, start = copy.copy(), 0
    for size, stride in zip(sizes.tolist(), strides.tolist(), strict=True):
        at, start = slice(start, start + size), start + size
        moved[at] = copy[at] + moves[at] * stride
    return moved
