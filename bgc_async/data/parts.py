"""A folder of Parquet, CSV or JSON parts, as Spark, Dask and Arrow write it, as one table."""

import re
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset

from bgc_async.data.files import reading, require_memory
from bgc_async.data.reader import Place, Reader
from bgc_async.data.spelling import some
from bgc_async.data.table import Table, holds_numbers
from bgc_async.errors import InputError
from bgc_async.text import printable

_PARQUET = r"(?i)(\.parquet|\.parq|\.pq|(^|/)(?!readme|licen)[^./]*[0-9][^./]*)$"
_TEXT = r"(?i)\.(csv|tsv|part|json|jsonl)(\.\w+)?$"
_SPLIT = r"(?i)(?<![a-z])(train|test|val)(?:ing|id|idation)?(?![a-z])"


def read_parts(folder: Path, origin: str, reader: Reader, read: Callable[..., Any]) -> Table:
    tables: list[Table] = []
    for name in (names := _parts(folder, origin)):
        options = reader.options
        if tables and not tables[0].named:
            options = replace(options, header=False, separator=tables[0].separator or None)
        own = replace(reader, options=options, notes=[], file=f"{reader.file}/{name}".lstrip("/"))
        with reading(folder / name) as part:
            table = read(folder / name, part, own)
        if not isinstance(table, Table):
            raise InputError(f"{part} is not a table. Keep only one table's parts in the folder.")
        for key, value in re.findall("([^/=]+)=([^/]*)/", name):
            cell = None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            column = pa.chunked_array([pa.repeat(pa.scalar(cell, pa.string()), len(table))])
            table.columns.setdefault(unquote(key), column)
        tables.append(table)
        if odd := sorted(table.columns.keys() ^ tables[0].columns.keys()):
            raise InputError(
                f"{part} and {tables[0].origin} differ in the columns {some(odd)}. Keep only one "
                "table's parts in the folder."
            )
        if table.class_names not in ({}, tables[0].class_names):
            raise InputError(f"{part} and {tables[0].origin} number their classes differently.")
    reader.notes.extend([f"{origin}: read {some(names, 3)} as one table.", *tables[0].notes])
    starts = [0, *accumulate(map(len, tables))]
    require_memory(12 * starts[-1] * len(tables[0].columns), origin)

    def place(row: int) -> Place:
        part = bisect_right(starts, row) - 1
        return tables[part].place(row - starts[part])

    columns = {name: _joined([one.columns[name] for one in tables]) for name in tables[0].names}
    declared = {name for table in tables for name in table.declared}
    whole = replace(tables[0], origin=origin, columns=columns, place=place, reader=reader)
    return replace(whole, declared=declared, index=())


def _parts(folder: Path, origin: str) -> list[str]:
    """In natural order, so that part 10 follows part 9. A file that links reach counts once."""
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise InputError(
            f"{origin} is a Delta or Iceberg table, whose files also hold deleted rows. "
            "Export it as plain Parquet."
        )
    for link in (path for path in folder.rglob("*") if not path.exists()):
        raise InputError(f"{printable(link)} is a link to nothing. Restore or remove it.")
    files = pyarrow.dataset.dataset(folder.absolute(), schema=pa.schema([])).files
    found = [str(Path(file).relative_to(folder.absolute())) for file in files]
    found.sort(key=lambda name: re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name))
    once = {(folder / name).resolve(): name for name in reversed(found)}
    found = [name for name in found if once[(folder / name).resolve()] == name]
    names = [name for name in found if re.search(_PARQUET, name)]
    names = names or [n for n in found if re.search(_TEXT, n) and (folder / n).stat().st_size]
    if not names:
        raise InputError(f"{origin} has no Parquet, CSV or IDX files. Name a data file in it.")
    if len({match[1].lower() for name in names if (match := re.search(_SPLIT, name))}) > 1:
        raise InputError(
            f"{origin} holds several splits: {some(sorted(names), 4)}. Name the training file or "
            "folder, and give the other as --test-data."
        )
    return names


def _joined(pieces: list[Any]) -> Any:
    """Parts may give one column different types."""
    filled = [piece for piece in pieces if piece.null_count < len(piece)] or pieces[:1]
    kind = filled[0].type
    if any(piece.type != kind for piece in filled):
        kind = pa.float64() if all(map(holds_numbers, filled)) else pa.string()
    return pa.chunked_array([c for one in pieces for c in one.cast(kind, safe=False).chunks], kind)
