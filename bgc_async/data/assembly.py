"""From the columns that a reader found to a table."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bgc_async.data.spelling import quoted, tidy
from bgc_async.errors import InputError
from bgc_async.samples import Array


def name_columns(
    names: Sequence[object] | None, columns: Sequence[Any], origin: str, notes: list[str]
) -> dict[str, Any]:
    """Columns under tidy, distinct names, without empty margins or an unnamed index."""
    labels = [""] * len(columns) if names is None else [tidy(str(name)) for name in names]
    labels = [re.sub(r"^Unnamed: \d+(\.\d+)?$", "", label) for label in labels]
    kept = [k for k, label in enumerate(labels) if label or not blank(columns[k]).all()]
    if not kept or not len(columns[0]):
        raise InputError(f"{origin} has no data. Give a table with one row a sample.")
    if names is None:
        return {str(k): column for k, column in enumerate(columns[kept[0] : kept[-1] + 1], 1)}
    while not labels[kept[0]] and any(labels):
        notes.append(f"{origin}: dropped the unnamed first column as an index.")
        del kept[0]
    labels = [labels[k] or f"column {k + 1}" for k in kept]
    if twice := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"{origin} has more than one column {quoted(twice[0])}. Rename one.")
    return {label: columns[k] for label, k in zip(labels, kept, strict=True)}


def blank(column: Any) -> Array:
    with suppress(pa.ArrowNotImplementedError):  # Not text.
        return np.asarray(pc.equal(pc.utf8_trim_whitespace(column), "").fill_null(True))
    return np.asarray(column.is_null(nan_is_null=True))
