"""Training on files and arrays, whose samples the workers are given once."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from ... import data
from ...data.spelling import label_key, some
from ...errors import InputError
from ...models.definitions import LINEAR_MODELS, hidden_widths
from ...models.learner import AnyLearner
from ...models.network.network import network_spec
from ...models.results import NO_SCORES, Arrays, Scores
from ...models.units import HeldUnits, StepUnits, batch_units, whole
from ...samples import Array, Samples, permutation
from ...store.log import Record
from .job import Job, MakeLearner, local_spec, spread, try_out, user_spec
from .memory import check_training
from .request import Request
from .settings import Settings


@dataclass(frozen=True, eq=False)
class ArrayJob(Job):
    dataset: data.Dataset
    """Its classes are numbered."""
    held: HeldUnits
    labels: Array | None = None
    """What the model is given for each class, where that is not its number."""

    @property
    def resident(self) -> HeldUnits:
        return self.held

    def draw(self, step: int) -> StepUnits:
        total, per_step = len(self.held.numbers), _units_per_step(self.settings, self.held)
        return StepUnits(step, self.held, batch_units(total, per_step, self.settings.seed, step))

    def describe_data(self) -> Record:
        return {
            "sha256": self.dataset.sha256,
            "train_samples": len(self.dataset.train),
            "test_samples": len(self.dataset.test),
            "units": len(self.held.numbers),
        }

    def data_arrays(self) -> Arrays:
        return {**self.dataset.preprocessing.to_arrays(), "test_rows": self.dataset.test_rows}

    def evaluate(self, parameters: object, limit: int | None = None) -> Scores:
        test, preprocessing = self.dataset.test, self.dataset.preprocessing
        if not len(test := test.take(spread(len(test), limit))):
            return {**NO_SCORES}
        outputs = self.learner.predict(parameters, test.features)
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
        return self.learner.scores(parameters, units.each())


def prepare_arrays(request: Request, make: MakeLearner) -> ArrayJob:
    settings, options = request.settings, request.data_options
    if task := LINEAR_MODELS.get(settings.model):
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
    )
    return (_built_in if settings.is_built_in else _users_own)(request, dataset, make)


def _built_in(request: Request, dataset: data.Dataset, make: MakeLearner) -> ArrayJob:
    settings, preprocessing = request.settings, dataset.preprocessing
    features = dataset.train.features
    widths = [features.shape[1], *(hidden_widths(settings.model) or []), preprocessing.outputs]
    batch = min(settings.batch_size or len(features), len(features))
    spec = network_spec(widths, len(preprocessing.classes), batch, settings.seed, features)
    if settings.islands:
        spec["local"] = local_spec(settings, len(features))
        dataset = replace(dataset, train=_shuffled(dataset, settings))
    learner = make(spec)
    check_training(
        request, learner.executor.traits.largest_dimension, activations=batch * sum(widths)
    )
    held = learner.executor.task.held(dataset.train)
    if settings.compress:
        try_out(request, learner, StepUnits(0, held, held.numbers), settings.islands)
    return ArrayJob(settings, request.model, learner, dataset.notes, dataset, held)


def _shuffled(dataset: data.Dataset, settings: Settings) -> Samples:
    """A micro-batch or an island keeps its samples for the whole run, so they are mixed first."""
    return dataset.train.take(permutation(len(dataset.train), settings.seed, "micro-batches"))


def _users_own(request: Request, dataset: data.Dataset, make: MakeLearner) -> ArrayJob:
    settings, preprocessing, notes = request.settings, dataset.preprocessing, dataset.notes
    train, spec, classes = _shuffled(dataset, settings), user_spec(request), preprocessing.classes
    if settings.islands:
        spec["local"] = local_spec(settings, len(train))
    spec["classes"], spec["outputs"] = len(classes), preprocessing.outputs
    spec["feature_shape"] = [*train.features.shape[1:]]
    spec["feature_dtype"] = train.features.dtype.name
    spec["image_shape"] = list(preprocessing.image_shape or ())
    learner = make(spec, request.model, train.features[:2])

    labels = None
    if classes != tuple(map(str, range(len(classes)))):
        if given := _labels_as_given(learner, classes, train.features[:2]):
            labels, outputs = given
            preprocessing = replace(preprocessing, class_outputs=outputs)
            spec["classes"] = max(int(outputs.max()) + 1, len(classes))
        else:
            notes = *notes, f"The model sees the classes {some(classes)} as 0, 1 and so on."
    dataset = replace(dataset, train=train, preprocessing=preprocessing)
    held = learner.executor.task.held(_labelled(train, labels))
    per_step = _units_per_step(settings, held)
    try_out(request, learner, StepUnits(0, held, held.numbers[: max(2, per_step)]), per_step)
    return ArrayJob(settings, request.model, learner, notes, dataset, held, labels)


def _labels_as_given(
    learner: AnyLearner, classes: tuple[str, ...], example: Array
) -> tuple[Array, Array] | None:
    """Whole-number labels that the model takes as they are, and the output of each."""
    keys = list(map(label_key, classes))
    if not all(re.fullmatch(r"-?[0-9]{1,18}", key) for key in keys):
        return None
    outputs = learner.label_outputs(example, labels := list(map(int, keys)))
    return None if outputs is None else (np.array(labels), np.array(outputs))


def _labelled(samples: Samples, labels: Array | None) -> Samples:
    return samples if labels is None else Samples(samples.features, labels[samples.targets])


def _units_per_step(settings: Settings, held: HeldUnits) -> int:
    if settings.islands:
        return settings.islands
    return min(settings.batch_size // settings.micro_batch or len(held.numbers), len(held.numbers))
