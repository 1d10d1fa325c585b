"""Training units, each of which gives one partial gradient, and the order of their use.

A unit is one sample of a built-in model, a micro-batch of the user's own, or an island under local
steps. Workers either hold the units for the whole run, or are sent those of each step.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np

from ..coding.assignments import shares_of
from ..coding.code import Batch, Code, Indices
from ..digests import array_digest, raw_bytes
from ..samples import Array, Samples, permutation
from .packing import pack, unpack
from .seeding import derived_seed
from .specs import Spec, micro_batch_of


def unit_sizes(samples: int, unit_size: int) -> Array:
    """Runs of `unit_size` samples. A last lone one joins its neighbour, as BatchNorm needs two."""
    full, rest = divmod(samples, unit_size)
    sizes = np.full(full, unit_size, dtype=np.int64)
    if rest == 1 and full:
        sizes[-1] += 1
    elif rest:
        sizes = np.append(sizes, rest)
    return sizes


def spans(sizes: Array) -> Iterator[tuple[int, int]]:
    """The start and the stop of consecutive runs with these sizes."""
    return pairwise([0, *sizes.cumsum().tolist()])


@dataclass(frozen=True)
class Units(ABC):
    """Some units: their numbers in ascending order, and how many samples each has."""

    numbers: Indices
    sizes: Array
    is_streamed: ClassVar[bool] = False
    """Whether they are sent with their step, and are numbered afresh in each."""

    def positions(self, numbers: Indices) -> Indices:
        positions = self.numbers.searchsorted(numbers)
        if (self.numbers.take(positions, mode="clip") != numbers).any():
            raise LookupError("a unit's samples are not on this worker")
        return positions

    def each(self) -> Iterator[Self]:
        return map(self.take, self.numbers[:, None])

    def as_step(self, step: int) -> "StepUnits":
        return StepUnits(step, self, self.numbers)

    def to_samples(self) -> Samples:
        raise ValueError("these units are batches for a PyTorch model")

    def head(self, samples: int) -> Self:
        """One unit, shortened to so many samples if it can be."""
        return self

    def classes(self) -> int:
        """As far as streamed labels show. A run with held units has the number in its spec."""
        return 0

    @abstractmethod
    def take(self, numbers: Indices) -> Self: ...

    @abstractmethod
    def edited(self, edit: Callable[[Samples], Samples]) -> Self:
        """With other samples, for an attack."""

    @abstractmethod
    def inner_batches(self, spec: Spec, step: int) -> Iterator[Self]:
        """The micro-batches of each inner step of one island."""

    @abstractmethod
    def contents(self) -> tuple[str, Iterable[Sequence[bytes | memoryview]]]:
        """What a signature covers: the form that all these units have, and the bytes of each."""

    @abstractmethod
    def to_bytes(self) -> Array:
        """For `unpack_units`."""


@dataclass(frozen=True)
class HeldUnits(Units):
    """Units that keep their samples for the whole run."""

    samples: Samples
    has_islands: bool = False
    """Islands are large and only ever read, so they are taken without a copy."""

    def rows(self, numbers: Indices) -> Indices:
        """Where the samples of these units are."""
        positions = self.positions(numbers)
        if len(self.samples) == len(self.numbers):
            return positions
        sizes, ends = self.sizes[positions], self.sizes.cumsum()[positions]
        rows: Indices = np.arange(sizes.sum()) + np.repeat(ends - sizes.cumsum(), sizes)
        return rows

    def to_samples(self) -> Samples:
        return self.samples

    def head(self, samples: int) -> Self:
        first = self.samples.take(np.arange(min(len(self.samples), samples)))
        return replace(self, sizes=np.array([len(first)]), samples=first)

    def take(self, numbers: Indices) -> Self:
        positions = self.positions(numbers)
        sizes = self.sizes[positions]
        if self.has_islands and len(numbers) and (np.diff(positions) == 1).all():
            start = int(self.sizes[: positions[0]].sum())
            rows = slice(start, start + int(sizes.sum()))
            samples = Samples(self.samples.features[rows], self.samples.targets[rows])
        else:
            samples = self.samples.take(self.rows(numbers))
        return type(self)(numbers, sizes, samples, self.has_islands)

    def edited(self, edit: Callable[[Samples], Samples]) -> Self:
        return replace(self, samples=edit(self.samples))

    def inner_batches(self, spec: Spec, step: int) -> Iterator[Self]:
        local, seed = spec["local"], derived_seed(spec["seed"], "island", int(self.numbers[0]))
        size = min(local["batch"], len(self.samples))
        sizes = unit_sizes(size, micro_batch_of(spec))
        for inner in range(step * local["steps"], (step + 1) * local["steps"]):
            rows = epoch_slice(len(self.samples), size, seed, inner)
            yield type(self)(np.arange(len(sizes)), sizes, self.samples.take(rows))

    def contents(self) -> tuple[str, Iterable[Sequence[bytes | memoryview]]]:
        arrays = self.samples.features, self.samples.targets
        forms = [[array.dtype.newbyteorder("<").str, array.shape[1:]] for array in arrays]
        columns = [(raw_bytes(array), array[:1].nbytes) for array in arrays]
        return json.dumps([forms, self.has_islands]), (
            [column[start * width : stop * width] for column, width in columns]
            for start, stop in spans(self.sizes)
        )

    def to_bytes(self) -> Array:
        arrays = self.sizes, self.samples.features, self.samples.targets
        return pack({"islands": self.has_islands}, [self.numbers.astype(np.int64), *arrays])


@dataclass(frozen=True)
class StreamedUnits(Units):
    """Units that are sent with their step, each packed on its own.

    In a micro-batch's header, `features` and `targets` number the arrays that an attack may edit.
    An island's header has `inner` instead, and each of its arrays is a packed micro-batch.
    """

    packed: Sequence[Array]
    is_streamed = True

    def take(self, numbers: Indices) -> Self:
        positions = self.positions(numbers)
        return type(self)(numbers, self.sizes[positions], [self.packed[at] for at in positions])

    def edited(self, edit: Callable[[Samples], Samples]) -> Self:
        def each(packed: Array) -> Array:
            header, arrays = unpack(packed)
            if "inner" in header:
                return pack(header, list(map(each, arrays)))
            first, last = header["features"], header["targets"]
            samples = edit(Samples(arrays[first], arrays[last]))
            is_features = samples.features is not arrays[first]
            arrays[last] = samples.targets
            if is_features:
                arrays[first] = samples.features
            return pack(header, arrays)

        return replace(self, packed=list(map(each, self.packed)))

    def classes(self) -> int:
        targets = [array for packed in self.packed for array in _targets(packed)]
        labels = [int(array.max(initial=1)) for array in targets if array.dtype.kind in "iu"]
        return max(labels, default=-1) + 1

    def inner_batches(self, spec: Spec, step: int) -> Iterator[Self]:
        header, arrays = unpack(self.packed[0])
        packed = iter(arrays)
        for sizes in header["inner"]:
            yield type(self)(np.arange(len(sizes)), np.array(sizes), [next(packed) for _ in sizes])

    def contents(self) -> tuple[str, Iterable[Sequence[bytes | memoryview]]]:
        return json.dumps([[], False]), ([array_digest(one).encode()] for one in self.packed)

    def to_bytes(self) -> Array:
        return pack({}, [self.numbers.astype(np.int64), self.sizes, *self.packed])


def packed_island(batches: Sequence[StreamedUnits]) -> Array:
    """A streamed island, from the micro-batches of each of its inner steps."""
    sizes = [batch.sizes.tolist() for batch in batches]
    return pack({"inner": sizes}, [packed for batch in batches for packed in batch.packed])


def _targets(packed: Array) -> list[Array]:
    header, arrays = unpack(packed)
    if "inner" in header:
        return [array for inner in arrays for array in _targets(inner)]
    return [arrays[header["targets"]]]


def unpack_units(packed: Array) -> Units:
    header, (numbers, sizes, *rest) = unpack(packed)
    if "islands" in header:
        return HeldUnits(numbers, sizes, Samples(*rest), header["islands"])
    return StreamedUnits(numbers, sizes, rest)


@dataclass(frozen=True)
class StepUnits:
    """The units that one step takes from `source`. The protocol knows them by their positions."""

    step: int
    source: Units
    numbers: Indices

    @property
    def sizes(self) -> Array:
        return self.source.sizes[self.source.positions(self.numbers)]

    def take(self, positions: Indices | list[int]) -> Units:
        return self.source.take(self.numbers[positions])

    def as_sent(self) -> "StepUnits":
        """Without the samples of other steps."""
        return self.source.take(self.numbers).as_step(self.step)

    def batch(self, code: Code) -> Batch:
        total = len(self.source.numbers)
        return Batch(self.step, code, shares_of(self.numbers, total, code.shares))


def held_units(code: Code, worker: int, total: int) -> Indices:
    if worker not in code.workers:
        return np.arange(0)
    return np.flatnonzero(code.holds(worker)[shares_of(np.arange(total), total, code.shares)])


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
