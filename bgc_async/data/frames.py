"""Tables whose columns have types: pandas, polars or Arrow frames, dicts, and Parquet files."""

import base64
import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from bgc_async.data.arrays import Block, require_one_each
from bgc_async.data.assembly import assemble
from bgc_async.data.files import require_memory
from bgc_async.data.options import DEFAULTS
from bgc_async.data.reader import Place, Reader
from bgc_async.data.spelling import some, tidy
from bgc_async.data.table import Table
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import describe


def from_block(block: Block, notes: list[str]) -> Table:
    rows = block.features.reshape(len(block), -1).astype(float, copy=False)
    columns = {str(k): pa.chunked_array([column]) for k, column in enumerate(rows.T, 1)}
    reader = Reader(DEFAULTS, notes)

    def place(row: int) -> Place:
        return Place(block.place(row), str(row))

    return Table(block.origin, columns, place, reader, named=False, targets=block.targets)


def read_parquet(path: Path, origin: str, reader: Reader) -> Table:
    with pyarrow.parquet.ParquetFile(path) as file:
        facts = file.metadata
        groups = map(facts.row_group, range(facts.num_row_groups))
        cells = sum(one.column(k).num_values for one in groups for k in range(facts.num_columns))
        require_memory(20 * cells, origin)
        table = file.read(use_threads=False)
    # Arrow returns categories as such only if they are text, but stores the writer's schema.
    columns = (table.schema.pandas_metadata or {}).get("columns", ())
    names = {one.get("field_name") for one in columns if one.get("pandas_type") == "categorical"}
    if stored := (facts.metadata or {}).get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        names |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    return from_frame(table, reader, origin, categorical=names)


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

    lists: dict[str, list[str]] = {}
    if names is not None:
        spread = [list(_spread(str(name), one)) for name, one in zip(names, columns, strict=True)]
        for name, parts in zip(map(str, names), spread, strict=True):
            if parts[0][0] != name:
                lists[tidy(name)] = [tidy(part) for part, _ in parts]
        names = [name for parts in spread for name, _ in parts]
        columns = [column for parts in spread for _, column in parts]

    def place(row: int) -> Place:
        return reader.place(origin, row, "row {} (from 0)")

    declared = [
        k
        for k, column in enumerate(columns)
        if pa.types.is_dictionary(column.type) or (names and names[k] in categorical)
    ]
    table = assemble(names, list(map(_simple, columns)), origin, place, reader, "", declared)
    if targets is not None:
        require_one_each(targets, len(table), origin)
    classes = _class_names(frame) if isinstance(frame, pa.Table) else {}
    table = replace(table, targets=targets, class_names=classes, lists=lists)
    return table.take(np.flatnonzero(reader.keeps(np.arange(len(table)))))


def _spread(name: str, column: Any) -> Iterator[tuple[str, Any]]:
    """Lists of one length become the columns `name[0]`, `name[1]` and so on."""
    lengths = []
    with suppress(pa.ArrowNotImplementedError):  # Not lists.
        lengths = pc.unique(pc.list_value_length(column)).drop_null().to_pylist()
    if len(lengths) != 1 or not lengths[0]:
        yield name, column
        return
    for k in range(lengths[0]):
        yield from _spread(f"{name}[{k}]", pc.list_element(column, k))


def _class_names(table: Any) -> dict[str, list[str]]:
    """Of each `ClassLabel` that Hugging Face has described in an Arrow table's metadata."""
    found = {}
    with suppress(LookupError, ValueError, TypeError, AttributeError):
        features = json.loads(table.schema.metadata[b"huggingface"])["info"]["features"]
        for name, feature in features.items():
            if isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
                found[tidy(name)] = [tidy(str(label)) for label in feature["names"]]
    return {name: names for name, names in found.items() if len(set(names) - {""}) == len(names)}


def _columns(frame: Any, origin: str, notes: list[str]) -> tuple[list[object] | None, list[Any]]:
    if hasattr(frame, "items"):  # pandas or a dict, whose columns may mix types.
        pairs = list(frame.items())
        arrays = [_arrow(values) for _, values in pairs]
        return [name for name, _ in pairs], pa.table(arrays, names=[""] * len(arrays)).columns
    if not hasattr(frame, "columns"):
        return None, [pa.chunked_array([_arrow(column)]) for column in frame.T]
    table = pa.table(frame)
    stored = (table.schema.pandas_metadata or {}).get("index_columns", ())
    if index := [name for name in stored if name in table.column_names]:
        notes.append(f"{origin}: dropped the pandas index {some(index)}.")
    table = table.drop_columns(index)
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
