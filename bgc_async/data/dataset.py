"""From a source to training and test samples: read, split, fit the scaling, apply it."""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bgc_async.data.arrays import Block
from bgc_async.data.options import CLASSIFICATION, DEFAULTS, DataOptions
from bgc_async.data.preprocessing import Preprocessing, scaled
from bgc_async.data.reader import Reader
from bgc_async.data.scaling import GRID, Moments, Scaling, root_mean_square
from bgc_async.data.schema import ArraySchema, TableSchema
from bgc_async.data.sources import read
from bgc_async.data.spelling import label_key
from bgc_async.data.targets import Target
from bgc_async.errors import InputError
from bgc_async.samples import VALUE_LIMIT, Array, Samples, permutation

if TYPE_CHECKING:
    from bgc_async.data.table import Table


@dataclass(frozen=True)
class Dataset:
    train: Samples
    test: Samples
    preprocessing: Preprocessing
    train_rows: Array
    test_rows: Array
    sha256: str
    notes: tuple[str, ...]


def load(
    source: object,
    test_source: object = None,
    *,
    options: DataOptions = DEFAULTS,
    seed: int = 0,
    user_model: bool = False,
) -> Dataset:
    """Prepares the digits (None), a path, a data frame or a pair (features, targets)."""
    notes: list[str] = []
    data = read(source, reader := Reader(options, notes))
    apart: Block | Table | None = data.test if isinstance(data, Block) else None
    if isinstance(data, Block) and (options.drop or options.categorical or options.missing):
        raise InputError(
            f"{data.origin} is no table. Leave out --drop, --categorical and --missing."
        )
    is_array = isinstance(data, Block) and not data.sparse
    as_given = user_model and is_array

    target = _target(data, options.targets, options.task)
    rows = _samples_in(data, target, notes)
    task = options.task or target.infer_task(rows, as_given, notes)
    classes: tuple[str, ...] = ()
    if task == CLASSIFICATION:
        target = target.one_label_each()
        classes = target.classes(rows, notes)
    codes = target.codes(rows, classes, notes) if classes else None
    fraction = options.test_fraction if apart is None and test_source is None else 0
    train_rows, test_rows = _split(rows, codes, fraction, seed)

    schema: ArraySchema | TableSchema
    if isinstance(data, Block):
        schema = ArraySchema.of(data)
    else:
        from bgc_async.data.columns import infer_schema

        schema = infer_schema(data, target, train_rows)
    if test_source is not None:
        apart = read(test_source, replace(reader, expected=schema.expected()))
        apart = (apart.test or apart) if isinstance(apart, Block) else apart
    values = schema.values(data, notes)
    is_image = len(schema.shape) > 1
    if options.raw_features or (as_given and not (is_image and values.dtype == np.uint8)):
        scaling = _unscaled(values, train_rows, data.origin, user_model, by_dtype=is_array)
    else:
        moments = Moments.of(values, train_rows)
        alike = not is_image and moments.alike(schema.numeric)
        if alike:
            notes.append("The numeric columns look like pixels, and share one mean and scale.")
        scaling = moments.scaling(schema.numeric, shared=is_image or alike)

    if classes:
        units = Scaling.identity(np.zeros(0), GRID)
    elif as_given or options.raw_features:
        numbers = target.numbers()
        keep_dtype = as_given and target.values.ndim > 1
        numbers = numbers if keep_dtype else numbers.astype(np.float64)
        units = _unscaled(numbers, train_rows, target.title, user_model, by_dtype=True)
    else:
        units = _target_scaling(target, train_rows)
    scale = 1.0 if classes else units.scale if target.columns else float(units.scale[0])
    preprocessing = Preprocessing(task, classes, target.name, units.mean, scale, schema, scaling)

    def samples(data: "Block | Table", values: Array, target: Target, rows: Array) -> Samples:
        features = preprocessing.prepare(data, values, rows, notes)
        if classes:
            return Samples(features, target.one_label_each().codes(rows, classes, notes))
        if target.numbers().shape[1] != preprocessing.outputs:
            raise InputError(f"{target.title} must have the shape of the training targets.")
        targets = scaled(units, target.numbers(), rows, f"{data.origin}: the targets", notes)
        shape = target.values.shape[1:] if as_given else targets.shape[1:]
        return Samples(features, targets.reshape(len(rows), *shape))

    train = samples(data, values, target, train_rows)
    if apart is None:
        test = samples(data, values, target, test_rows)
    else:
        if isinstance(schema, TableSchema):
            apart, names = schema.aligned(apart, notes), schema.targets
        else:
            names = () if isinstance(apart, Block) else (apart.likely_target(),)
        held = _target(apart, names, task, text=target.is_text)
        test = samples(apart, schema.values(apart, notes), held, _samples_in(apart, held, notes))
    digest = _digest(train, test, classes)
    return Dataset(
        train, test, preprocessing, train_rows, test_rows, digest, tuple(dict.fromkeys(notes))
    )


def _target(
    data: "Block | Table", names: tuple[str, ...], task: str | None, text: bool = False
) -> Target:
    if data.targets is not None:
        spellings = data.spellings if isinstance(data, Block) else ()
        return Target.from_array(data.origin, data.targets, data.place, spellings)
    if isinstance(data, Block):
        raise InputError(
            f"{data.origin} has no targets. Pass a pair (features, targets), "
            "or a .npz file with arrays X and y."
        )
    from bgc_async.data.columns import read_target

    return read_target(data, names, task, text)


def _samples_in(data: "Block | Table", target: Target, notes: list[str]) -> Array:
    rows = target.present_rows(notes)
    if not isinstance(data, Block):
        from bgc_async.data.totals import refuse_totals

        refuse_totals(data, rows)
    return rows


def _split(rows: Array, codes: Array | None, fraction: float, seed: int) -> tuple[Array, Array]:
    """Holds out the first rows of a seeded order, but never the last row of a class."""
    order = permutation(len(rows), seed, "split")
    spare = np.ones(len(rows), bool)
    spare[-1 if codes is None else -1 - np.unique(codes[order][::-1], return_index=True)[1]] = False
    count = max(round(fraction * len(rows)), 1) if fraction else 0
    held = np.zeros(len(rows), bool)
    held[order[spare][:count]] = True
    return rows[~held], rows[held]


def _unscaled(values: Array, rows: Array, what: str, user_model: bool, by_dtype: bool) -> Scaling:
    moments = Moments.of(values, rows)
    if user_model:
        whole = values.dtype.kind in "iu" if by_dtype else (values % 1 == 0).all()
        return Scaling.identity(moments.mean, "int64" if whole else "float32")
    if (largest := max(moments.high.max(), -moments.low.min())) > VALUE_LIMIT:
        raise InputError(
            f"{what} has a value of size {largest:g}, and built-in models take at most "
            f"{VALUE_LIMIT:g}. Leave out --raw-features."
        )
    return Scaling.identity(moments.mean, GRID)


def _target_scaling(target: Target, rows: Array) -> Scaling:
    """An array has one scale, so that errors keep their proportions. Columns have their own."""
    moments = Moments.of(target.numbers(), rows)
    width = len(moments.mean)
    if not (scale := root_mean_square(moments.deviation, width)):
        raise InputError(
            f"{target.title} is the same in every training row. "
            "Add rows, or name another column with --target."
        )
    own = (moments.deviation > 0) & bool(target.columns)
    return Scaling(moments.mean, np.where(own, moments.deviation, scale), moments.mean)


def _digest(train: Samples, test: Samples, classes: tuple[str, ...]) -> str:
    digest = hashlib.sha256(json.dumps([label_key(label) for label in classes]).encode())
    for array in (train.features, train.targets, test.features, test.targets):
        little = array.astype(array.dtype.newbyteorder("<"), copy=False)
        digest.update(f"{little.dtype.str}{little.shape}".encode())
        digest.update(little.reshape(-1).data)
    return digest.hexdigest()
