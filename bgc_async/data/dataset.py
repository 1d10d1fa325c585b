"""From a source to training and test samples: read, split, fit the scaling, apply it."""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bgc_async.data.arrays import Block
from bgc_async.data.options import CLASSIFICATION, DEFAULTS, DataOptions
from bgc_async.data.preprocessing import Preprocessing, scaled
from bgc_async.data.reader import Reader, taking_notes
from bgc_async.data.scaling import GRID, Moments, Scaling, root_mean_square
from bgc_async.data.schema import ArraySchema, TableSchema
from bgc_async.data.sources import read
from bgc_async.data.spelling import label_key
from bgc_async.data.targets import Target
from bgc_async.errors import InputError
from bgc_async.options import flag
from bgc_async.samples import VALUE_LIMIT, Array, Samples, permutation
from bgc_async.text import listed

if TYPE_CHECKING:
    from bgc_async.data.table import Table

_FOR_TABLES = ("drop", "keep", "drop_rows", "categorical", "missing", "zero")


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
    with taking_notes() as notes:
        return _load(source, test_source, Reader(options, notes), seed, user_model)


def _load(
    source: object, test_source: object, reader: Reader, seed: int, user_model: bool
) -> Dataset:
    options, notes, data = reader.options, reader.notes, read(source, reader)
    apart: Block | Table | None = data.test if isinstance(data, Block) else None
    if isinstance(data, Block) and any(getattr(options, name) for name in _FOR_TABLES):
        flags = listed(flag(name) for name in _FOR_TABLES if getattr(options, name))
        raise InputError(f"{data.origin} is not a table. Leave out {flags}.")
    is_array = isinstance(data, Block) and not data.sparse
    as_given = user_model and is_array

    data, target, rows, numbers_in_file = _samples(data, options.targets, options.task, notes)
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
        apart = read(test_source, replace(reader, expected=schema.expected(), file="test"))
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
        apart, held, rows, _ = _samples(apart, names, task, notes, target.is_text)
        test = samples(apart, schema.values(apart, notes), held, rows)
    digest = _digest(train, test, classes)
    split = numbers_in_file[train_rows], numbers_in_file[test_rows]
    return Dataset(train, test, preprocessing, *split, digest, tuple(dict.fromkeys(notes)))


def _target(data: "Block | Table", names: tuple[str, ...], task: str | None, text: bool) -> Target:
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


def _samples(
    data: "Block | Table",
    names: tuple[str, ...],
    task: str | None,
    notes: list[str],
    text: bool = False,
) -> tuple["Block | Table", Target, Array, Array]:
    """The data, its target, the rows that are samples, and each row's position in the source.

    A table loses its rows without a target here, so that a footnote is not read as features.
    """
    rows = (target := _target(data, names, task, text)).present_rows(notes)
    if isinstance(data, Block):
        return data, target, rows, np.arange(len(data))
    from bgc_async.data.summaries import refuse_summaries

    refuse_summaries(data, rows)
    data = data.take(rows)
    target = replace(target, values=target.values[rows], place=data.place)
    return data, target, np.arange(len(rows)), rows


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
