"""The layout of the training data, and how any source is brought into it.

`values` gives one row a sample and one column a feature, unscaled, with NaN for a missing number.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from bgc_async.data.arrays import Block
from bgc_async.data.files import require_memory
from bgc_async.data.reader import Doubt, Expected, Habits
from bgc_async.data.spelling import label_key, name_key, quoted, some
from bgc_async.data.targets import positions
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import counted

if TYPE_CHECKING:
    from bgc_async.data.table import Table


@dataclass(frozen=True)
class ArraySchema:
    shape: tuple[int, ...]
    first_index: int = 1
    """The LIBSVM index of the first feature."""

    @classmethod
    def of(cls, block: Block) -> "ArraySchema":
        if not block.sparse:
            return cls(block.features.shape[1:])
        first = 0 if block.features.shape[1] == 1 or block.features[:, 0].any() else 1
        return cls((block.features.shape[1] - first,), first)

    @property
    def numeric(self) -> Array:
        return np.ones(math.prod(self.shape), bool)

    def expected(self) -> Expected:
        width = math.prod(self.shape)
        return Expected((width + 1, width, width))

    def values(self, data: "Block | Table", notes: list[str]) -> Array:
        if not isinstance(data, Block):
            names = data.names
            if len(names) == math.prod(self.shape) + 1:
                names.remove(data.likely_target())
                notes.append(
                    f"{data.origin}: {quoted(data.likely_target())} is taken as the target."
                )
            table = TableSchema(dict.fromkeys(names, ()), tuple(data.names), (), data.named)
            return self._flat(data.origin, table.values(data, notes))
        features = self._from_sparse(data, notes) if data.sparse else data.features
        values = self._flat(data.origin, features)
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            if len(infinite := np.argwhere(np.isinf(values))):
                row, column = infinite[0]
                raise InputError(
                    f"{data.place(row)}: feature {column} is infinite. Correct it, or make it NaN."
                )
            count = counted(int(np.isnan(values).sum()), "missing value")
            notes.append(f"{data.origin}: {count}, filled with the feature's training mean.")
        return values

    def _flat(self, origin: str, features: Array) -> Array:
        width = math.prod(self.shape)
        given, wanted = ([n for n in shape if n != 1] for shape in (features.shape[1:], self.shape))
        if math.prod(given) != width or (given != wanted and min(len(given), len(wanted)) > 1):
            raise InputError(
                f"{origin}: a sample has shape {features.shape[1:]}, and the training samples had "
                f"{self.shape}. Give the same features, one sample a row."
            )
        return features.reshape(len(features), width)

    def _from_sparse(self, block: Block, notes: list[str]) -> Array:
        width, features = math.prod(self.shape), block.features[:, self.first_index :]
        if zeros := int(np.count_nonzero(block.features[:, : self.first_index])):
            told = (
                f"{block.origin}: ignored {counted(zeros, 'value')} at index 0, which training "
                "never had. Both files are taken to count from 0."
            )
            # A file that counts one lower never reaches the last index.
            is_lower = features.shape[1] < width
            notes.append(Doubt(f"{told} Check that they do.") if is_lower else told)
        if unknown := int(np.count_nonzero(features[:, width:])):
            notes.append(
                f"{block.origin}: ignored {counted(unknown, 'value')} past the last training index."
            )
        if features.shape[1] >= width:
            return features[:, :width]
        require_memory(12 * len(features) * width, block.origin)
        return np.pad(features, ((0, 0), (0, width - features.shape[1])))

    def to_arrays(self) -> dict[str, Array]:
        return {"shape": np.array(self.shape, np.int64), "first_index": np.array(self.first_index)}

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Array]) -> "ArraySchema":
        return cls(tuple(saved["shape"].tolist()), int(saved["first_index"]))


@dataclass(frozen=True)
class TableSchema:
    columns: Mapping[str, tuple[str, ...]]
    """The feature columns in order, each with its categories, or with none if it is numeric."""
    header: tuple[str, ...]
    """Every column of the training table, for matching by position."""
    targets: tuple[str, ...]
    named: bool = True
    habits: Habits = field(default_factory=Habits)

    @property
    def feature_names(self) -> tuple[str, ...]:
        return tuple(
            feature
            for name, categories in self.columns.items()
            for feature in [f"{name}={category}" for category in categories] or [name]
        )

    @property
    def numeric(self) -> Array:
        counts = np.array([len(categories) for categories in self.columns.values()])
        return np.repeat(counts == 0, np.maximum(counts, 1))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.numeric),)

    @property
    def _unlabelled(self) -> list[str]:
        return [name for name in self.header if name not in self.targets]

    def expected(self) -> Expected:
        return Expected(
            (len(self.header), len(self._unlabelled), len(self.columns)),
            set(map(name_key, self.columns)) if self.named else (),
            {label_key(label) for labels in self.columns.values() for label in labels},
            not all(self.columns.values()),
            self.habits,
        )

    def aligned(self, data: "Block | Table", notes: list[str]) -> "Table":
        """The data under the training names: by position where either side has no header."""
        if isinstance(data, Block):
            from bgc_async.data.frames import from_block

            if data.sparse:
                data = Block(data.origin, ArraySchema(self.shape).values(data, notes), data.targets)
            data = from_block(data, notes)
        if (data.named and self.named) or (not self.named and tuple(data.names) == self.header):
            return data
        for names in (self.header, self._unlabelled, list(self.columns)):
            if len(names) == len(data.names):
                header = ", below its first line" if data.named else ""
                notes.append(f"{data.origin}: columns were matched by position{header}.")
                return data.renamed(names)
        raise InputError(
            f"{data.origin} has {counted(len(data.names), 'column')}, and without a header on both "
            f"sides they must be these, in order: {some(self._unlabelled)}."
        )

    def values(self, data: "Block | Table", notes: list[str]) -> Array:
        table = self.aligned(data, notes)
        (width,) = self.shape
        require_memory(12 * len(table) * width, f"{table.origin}, with {width:,} features,")
        values = np.zeros((len(table), width), order="F")
        for name, items in table.lists.items():
            if items[0] in self.header and items[-1] not in self.header:
                raise InputError(
                    f"{table.origin}: {quoted(name)} has longer lists than in training."
                )
        missing: dict[str, int] = {}
        start, marks = 0, set[str]()
        for wanted, categories in self.columns.items():
            name = table.find(wanted, "The model was trained with it: add or rename it.")
            if categories:
                is_named = not set(categories).isdisjoint(table.class_names.get(name, ()))
                labels = (table.labels if is_named else table.texts)(name).tolist()
                codes = positions(labels, categories)
                known = np.flatnonzero(codes >= 0)
                values[known, start + codes[known]] = 1
                missing[name] = labels.count("")
                if unseen := [labels[row] for row in np.flatnonzero(codes < 0) if labels[row]]:
                    notes.append(
                        f"{table.origin}: {quoted(name)} has {counted(len(unseen), 'value')} not "
                        f"seen in training ({some(sorted(set(unseen)), 3)}), given no category."
                    )
            else:
                values[:, start] = table.numbers(name)
                missing[name] = len(rows := np.flatnonzero(np.isnan(values[:, start])))
                marks |= {
                    str(c or "").strip()
                    for c in table.columns[name].take(rows).unique().to_pylist()
                }
            start += len(categories) or 1
        if total := sum(missing.values()):
            names = some([name for name in missing if missing[name]])
            written = f", written as {some(sorted(marks - {''}))}" if marks - {""} else ""
            notes.append(
                f"{table.origin}: {counted(total, 'missing value')} in {names}{written}. A missing "
                "number becomes its column's training mean, and a missing category sets no feature."
            )
        return values

    def to_arrays(self) -> dict[str, Array]:
        habits = {"targets": self.targets, **self.habits.to_arrays()}
        return {name: np.array(value) for name, value in habits.items()} | {
            "columns": np.array(list(self.columns), str),
            "category_counts": np.array([len(c) for c in self.columns.values()], np.int64),
            "categories": np.array([label for c in self.columns.values() for label in c], str),
            "header": np.array(self.header, str),
            "named": np.array(self.named),
        }

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Array]) -> "TableSchema":
        labels = iter(saved["categories"].tolist())
        counts = zip(saved["columns"].tolist(), saved["category_counts"].tolist(), strict=True)
        columns = {name: tuple(islice(labels, count)) for name, count in counts}
        header = tuple(saved["header"].tolist())
        targets = tuple(saved["targets"].tolist())
        return cls(columns, header, targets, bool(saved["named"]), Habits.from_arrays(saved))
