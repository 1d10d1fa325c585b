"""Training on files and arrays, whose samples the workers are given once."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import data
from ..data.spelling import label_key, some
from ..errors import InputError
from ..learning.definitions import TASKS, hidden_widths
from ..learning.floating import FloatingModel
from ..learning.network import network_spec
from ..learning.results import Arrays, Scores
from ..learning.units import HeldUnits, StepUnits, batch_units, whole
from ..record.log import Record
from ..samples import Array, Samples, permutation
from .building import build_model, user_model
from .job import Job, check_size, local_spec, spread, user_spec
from .request import Request
from .settings import Settings


@dataclass(frozen=True, eq=False)
class ArrayJob(Job):
    dataset: data.Dataset
    """Its classes are numbered."""
    shard: HeldUnits
    labels: Array | None = None
    """What the model is given for each class, where that is not its number."""

    @property
    def resident(self) -> HeldUnits:
        return self.shard

    def draw(self, step: int) -> StepUnits:
        total, per_step = len(self.shard.numbers), _units_per_step(self.settings, self.shard)
        return StepUnits(step, self.shard, batch_units(total, per_step, self.settings.seed, step))

    def describe_data(self) -> Record:
        return {
            "sha256": self.dataset.sha256,
            "train_samples": len(self.dataset.train),
            "test_samples": len(self.dataset.test),
            "units": len(self.shard.numbers),
        }

    def data_arrays(self) -> Arrays:
        return {**self.dataset.preprocessing.to_arrays(), "test_rows": self.dataset.test_rows}

    def evaluate(self, parameters: Any, limit: int | None = None) -> Scores:
        test, preprocessing = self.dataset.test, self.dataset.preprocessing
        if not len(test := test.take(spread(len(test), limit))):
            return {"test_accuracy": None, "test_rmse": None}
        outputs = self.model.predict(parameters, test.features)
        if outputs is not None and preprocessing.classes:
            scores, counted = preprocessing.scores(outputs), preprocessing.has_output[test.targets]
            if scores is not None and counted.any():
                accuracy = float(np.mean((scores.argmax(1) == test.targets)[counted]))
                return {"test_accuracy": accuracy, "test_rmse": None}
        elif outputs is not None and outputs.size == test.targets.size:
            errors = outputs.astype(np.float64).ravel() - test.targets.ravel()
            if isinstance(scale := preprocessing.target_scale, np.ndarray):
                errors, scale = (errors.reshape(len(test), -1) * scale).ravel(), 1.0
            rmse = math.sqrt(np.mean(errors * errors)) * scale
            return {"test_accuracy": None, "test_rmse": rmse}
        units = whole(_labelled(test, self.labels), self.settings.micro_batch)
        return self.model.scores(parameters, units.each())


def prepare_arrays(request: Request) -> ArrayJob:
    settings, options = request.settings, request.data_options
    if task := TASKS.get(settings.model):
        if options.task not in (None, task):
            raise InputError(f"--model {settings.model} is for {task}. Use an mlp, or drop --task.")
        options = replace(options, task=task)
    elif request.data is None:
        options = replace(options, task=options.task or "classification")
    dataset = data.load(
        request.data,
        request.test_data,
        options=options,
        seed=settings.seed,
        user_model=not settings.is_built_in,
        is_format_1=request.format == 1,
    )
    return (_built_in if settings.is_built_in else _users_own)(request, dataset)


def _built_in(request: Request, dataset: data.Dataset) -> ArrayJob:
    settings, features, preprocessing = (
        request.settings,
        dataset.train.features,
        dataset.preprocessing,
    )
    widths = [features.shape[1], *(hidden_widths(settings.model) or []), preprocessing.outputs]
    batch = min(settings.batch_size or len(features), len(features))
    spec = network_spec(widths, len(preprocessing.classes), batch, settings.seed, features)
    if settings.islands:
        spec["local"] = local_spec(settings, len(features))
        dataset = replace(dataset, train=_shuffled(dataset, settings))
    model = build_model(spec)
    check_size(settings, model.largest_dimension, activations=batch * sum(widths))
    shard = model.shard(dataset.train)
    return ArrayJob(settings, request.model, model, dataset.notes, dataset, shard)


def _shuffled(dataset: data.Dataset, settings: Settings) -> Samples:
    """A micro-batch or an island keeps its samples for the whole run, so they are mixed first."""
    return dataset.train.take(permutation(len(dataset.train), settings.seed, "micro-batches"))


def _users_own(request: Request, dataset: data.Dataset) -> ArrayJob:
    settings, preprocessing, notes = request.settings, dataset.preprocessing, dataset.notes
    train, spec, classes = _shuffled(dataset, settings), user_spec(request), preprocessing.classes
    if settings.islands:
        spec["local"] = local_spec(settings, len(train))
    spec["classes"], spec["outputs"] = len(classes), preprocessing.outputs
    spec["feature_shape"], spec["feature_dtype"] = (
        [*train.features.shape[1:]],
        train.features.dtype.name,
    )
    spec["image_shape"] = list(preprocessing.image_shape or ())
    model = user_model(spec, request.model, example=train.features[:2])
    spec["layout"] = model.layout

    labels = None
    if classes != tuple(map(str, range(len(classes)))):
        if given := _labels_as_given(model, classes, train.features[:2]):
            labels, outputs = given
            preprocessing = replace(preprocessing, class_outputs=outputs)
            spec["classes"] = max(int(outputs.max()) + 1, len(classes))
        else:
            notes = *notes, f"The model sees the classes {some(classes)} as 0, 1 and so on."
    dataset = replace(dataset, train=train, preprocessing=preprocessing)
    shard = model.shard(_labelled(train, labels))
    parameters, per_step = model.initial(), _units_per_step(settings, shard)
    model.calibrate(parameters, StepUnits(0, shard, shard.numbers[: max(2, per_step)]), per_step)
    check_size(settings, model.coordinates(model.encode(parameters)).dimension)
    return ArrayJob(settings, request.model, model, notes, dataset, shard, labels)


def _labels_as_given(
    model: FloatingModel[Any], classes: tuple[str, ...], example: Array
) -> tuple[Array, Array] | None:
    """Whole-number labels that the model takes as they are, and the output of each."""
    keys = list(map(label_key, classes))
    if not all(re.fullmatch(r"-?[0-9]{1,18}", key) for key in keys):
        return None
    outputs = model.label_outputs(example, labels := list(map(int, keys)))
    return None if outputs is None else (np.array(labels), np.array(outputs))


def _labelled(samples: Samples, labels: Array | None) -> Samples:
    return samples if labels is None else Samples(samples.features, labels[samples.targets])


def _units_per_step(settings: Settings, shard: HeldUnits) -> int:
    if settings.islands:
        return settings.islands
    return min(
        settings.batch_size // settings.micro_batch or len(shard.numbers), len(shard.numbers)
    )
