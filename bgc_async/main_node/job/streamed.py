"""Training on batches that the main node draws and streams to the workers, step by step.

Loading and augmentation then run once, in one trusted place, and nobody holds the data set.

They run a step ahead, in a process of their own. Augmentation that draws from the global generators
of PyTorch, NumPy or Python follows the seed, so the run resumes and replays. A run knows its
Dataset by its length and its first batch.
"""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data import DataOptions
from ...errors import InputError, PluginError
from ...models.definitions import TorchModel
from ...models.local_steps import TRIAL_STEPS, island_sizes
from ...models.micro_batches import MicroBatches
from ...models.pytorch.batches import (
    checked_rows,
    part,
    to_micro_batches,
    unpack_batch,
    with_rows_marked,
)
from ...models.pytorch.datasets import Batches
from ...models.results import NO_SCORES, Arrays, Scores
from ...models.seeding import derived_seed
from ...models.specs import CALLS
from ...models.units import StepUnits, StreamedUnits, epoch_slice, packed_island, spans
from ...options import declared, flag
from ...samples import Array, permutation
from ...store.log import Record
from .job import Job, MakeLearner, local_spec, spread, try_out, user_spec
from .memory import check_protection
from .request import Request
from .settings import OwnBatches, Settings

_MOST_BYTES = 3 << 30


@dataclass(frozen=True, eq=False)
class LoopJob(Job):
    """The user's loop brings each batch."""

    def draw(self, step: int) -> StepUnits:
        raise InputError("only the user's loop has this run's batches.")

    def describe_data(self) -> Record:
        return {"sha256": None, "train_samples": 0, "test_samples": 0, "units": 0}

    def evaluate(self, parameters: object, limit: int | None = None) -> Scores:
        return {**NO_SCORES}


@dataclass(frozen=True)
class _Split:
    settings: Settings
    batches: Batches
    rows: Array

    def _batch(self, positions: Array, purpose: str, index: int) -> Any:
        seed = derived_seed(self.settings.seed, purpose, index)
        return self.batches.take(self.rows[positions].tolist(), seed)

    def streamed(self, positions: Array, purpose: str, index: int) -> StreamedUnits:
        return to_micro_batches(self._batch(positions, purpose, index), self.settings.micro_batch)

    def positions(self, step: int) -> Array:
        total, settings = len(self.rows), self.settings
        return epoch_slice(total, min(settings.batch_size or total, total), settings.seed, step)

    def units(self, step: int, most_steps: int | None = None) -> StreamedUnits:
        if self.settings.islands:
            return self._islands(step, most_steps)
        return self.streamed(self.positions(step), "samples", step)

    def _islands(self, step: int, most_steps: int | None) -> StreamedUnits:
        """They share the very batches that a run without local steps would draw."""
        settings, steps = self.settings, self.settings.local_steps
        islands: list[list[StreamedUnits]] = [[] for _ in range(settings.islands)]
        for inner in range(step * steps, (step + 1) * steps)[:most_steps]:
            batch = with_rows_marked(self._batch(self.positions(inner), "samples", inner))
            if isinstance(batch, MicroBatches):
                raise InputError("islands share out each batch's rows. Collate no MicroBatches.")
            sizes = island_sizes(rows := checked_rows(batch, 0), len(islands))
            for island, span in zip(islands, spans(sizes), strict=True):
                island.append(to_micro_batches(part(batch, *span, rows), settings.micro_batch))
        samples = np.array([sum(batch.sizes.sum() for batch in island) for island in islands])
        packed = list(map(packed_island, islands))
        if sum(map(len, packed)) * (steps / len(islands[0])) > _MOST_BYTES:
            raise InputError(
                f"the batches of {steps} local steps pass {_MOST_BYTES >> 30} GiB, and they travel "
                "with their step. Use fewer --local-steps, or give the data as arrays."
            )
        return StreamedUnits(np.arange(len(islands)), samples, packed)

    def each(self, limit: int | None) -> Iterator[StreamedUnits]:
        positions, size = spread(len(self.rows), limit), self.settings.micro_batch
        for start in range(0, len(positions), size):
            yield self.streamed(positions[start : start + size], "test samples", start)


@dataclass(frozen=True, eq=False)
class DatasetJob(Job):
    train: _Split
    test: _Split
    sha256: str
    """Of the first batch. Reading a whole Dataset might take as long as training on it."""

    def draw(self, step: int) -> StepUnits:
        return self.train.units(step).as_step(step)

    def describe_data(self) -> Record:
        sizes = {"train_samples": len(self.train.rows), "test_samples": len(self.test.rows)}
        return {"sha256": self.sha256, **sizes, "units": 0}

    def data_arrays(self) -> Arrays:
        return {"test_rows": self.test.rows}

    def evaluate(self, parameters: object, limit: int | None = None) -> Scores:
        if not len(self.test.rows):
            return {**NO_SCORES}
        return self.learner.scores(parameters, self.test.each(limit))


def prepare_loop(request: Request, make: MakeLearner) -> LoopJob:
    spec = user_spec(request)
    spec["call"] = CALLS
    definition = request.data.model if isinstance(request.data, OwnBatches) else request.model
    if isinstance(definition, TorchModel):
        check_protection(request, definition.module)
    return LoopJob(request.settings, definition, make(spec, definition), ())


def prepare_dataset(request: Request, make: MakeLearner, stack: ExitStack) -> DatasetJob:
    settings, options = request.settings, request.data_options
    if settings.is_built_in:
        raise InputError(
            "a Dataset needs a PyTorch model. Pass model=, or give the data as arrays."
        )
    for name in request.given.intersection(declared(DataOptions)) - {"test_fraction"}:
        raise InputError(f"{flag(name)} is for tables and arrays, not a Dataset. Leave it out.")
    batches = Batches(request.data, request.collate_fn, settings.portable)
    stack.callback(batches.close)
    if not (count := len(batches)):
        raise InputError("the Dataset is empty. Give it samples.")
    if request.test_data is None:
        held = min(max(round(options.test_fraction * count), options.test_fraction > 0), count - 1)
        test_rows, rows = map(np.sort, np.split(permutation(count, settings.seed, "split"), [held]))
        test = _Split(settings, batches, test_rows)
    else:
        rows = np.arange(count)
        apart = Batches(request.test_data, request.collate_fn, settings.portable)
        stack.callback(apart.close)
        test = _Split(settings, apart, np.arange(len(apart)))
    train = _Split(settings, batches, rows)
    spec = user_spec(request)
    spec["call"] = ""
    if settings.islands:
        spec["local"] = local_spec(settings, len(rows), is_streamed=True)
    try:
        first, again = train.units(0, TRIAL_STEPS), train.units(0, TRIAL_STEPS)
        example = train.streamed(train.positions(0), "samples", 0) if settings.islands else first
    except PluginError as error:
        raise InputError(str(error)) from error
    digest, second = (hashlib.sha256(one.to_bytes().data).hexdigest() for one in (first, again))

    learner = make(spec, request.model, unpack_batch(example.packed[0]))
    if digest != second:
        learner.warnings.add(
            "the Dataset gave other samples for the same seed, so this run cannot be resumed or "
            "replayed. Draw its random numbers from the global generators of PyTorch, NumPy or "
            "Python."
        )
    try_out(request, learner, first.as_step(0), len(first.numbers))
    return DatasetJob(settings, request.model, learner, (), train, test, digest)
