"""From the columns that a reader found to a table."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bgc_async.data.reader import Reader
from bgc_async.data.spelling import NUMBER_KEY, label_key, quoted, tidy
from bgc_async.data.table import Table, holds_numbers
from bgc_async.errors import InputError
from bgc_async.samples import Array


def assemble(
    names: Sequence[object] | None,
    columns: Sequence[Any],
    origin: str,
    place: Callable[[int], str],
    reader: Reader,
    separator: str = "",
    categorical: Collection[int] = (),
) -> Table:
    """Under tidy, distinct names, without empty margins or an unnamed index, and with gaps null."""
    labels = [""] * len(columns) if names is None else [tidy(str(name)) for name in names]
    labels = [re.sub(r"^Unnamed: \d+(\.\d+)?$", "", label) for label in labels]
    kept = [k for k, label in enumerate(labels) if label or not blank(columns[k]).all()]
    if not kept or not len(columns[0]):
        raise InputError(f"{origin} has no data. Give a table with one row a sample.")
    margins = 0, 0
    if names is None:
        start, stop = _between_margins(kept[0], kept[-1] + 1, len(columns), reader)
        named, margins = (
            {k: str(k - start + 1) for k in range(start, stop)},
            (start, len(columns) - stop),
        )
    else:
        while not labels[kept[0]] and any(labels):
            reader.notes.append(f"{origin}: dropped the unnamed first column as an index.")
            del kept[0]
        named = {k: labels[k] or f"column {k + 1}" for k in kept}
    if twice := [label for label, count in Counter(named.values()).items() if count > 1]:
        raise InputError(f"{origin} has more than one column {quoted(twice[0])}. Rename one.")
    markers = reader.missing
    cells = {name: _with_gaps(columns[k], markers) for k, name in named.items()}
    declared = {named[k] for k in categorical if k in named}
    return Table(origin, cells, place, reader, names is not None, separator, margins, declared)


def _between_margins(first: int, last: int, count: int, reader: Reader) -> tuple[int, int]:
    """An empty column that training had values in is no margin, but a column of gaps."""
    if not (expected := reader.expected):
        return first, last
    left, right = expected.habits.margins
    for start in (min(first, left), *range(first + 1)):
        for stop in (max(last, count - right), *range(count, last - 1, -1)):
            if stop - start in expected.widths:
                return start, stop
    return first, last


def _with_gaps(column: Any, markers: Sequence[str]) -> Any:
    """A marker that is a number, such as -999, also stands for -999.0."""
    numbers = [key for key in map(label_key, markers) if re.fullmatch(NUMBER_KEY, key)]
    if pa.types.is_string(column.type) and markers:
        trimmed = pc.utf8_trim_whitespace(column)
        is_gap = pc.is_in(trimmed, pa.array([marker.strip() for marker in markers]))
        for whole, _, part in (number.partition(".") for number in numbers):
            ending = f"[.,]{part}0*" if part else r"(\.0*|,0{0,2})?"
            is_gap = pc.or_(is_gap, pc.match_substring_regex(trimmed, f"^{whole}{ending}$"))
    elif holds_numbers(column) and numbers:
        is_gap = pc.is_in(column.cast(pa.float64(), safe=False), pa.array(map(float, numbers)))
    else:
        return column
    return pc.if_else(is_gap, None, column) if pc.any(is_gap).as_py() else column


def blank(column: Any) -> Array:
    with suppress(pa.ArrowNotImplementedError):  # Not text.
        return np.asarray(pc.equal(pc.utf8_trim_whitespace(column), "").fill_null(True))
    return np.asarray(column.is_null(nan_is_null=True))
