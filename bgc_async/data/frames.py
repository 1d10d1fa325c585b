"""Tables whose columns have types: pandas, polars or Arrow data frames, and dicts of columns."""

import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from bgc_async.data.arrays import Block, require_one_each
from bgc_async.data.assembly import assemble
from bgc_async.data.options import DEFAULTS
from bgc_async.data.reader import Reader
from bgc_async.data.spelling import some, tidy
from bgc_async.data.table import Table
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import describe


def from_block(block: Block, notes: list[str]) -> Table:
    rows = block.features.reshape(len(block), -1).astype(float, copy=False)
    columns = {str(k): pa.chunked_array([column]) for k, column in enumerate(rows.T, 1)}
    reader = Reader(DEFAULTS, notes)
    return Table(block.origin, columns, block.place, reader, named=False, targets=block.targets)


def from_frame(
    frame: Any,
    reader: Reader,
    origin: str = "The data",
    targets: Array | None = None,
    categorical: Collection[str] = (),
) -> Table:
    try:
        names, columns = _columns(frame, origin, reader.notes)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(
            f"{origin} is not a table ({describe(error)}). "
            "Pass a pandas, polars or Arrow table, or columns of one length."
        ) from None

    def place(row: int) -> str:
        return f"{origin}, row {row} (from 0)"

    declared = [
        k
        for k, column in enumerate(columns)
        if pa.types.is_dictionary(column.type) or (names and names[k] in categorical)
    ]
    table = assemble(names, list(map(_simple, columns)), origin, place, reader, "", declared)
    if targets is not None:
        require_one_each(targets, len(table), origin)
    has_names = isinstance(frame, pa.Table)
    return replace(table, targets=targets, class_names=class_names(frame) if has_names else {})


def class_names(table: Any) -> dict[str, list[str]]:
    """Of each `ClassLabel` that Hugging Face has described in an Arrow table's metadata."""
    found = {}
    with suppress(LookupError, ValueError, TypeError, AttributeError):
        features = json.loads(table.schema.metadata[b"huggingface"])["info"]["features"]
        for name, feature in features.items():
            if isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
                found[tidy(name)] = [tidy(str(label)) for label in feature["names"]]
    return {name: names for name, names in found.items() if len(set(names) - {""}) == len(names)}


def without_index(table: Any, origin: str, notes: list[str]) -> Any:
    stored = (table.schema.pandas_metadata or {}).get("index_columns", ())
    if index := [name for name in stored if name in table.column_names]:
        notes.append(f"{origin}: dropped the pandas index {some(index)}.")
    return table.drop_columns(index)


def _columns(frame: Any, origin: str, notes: list[str]) -> tuple[list[object] | None, list[Any]]:
    if hasattr(frame, "items"):  # pandas or a dict, whose columns may mix types.
        pairs = list(frame.items())
        arrays = [_arrow(values) for _, values in pairs]
        return [name for name, _ in pairs], pa.table(arrays, names=[""] * len(arrays)).columns
    if not hasattr(frame, "columns"):
        return None, [pa.chunked_array([_arrow(column)]) for column in frame.T]
    table = without_index(pa.table(frame), origin, notes)
    return table.column_names, table.columns


def _arrow(values: Any) -> Any:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return pa.array([None if value is None else str(value) for value in values], pa.string())


def _simple(column: Any) -> Any:
    """One type for all kinds of text, and one for all floats."""
    if pa.types.is_dictionary(column.type):
        pieces = [_simple(chunk.dictionary).take(chunk.indices) for chunk in column.chunks]
        return pa.chunked_array(pieces) if pieces else column
    if isinstance(column.type, pa.BaseExtensionType):  # Such as the intervals of pandas.cut.
        texts = pa.array([cell if cell is None else str(cell) for cell in column.to_pylist()])
        return pa.chunked_array([texts.cast(pa.string())]) if hasattr(column, "chunks") else texts
    if str(column.type) in ("large_string", "string_view", "null"):
        return column.cast(pa.string())
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string()).cast(pa.float64())  # Rounds as the same text would.
    return column.cast(pa.float64()) if pa.types.is_floating(column.type) else column
