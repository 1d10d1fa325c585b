"""What a saved model needs to turn new data into features, and outputs into predictions.

docs/reference/formats.md describes its arrays in `model.npz`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bgc_async.data.arrays import Block
from bgc_async.data.files import require_memory
from bgc_async.data.options import CLASSIFICATION, DEFAULTS, DataOptions
from bgc_async.data.reader import Reader, taking_notes
from bgc_async.data.scaling import GRID, Scaling
from bgc_async.data.schema import ArraySchema, TableSchema
from bgc_async.data.sources import read
from bgc_async.errors import InputError
from bgc_async.samples import VALUE_LIMIT, Array
from bgc_async.text import counted, describe, printable

if TYPE_CHECKING:
    from bgc_async.data.table import Table

VERSION = 2


@dataclass(frozen=True, eq=False)
class Preprocessing:
    task: str
    classes: tuple[str, ...]
    target_name: str
    target_mean: Array
    target_scale: float | Array
    """One for each, where several columns of a table are predicted."""
    schema: ArraySchema | TableSchema
    scaling: Scaling
    class_outputs: Array | None = None
    """The model's output for each class, or −1, where that is not the class's own number."""

    @property
    def has_output(self) -> Array:
        outputs = self.class_outputs
        return np.ones(len(self.classes), dtype=np.bool_) if outputs is None else outputs >= 0

    @property
    def outputs(self) -> int:
        return len(self.classes) or len(self.target_mean)

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.schema.feature_names if isinstance(self.schema, TableSchema) else ()

    @property
    def target_names(self) -> tuple[str, ...]:
        return self.schema.targets if isinstance(self.schema, TableSchema) else (self.target_name,)

    @property
    def image_shape(self) -> tuple[int, ...] | None:
        return self.schema.shape if len(self.schema.shape) > 1 else None

    def transform(
        self, source: object, options: DataOptions = DEFAULTS, copied: Sequence[str] = ()
    ) -> tuple[Array, tuple[str, ...], dict[str, Array]]:
        """Prepared features for every row of `source`, notes, and the text of some columns."""
        with taking_notes() as notes:
            data, copies = read(source, Reader(options, notes, self.schema.expected())), {}
            if not isinstance(data, Block):
                from bgc_async.data.summaries import refuse_summaries

                refuse_summaries(data, np.arange(len(data)))
                copies = {n: data.texts(n) for n in data.find_each(copied, "Check --copy.")}
            elif copied:
                raise InputError(f"{data.origin} has no named columns. Leave out --copy.")
            elif data.test is not None:
                data = data.test
                notes.append(f"{data.origin}: predicting the {counted(len(data), 'test sample')}.")
            features = self.prepare(
                data, self.schema.values(data, notes), np.arange(len(data)), notes
            )
        return features, tuple(dict.fromkeys(notes)), copies

    def prepare(self, data: "Block | Table", values: Array, rows: Array, notes: list[str]) -> Array:
        """Scales some rows of what the schema made of `data`."""
        require_memory(4 * len(rows) * values.shape[1], data.origin)
        features = scaled(self.scaling, values, rows, f"{data.origin}: the features", notes)
        if self.scaling.form == GRID:
            return features
        return features.reshape(len(rows), *self.schema.shape)

    def scores(self, outputs: Array) -> Array | None:
        """One column for each class or target, or None if the model has too few outputs."""
        flat = outputs.reshape(len(outputs), math.prod(outputs.shape[1:]))
        if (columns := self.class_outputs) is not None:
            fits = 0 <= columns.max() < flat.shape[1]
            return np.where(self.has_output, flat[:, columns], -np.inf) if fits else None
        if len(self.classes) == 2 and flat.shape[1] == 1:
            flat = np.hstack([np.zeros_like(flat), flat])  # One logit, for the second class.
        return flat[:, : self.outputs] if flat.shape[1] >= self.outputs else None

    def decode(self, outputs: Array) -> Array:
        """Labels of shape (N,), or values of shape (N, outputs) in the target's own units."""
        if (scores := self.scores(outputs)) is None:
            raise InputError(
                f"The model gives {counted(math.prod(outputs.shape[1:]), 'output')}, and the data "
                f"needs {self.outputs}. Change the model's last layer, or train with "
                "--task regression."
            )
        if self.task == CLASSIFICATION:
            return np.asarray(np.take(self.classes, scores.argmax(axis=1)))
        return scores.astype(np.float64) * self.target_scale + self.target_mean

    def probabilities(self, outputs: Array) -> Array:
        """The softmax of the outputs, with one column per class."""
        if self.task != CLASSIFICATION or (scores := self.scores(outputs)) is None:
            raise InputError("This model does not predict classes. Leave out --probabilities.")
        odds = np.exp(scores.astype(np.float64) - scores.max(axis=1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))

    def to_arrays(self) -> dict[str, Array]:
        fields = {
            "version": VERSION,
            "task": self.task,
            "classes": np.array(self.classes, dtype=str),
            "target_name": self.target_name,
            "target_mean": self.target_mean,
            "target_scale": self.target_scale,
            **vars(self.scaling),
            **self.schema.to_arrays(),
        }
        if self.class_outputs is not None:
            fields["class_outputs"] = self.class_outputs
        return {f"data.{name}": np.asarray(value) for name, value in fields.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Preprocessing":
        saved = {key[5:]: arrays[key] for key in arrays if key.startswith("data.")}
        try:
            if (version := saved["version"].item()) not in (1, VERSION):
                raise InputError(
                    f"The model's preprocessing has format {printable(version)}, and this release "
                    f"reads formats up to {VERSION}. Use the release that trained it."
                )
            schema = (TableSchema if "columns" in saved else ArraySchema).from_arrays(saved)
            scaling = Scaling(saved["mean"], saved["scale"], saved["fill"], str(saved["form"]))
            shapes = {scaling.mean.shape, scaling.scale.shape, scaling.fill.shape}
            if shapes != {(math.prod(schema.shape),)}:
                raise ValueError("the scaling does not fit the features")
            if scaling.form not in (GRID, "float32", "int64"):
                raise ValueError("unknown form of features")
            return cls(
                task=str(saved["task"]),
                classes=tuple(saved["classes"].tolist()),
                target_name=str(saved["target_name"]),
                target_mean=saved["target_mean"],
                target_scale=saved["target_scale"].astype(np.float64)[()],
                schema=schema,
                scaling=scaling,
                class_outputs=saved.get("class_outputs"),
            )
        except InputError:
            raise
        except (KeyError, ValueError, TypeError) as error:
            raise InputError(
                f"The model's preprocessing is damaged ({describe(error)}). "
                "Use a model.npz that bgc train wrote."
            ) from None


def scaled(scaling: Scaling, values: Array, rows: Array, what: str, notes: list[str]) -> Array:
    prepared, altered = scaling.apply(values, rows)
    if altered and scaling.form != GRID:
        raise InputError(
            f"{what} pass unscaled as {scaling.form}, which cannot hold "
            f"{counted(altered, 'value')} of theirs. Correct or rescale them."
        )
    if altered:
        notes.append(f"{what} had {counted(altered, 'outlier')}, clipped to ±{VALUE_LIMIT:g}.")
    return prepared
