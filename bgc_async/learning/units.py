"""Training units, each of which gives one partial gradient, and the order of their use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..coding.assignments import shares_of
from ..coding.code import Batch, Code, Indices
from ..samples import Array, Samples, permutation
from .packing import pack, unpack


def unit_sizes(samples: int, unit_size: int) -> Array:
    """Runs of `unit_size` samples. A last lone one joins its neighbour, as BatchNorm needs two."""
    full, rest = divmod(samples, unit_size)
    sizes = np.full(full, unit_size, dtype=np.int64)
    if rest == 1 and full:
        sizes[-1] += 1
    elif rest:
        sizes = np.append(sizes, rest)
    return sizes


@dataclass(frozen=True)
class _Units:
    """Some units, in ascending order, and how many samples each has."""

    units: Indices
    sizes: Array

    def positions(self, units: Indices) -> Indices:
        positions = self.units.searchsorted(units)
        if (self.units.take(positions, mode="clip") != units).any():
            raise LookupError("a unit's samples are not on this worker")
        return positions

    def count(self, units: Indices) -> int:
        return int(self.sizes[self.positions(units)].sum())


@dataclass(frozen=True)
class HeldUnits(_Units):
    """Training units that keep their samples for the whole run."""

    samples: Samples
    has_islands: bool = False
    """They are large, and only ever read, so they are taken without a copy."""

    def rows(self, units: Indices) -> Indices:
        """Where the samples of these units are."""
        positions = self.positions(units)
        if len(self.samples) == len(self.units):
            return positions
        sizes, ends = self.sizes[positions], self.sizes.cumsum()[positions]
        rows: Indices = np.arange(sizes.sum()) + np.repeat(ends - sizes.cumsum(), sizes)
        return rows

    def take(self, units: Indices) -> "HeldUnits":
        positions, samples = self.positions(units), self.samples
        sizes = self.sizes[positions]
        if self.has_islands and len(units) and (np.diff(positions) == 1).all():
            start = int(self.sizes[: positions[0]].sum())
            rows = slice(start, start + int(sizes.sum()))
            return HeldUnits(
                units, sizes, Samples(samples.features[rows], samples.targets[rows]), True
            )
        return HeldUnits(units, sizes, samples.take(self.rows(units)), self.has_islands)

    def edited(self, edit: Callable[[Samples], Samples]) -> "HeldUnits":
        return replace(self, samples=edit(self.samples))

    def to_bytes(self) -> Array:
        arrays = [
            self.units.astype(np.int64),
            self.sizes,
            self.samples.features,
            self.samples.targets,
        ]
        return pack({"islands": self.has_islands}, arrays)


@dataclass(frozen=True)
class StreamedUnits(_Units):
    """Micro-batches that travel with their step, each packed on its own.

    Of a parcel's facts, `features` and `targets` number the arrays that an attack may edit. An
    island's parcel has `inner` instead, and its arrays are streamed themselves.
    """

    packed: Sequence[Array]

    def take(self, units: Indices) -> "StreamedUnits":
        positions = self.positions(units)
        return StreamedUnits(units, self.sizes[positions], [self.packed[at] for at in positions])

    def edited(self, edit: Callable[[Samples], Samples]) -> "StreamedUnits":
        def each(packed: Array) -> Array:
            facts, arrays = unpack(packed)
            if "inner" in facts:
                return pack(facts, list(map(each, arrays)))
            first, last = facts["features"], facts["targets"]
            samples = edit(Samples(arrays[first], arrays[last]))
            is_features = samples.features is not arrays[first]
            arrays[last] = samples.targets
            if is_features:
                arrays[first] = samples.features
            return pack(facts, arrays)

        return replace(self, packed=list(map(each, self.packed)))

    def classes(self) -> int:
        """As far as the labels here show. 0 if the targets are not whole numbers."""
        targets = [array for packed in self.packed for array in _targets(packed)]
        labels = [int(array.max(initial=1)) for array in targets if array.dtype.kind in "iu"]
        return max(labels, default=-1) + 1

    def to_bytes(self) -> Array:
        return pack({}, [self.units.astype(np.int64), self.sizes, *self.packed])


def _targets(packed: Array) -> list[Array]:
    facts, arrays = unpack(packed)
    if "inner" in facts:
        return [array for inner in arrays for array in _targets(inner)]
    return [arrays[facts["targets"]]]


Units = HeldUnits | StreamedUnits


def unpack_units(packed: Array) -> Units:
    facts, (units, sizes, *rest) = unpack(packed)
    if "islands" in facts:
        return HeldUnits(units, sizes, Samples(*rest), facts["islands"])
    return StreamedUnits(units, sizes, rest)


@dataclass(frozen=True)
class StepUnits:
    """The units of one step. The protocol numbers them by their position in `units`."""

    step: int
    source: Units
    units: Indices

    @property
    def samples(self) -> int:
        return self.source.count(self.units)

    def take(self, positions: Indices | list[int]) -> Units:
        return self.source.take(self.units[positions])

    def batch(self, code: Code) -> Batch:
        return Batch(self.step, code, shares_of(self.units, len(self.source.units), code.shares))


def whole(samples: Samples, unit_size: int) -> HeldUnits:
    sizes = unit_sizes(len(samples), unit_size)
    return HeldUnits(np.arange(len(sizes)), sizes, samples)


@lru_cache(maxsize=1)
def _epoch_order(total: int, seed: int, epoch: int) -> Indices:
    return permutation(total, seed, "batches", epoch)


def epoch_slice(total: int, per_step: int, seed: int, step: int) -> Indices:
    """What a step takes of `total`. Each epoch is shuffled anew and drops its short remainder."""
    epoch, index = divmod(step, max(1, total // per_step))
    return _epoch_order(total, seed, epoch)[index * per_step : (index + 1) * per_step]


def batch_units(total: int, per_step: int, seed: int, step: int) -> Indices:
    """The units of a step, ascending."""
    return (
        np.arange(total) if per_step >= total else np.sort(epoch_slice(total, per_step, seed, step))
    )
