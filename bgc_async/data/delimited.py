"""CSV, TSV and their kin. Arrow splits the cells, and all of them stay text until asked for."""

from collections import deque
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bgc_async.data.assembly import blank, name_columns
from bgc_async.data.dialect import Dialect
from bgc_async.data.layout import Layout, find_layout
from bgc_async.data.options import DataOptions
from bgc_async.data.spelling import counted
from bgc_async.data.table import Table


def read_delimited(text: bytes, origin: str, options: DataOptions, notes: list[str]) -> Table:
    dialect = Dialect.sniff(text, origin)
    layout = find_layout(dialect, options.header, notes)
    cells = _split(dialect, layout)
    if b'"' in text and any(pc.any(pc.match_substring(c, "\n")).as_py() for c in cells.columns):
        # Arrow lets a stray quote swallow the rows after it. The strict reader refuses.
        deque(dialect.records(strict=True), maxlen=0)
    empty = np.arange(len(cells))
    for column in cells.columns:
        empty = empty[blank(column.take(empty))] if len(empty) else empty
    if len(empty):
        notes.append(f"{origin}: skipped {counted(len(empty), 'row')} of empty cells.")
        cells = cells.take(np.delete(np.arange(len(cells)), empty))

    def place(row: int) -> str:
        body = (record for record in dialect.records() if record.offset >= layout.offset)
        record = next(islice(body, row, None), None)
        return f"{origin}, line {record.line}" if record else f"{origin}, data row {row + 1}"

    columns = name_columns(layout.header, cells.columns, origin, notes)
    named = layout.header is not None
    return Table(origin, columns, place, notes, named, options.decimal, dialect.separator)


def _split(dialect: Dialect, layout: Layout) -> Any:
    names = list(map(str, range(layout.width)))

    def skip_if_empty(row: Any) -> str:
        return "error" if row.text.replace(dialect.separator, "").strip('" \t\u00a0') else "skip"

    body = dialect.text if dialect.text.endswith(b"\n") else dialect.text + b"\n"
    try:
        return pyarrow.csv.read_csv(
            pa.py_buffer(body)[layout.offset :],
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 24, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.separator,
                newlines_in_values=True,
                invalid_row_handler=skip_if_empty,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        for record in dialect.records(strict=True):
            if record.offset >= layout.offset and len(record.cells) != layout.width:
                raise dialect.ragged(record, layout.width) from None
        raise
