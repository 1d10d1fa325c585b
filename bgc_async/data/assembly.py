"""From the columns that a reader found to a table."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from itertools import pairwise, takewhile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bgc_async.data.reader import Place, Reader
from bgc_async.data.spelling import NUMBER_KEY, UNCALCULATED, label_key, name_key, quoted, tidy
from bgc_async.data.table import Table, holds_numbers
from bgc_async.errors import InputError
from bgc_async.samples import Array


def assemble(
    names: Sequence[object] | None,
    columns: Sequence[Any],
    origin: str,
    place: Callable[[int], Place],
    reader: Reader,
    separator: str = "",
    categorical: Collection[int] = (),
) -> Table:
    """The table has distinct names, no empty margins, and nulls for the markers of `--missing`."""
    labels = [""] * len(columns) if names is None else [tidy(str(name)) for name in names]
    labels = [re.sub(r"^Unnamed: \d+(\.\d+)?$", "", label) for label in labels]
    kept = [k for k, label in enumerate(labels) if label or not _blank(columns[k]).all()]
    if not kept:
        raise InputError(f"{origin} has no data. Give a table with one row per sample.")
    margins, index = (0, 0), []
    wanted = {*map(name_key, ",".join(reader.options.keep).split(",")), *reader.wanted}
    if names is None:
        start, stop = _between_margins(kept[0], kept[-1] + 1, len(columns), reader)
        named = {k: str(k - start + 1) for k in range(start, stop)}
        margins = start, len(columns) - stop
    else:
        named = {k: labels[k] or f"column {k + 1}" for k in kept}
        for k in takewhile(lambda k: not labels[k] and any(labels), kept):
            if name_key(named[k]) not in wanted and _is_index(columns[k]):
                told = f"dropped the unnamed index. To use it, pass --keep {quoted(named.pop(k))}."
                reader.notes.append(f"{origin}: {told}")
                index.append(columns[k])
    if twice := [label for label, count in Counter(named.values()).items() if count > 1]:
        raise InputError(
            f"{origin} has more than one column {quoted(twice[0])}. Rename one, or pass "
            "--no-header if that row is a sample."
        )
    cells = {name: _as_told(columns[k], name, reader) for k, name in named.items()}
    declared = {named[k] for k in categorical if k in named}
    is_named = names is not None
    return Table(origin, cells, place, reader, is_named, separator, margins, declared, index)


def _is_index(column: Any) -> bool:
    """Whether it mostly counts up, or has a different name or whole number in nearly every row."""
    cells = [str(cell).strip() for cell in column.to_pylist()]
    if 2 * sum(b == str(int(a) + 1) for a, b in pairwise(cells) if a.isdecimal()) >= len(cells):
        return True
    is_measured = any(re.fullmatch(r"-?[0-9]*[.,][0-9]*[1-9][0-9]*", cell) for cell in cells)
    return len(set(cells)) > 0.9 * len(cells) and not is_measured


def _between_margins(first: int, last: int, count: int, reader: Reader) -> tuple[int, int]:
    """An empty column that had values in training is not a margin, but is missing."""
    if not (expected := reader.expected):
        return first, last
    left, right = expected.habits.margins
    for start in (min(first, left), *range(first + 1)):
        for stop in (max(last, count - right), *range(count, last - 1, -1)):
            if stop - start in expected.widths:
                return start, stop
    return first, last


def _as_told(column: Any, name: str, reader: Reader) -> Any:
    """After `--keep`, `--zero` and `--missing`. The marker -999 also stands for -999.0."""
    markers = reader.missing
    numbers = [key for key in map(label_key, markers) if re.fullmatch(NUMBER_KEY, key)]
    if pa.types.is_string(column.type):
        if name_key(name) in map(name_key, ",".join(reader.options.keep).split(",")):
            column = pc.replace_substring(column, UNCALCULATED, "")
        trimmed = pc.utf8_trim_whitespace(column)
        if zeros := [*map(str.strip, reader.options.zero + reader.habits.zero)]:
            column = pc.if_else(pc.is_in(trimmed, pa.array(zeros)), "0", column)
        is_missing = pc.is_in(trimmed, pa.array(map(str.strip, markers), pa.string()))
        for whole, _, part in (number.partition(".") for number in numbers):
            ending = f"[.,]{part}0*" if part else r"(\.0*|,0{0,2})?"
            is_missing = pc.or_(is_missing, pc.match_substring_regex(trimmed, f"^{whole}{ending}$"))
    elif holds_numbers(column) and numbers:
        is_missing = pc.is_in(column.cast(pa.float64(), safe=False), pa.array(map(float, numbers)))
    else:
        return column
    return pc.if_else(is_missing, None, column) if pc.any(is_missing).as_py() else column


def _blank(column: Any) -> Array:
    with suppress(pa.ArrowNotImplementedError):  # Not text.
        return np.asarray(pc.equal(pc.utf8_trim_whitespace(column), "").fill_null(True))
    return np.asarray(column.is_null(nan_is_null=True))
