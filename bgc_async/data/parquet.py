"""A Parquet file, or a folder of parts as Spark, Dask and Arrow write it."""

import base64
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet

from bgc_async.data.files import reading, require_memory
from bgc_async.data.frames import class_names, from_frame, without_index
from bgc_async.data.reader import Reader
from bgc_async.data.spelling import some
from bgc_async.data.table import Table
from bgc_async.errors import InputError
from bgc_async.text import describe, printable

_SPLIT = r"(?i)(?<![a-z])(train|test|val)(?:ing|id|idation)?(?![a-z])"
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def read_parquet(path: Path, reader: Reader) -> Table:
    origin, parts, cells = printable(path), _parts(path, reader) if path.is_dir() else [path], 0
    categorical: set[str] = set()
    try:
        for part in parts:
            with reading(part), pyarrow.parquet.ParquetFile(part) as file:
                cells += file.metadata.num_rows * file.metadata.num_columns
                categorical |= _declared(file)
        require_memory(20 * cells, origin)
        tables = [_read_part(part, part.relative_to(path).parts[:-1]) for part in parts]
        tables = [without_index(table, origin, reader.notes) for table in tables]
        classes = class_names(tables[0])
        for part, table in zip(parts, tables, strict=True):
            if odd := set(table.column_names) ^ set(tables[0].column_names):
                raise InputError(
                    f"{printable(part)} and {printable(parts[0])} differ in the columns "
                    f"{some(sorted(odd))}. Keep only the parts of one table in the folder."
                )
            if class_names(table) not in ({}, classes):
                raise InputError(
                    f"{printable(part)} and {printable(parts[0])} number their classes "
                    "differently. Save them again as one data set."
                )
        whole = pa.concat_tables(tables, promote_options="permissive") if tables[1:] else tables[0]
    except pa.ArrowTypeError as error:
        raise InputError(
            f"the parts of {origin} differ in a column's type ({printable(error)}). Save them "
            "with one type."
        ) from None
    except pa.ArrowException as error:
        raise InputError(f"{origin} cannot be read ({describe(error)}). Save it again.") from None
    return from_frame(whole, reader, origin, categorical=categorical)


def _parts(folder: Path, reader: Reader) -> list[Path]:
    """In natural order, so that part 10 follows part 9."""
    origin = printable(folder)
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise InputError(
            f"{origin} is a Delta or Iceberg table, whose files also hold deleted rows. "
            "Export it as plain Parquet."
        )
    files = _once_each(list(filter(_is_parquet, _files(folder, ()))), folder)
    names = [str(path.relative_to(folder)) for path in files]
    if not names:
        raise InputError(
            f"{origin} is a folder without Parquet parts or train-images-idx3-ubyte[.gz]. "
            "Name a data file in it."
        )
    if len({match[1].lower() for name in names if (match := re.search(_SPLIT, name))}) > 1:
        raise InputError(
            f"{origin} holds several splits: {some(sorted(names), 4)}. Name the training file or "
            "folder, and give the other as --test-data."
        )
    names.sort(key=lambda name: re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name))
    return [folder / name for name in names]


def _files(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """But for those whose names say that they hold no data."""
    above = *above, folder.resolve()
    for path in (path for path in folder.iterdir() if path.name[0] not in "._"):
        if path.is_file():
            yield path
        elif not (path.is_symlink() and path.resolve() in above):
            if not path.exists():
                raise InputError(f"{printable(path)} is a link to nothing. Mend or remove it.")
            yield from _files(path, above) if path.is_dir() else ()


def _once_each(files: list[Path], folder: Path) -> list[Path]:
    """Less the links to others among them, as in `latest -> version-2`."""
    root = folder.resolve()
    found_at = {path: root / path.relative_to(folder) for path in files}
    places = set(found_at.values())
    return [
        path for path, at in found_at.items() if (to := path.resolve()) == at or to not in places
    ]


def _is_parquet(path: Path) -> bool:
    """By its name too, so that a damaged part is not passed over."""
    with path.open("rb") as file:
        return path.suffix.lower() in (".parquet", ".parq", ".pq") or file.read(4) == b"PAR1"


def _declared(file: Any) -> set[str]:
    """Arrow gives categories back as such only if they are text, but keeps their writer's word."""
    columns = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
    names = {one.get("field_name") for one in columns if one.get("pandas_type") == "categorical"}
    if stored := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        names |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    return names


def _read_part(path: Path, folders: tuple[str, ...]) -> Any:
    """A folder named `key=value` gives a column."""
    with reading(path), pyarrow.parquet.ParquetFile(path) as file:
        table = file.read(use_threads=False)
    # One part's categories may be another's text, or be in another order.
    for at, column in enumerate(table.columns):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        kind = pa.large_string() if str(kind) == "string_view" else kind
        if kind != column.type:
            table = table.set_column(at, table.field(at).name, column.cast(kind))
    for key, equals, value in (map(unquote, folder.partition("=")) for folder in folders):
        if equals and key not in table.column_names:
            cell = pa.scalar(None if value == _NO_KEY else value, pa.string())
            table = table.append_column(key, pa.repeat(cell, len(table)))
    return table
