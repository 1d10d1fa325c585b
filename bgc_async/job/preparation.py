"""What is trained: the prepared data, the model, and the units of each step."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import psutil

from .. import data
from ..coding.code import Indices
from ..digests import vector_digest
from ..errors import InputError
from ..learning.definitions import TASKS, hidden_widths
from ..learning.model import AnyModel, UserSpec
from ..learning.network import Network, network_spec
from ..learning.units import Shard, batch_units, whole
from ..record.log import Record, plain
from ..samples import Samples, permutation
from .building import user_model
from .request import Request
from .settings import Settings

MAX_DIMENSION = 500_000_000
"""A response must fit one msgpack bin of 4 GiB."""


@dataclass(frozen=True, eq=False)
class Job:
    settings: Settings
    dataset: data.Dataset
    model: AnyModel
    shard: Shard
    """All training units."""

    def units(self, step: int) -> Indices:
        per_step = _units_per_step(self.settings, self.shard)
        return batch_units(len(self.shard.units), per_step, self.settings.seed, step)

    def describe(self) -> Record:
        """The facts that a resume or an audit must find unchanged."""
        model, dataset = self.model, self.dataset
        return {
            "data": {
                "sha256": dataset.sha256,
                "train_samples": len(dataset.train),
                "test_samples": len(dataset.test),
                "units": len(self.shard.units),
            },
            "model": {
                "spec": model.spec,
                "dimension": model.dimension,
                "blocks": model.blocks(),
                "initial": vector_digest(model.encode(model.initial())),
                "constants": vector_digest(model.constants),
            },
        }

    def check_against(self, header: Record) -> None:
        facts = plain(self.describe())
        if facts["data"] != header["data"]:
            raise InputError(
                "the data is not what this run was trained on: its digest has changed. "
                "Restore the original DATA and --test-data, or start a new run."
            )
        if facts["model"] != header["model"]:
            raise InputError(
                "the model is not the one that this run trained: its parameters or first values "
                "have changed. Restore the original --model, or start a new run."
            )

    def evaluate(self, parameters: Any, limit: int | None = None) -> dict[str, float | None]:
        """Accuracy or error on the test samples, or on an even spread of `limit` of them."""
        test, preprocessing = self.dataset.test, self.dataset.preprocessing
        if limit and len(test) > limit:
            test = test.take(np.arange(0, len(test), math.ceil(len(test) / limit)))
        outputs = self.model.predict(parameters, test.features) if len(test) else None
        accuracy = rmse = None
        if outputs is not None and preprocessing.classes:
            scores = preprocessing.scores(outputs)
            accuracy = None if scores is None else float(np.mean(scores.argmax(1) == test.targets))
        elif outputs is not None and outputs.size == test.targets.size:
            errors = outputs.astype(np.float64).ravel() - test.targets.ravel()
            rmse = math.sqrt(np.mean(errors * errors)) * preprocessing.target_scale
        return {"test_accuracy": accuracy, "test_rmse": rmse}


def prepare(request: Request) -> Job:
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
    )
    train, preprocessing = dataset.train, dataset.preprocessing
    classes = len(preprocessing.classes)
    if settings.is_built_in:
        shard = whole(train, 1)
        hidden = hidden_widths(settings.model) or []
        widths = [train.features.shape[1], *hidden, preprocessing.outputs]
        batch = _units_per_step(settings, shard)
        model: AnyModel = Network(
            network_spec(widths, classes, batch, settings.seed, train.features)
        )
        _check_size(settings, model.dimension, activations=batch * sum(widths))
        return Job(settings, dataset, model, shard)

    # A micro-batch keeps its samples for the whole run, so they are shuffled once beforehand.
    train = train.take(permutation(len(train), settings.seed, "micro-batches"))
    shard = whole(train, settings.micro_batch)
    spec = _user_spec(settings, train, preprocessing)
    floating = user_model(spec, request.model, example=train.features[:2])
    _check_size(settings, floating.dimension, activations=0)
    floating.calibrate(shard, _units_per_step(settings, shard))
    spec["layout"] = floating.layout
    return Job(settings, replace(dataset, train=train), floating, shard)


def _user_spec(settings: Settings, train: Samples, preprocessing: data.Preprocessing) -> UserSpec:
    return {
        "kind": "user",
        "seed": settings.seed,
        "micro_batch": settings.micro_batch,
        "classes": len(preprocessing.classes),
        "outputs": preprocessing.outputs,
        "feature_shape": list(train.features.shape[1:]),
        "feature_dtype": train.features.dtype.name,
        "image_shape": list(preprocessing.image_shape or ()),
    }


def _units_per_step(settings: Settings, shard: Shard) -> int:
    return min(settings.batch_size // settings.micro_batch or len(shard.units), len(shard.units))


def _check_size(settings: Settings, dimension: int, activations: int) -> None:
    responses = 0 if settings.single else settings.workers
    needed, memory = 8 * ((responses + 6) * dimension + 3 * activations), psutil.virtual_memory()
    if dimension > MAX_DIMENSION or needed > memory.total:
        raise InputError(
            f"a step on {dimension:,} parameters (the limit is {MAX_DIMENSION:,}) needs about "
            f"{needed / 1e9:,.0f} GB, and this machine has {memory.total / 1e9:,.0f} GB. "
            "Use a smaller --model or --batch-size, or fewer --workers."
        )
