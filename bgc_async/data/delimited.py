"""CSV, TSV and their kin. Arrow splits the cells, and all of them stay text until asked for."""

from collections import deque
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bgc_async.data.assembly import assemble, blank
from bgc_async.data.dialect import Dialect, usual_width
from bgc_async.data.layout import TableStart, find_start
from bgc_async.data.reader import Doubt, Expected, Reader
from bgc_async.data.spelling import is_word, name_key
from bgc_async.data.table import Table
from bgc_async.text import counted


def read_delimited(text: bytes, origin: str, reader: Reader) -> Table:
    dialect = _dialect(text, origin, reader)
    layout = find_start(dialect, reader)
    cells = _split(dialect, layout)
    if b'"' in text and any(pc.any(pc.match_substring(c, "\n")).as_py() for c in cells.columns):
        # Arrow lets a stray quote swallow the rows after it. The strict reader refuses.
        deque(dialect.records(strict=True), maxlen=0)
    empty = np.arange(len(cells))
    for column in cells.columns:
        empty = empty[blank(column.take(empty))] if len(empty) else empty
    if reader.expected:
        # Each row keeps its place among the predictions. Only padding at the end goes.
        is_padding = len(cells) - empty == np.arange(len(empty), 0, -1)
        if kept := np.count_nonzero(~is_padding):
            told = f"{origin} has {counted(int(kept), 'row')} of empty cells, kept in place."
            reader.notes.append(Doubt(told))
        empty = empty[is_padding]
    if len(empty):
        reader.notes.append(f"{origin}: skipped {counted(len(empty), 'row')} of empty cells.")
        cells = cells.take(np.delete(np.arange(len(cells)), empty))

    def place(row: int) -> str:
        rows = dialect.rows() if reader.expected else dialect.records()
        body = (
            r for r in rows if r.offset >= layout.offset and (len(r.cells) or 1) >= layout.width
        )
        record = next(islice(body, row, None), None)
        return f"{origin}, line {record.line}" if record else f"{origin}, data row {row + 1}"

    separator = dialect.written or dialect.separator
    return assemble(layout.header, cells.columns, origin, place, reader, separator)


def _dialect(text: bytes, origin: str, reader: Reader) -> Dialect:
    """Training's separator holds, unless another makes more sense of the cells."""
    if given := reader.options.separator:
        return Dialect.of(text, origin, given)
    sniffed = Dialect.sniff(text, origin)
    if not (expected := reader.expected) or not (separator := expected.habits.separator):
        return sniffed
    trained = Dialect.of(text, origin, separator)
    return max(trained, sniffed, key=lambda dialect: _sense(dialect, expected))


def _sense(dialect: Dialect, expected: Expected) -> float:
    """The share of cells that are numbers, gaps, or names and categories that training had."""
    sample = dialect.sample()
    if (width := usual_width(sample)) < min(expected.widths):
        return -1
    cells = [cell for row in sample if len(row.cells) == width for cell in row.cells]
    known = (not is_word(c) or expected.is_label(c) or name_key(c) in expected.names for c in cells)
    return sum(known) / len(cells)


def _split(dialect: Dialect, layout: TableStart) -> Any:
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
                ignore_empty_lines=layout.width > 1,
                invalid_row_handler=skip_if_empty,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        for record in dialect.records(strict=True):
            if record.offset >= layout.offset and len(record.cells) != layout.width:
                raise dialect.ragged(record, layout.width) from None
        raise
