"""Assignment files: a matrix of 0 and 1, one row a worker.

It is a `.npy` array, or delimited text, of 0 and 1 (or TRUE and FALSE), with one row a worker. A
header and a first column are skipped if they hold words, or count 0, 1, 2 or 1, 2, 3.
"""

import os
import re
from pathlib import Path

import numpy as np

from bgc_async.data.arrays import read_npy
from bgc_async.data.dialect import Dialect, Record
from bgc_async.data.files import read_bytes, reading, to_utf8
from bgc_async.data.spelling import is_number, quoted
from bgc_async.errors import InputError
from bgc_async.samples import Array


def read_matrix(path: str | os.PathLike[str]) -> Array:
    """A 2-D uint8 array from a .npy file, or from text with or without labels at its edges."""
    path = Path(path).expanduser()
    with reading(path) as origin:
        data = read_bytes(path)
        if not data.startswith(b"\x93NUMPY"):
            # Labels are thrown away, so any code page will do for them.
            legacy = b"\0" not in data and "\ufffd" in data.decode(errors="replace")
            text = to_utf8(data, origin, "latin-1" if legacy else None, [])
            return _from_records(list(Dialect.sniff(text, origin).records()), origin)
        matrix = read_npy(path)
    if matrix.ndim != 2 or matrix.size == 0 or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{origin} holds {matrix.dtype} of shape {matrix.shape}. "
            "Save a 2-D array of 0 and 1, one row a worker."
        )
    if len(wrong := np.argwhere((matrix != 0) & (matrix != 1))):
        row, column = wrong[0]
        raise InputError(f"{origin}: entry [{row}, {column}] is {matrix[row, column]}, not 0 or 1.")
    return matrix.astype(np.uint8)


def _from_records(records: list[Record], origin: str) -> Array:
    records = [row for row in records if not (row.cells[0][:1] == "#" and _is_heading(row))]
    top = next((k for k, record in enumerate(records) if not _is_heading(record)), len(records))
    body = records[top:]
    if not body:
        raise InputError(f"{origin} has no rows of 0 and 1. Write one row for each worker.")
    left = min(next(k for k, cell in enumerate(record.cells) if cell) for record in body)
    corner = records[top - 1].cells if top else []
    width = max(record.used for record in body)
    if len(corner) == len(body[0].cells):  # A named column counts even if it is empty.
        width = max(width, records[top - 1].used)
    rows = [(record.cells + [""] * width)[left:width] for record in body]
    first = [row[0] for row in rows]
    unnamed = len(corner) >= width and not corner[left]
    if width - left > 1 and (unnamed or _counts(first) or all(_is_label(cell) for cell in first)):
        rows, left = [row[1:] for row in rows], left + 1
    bits = {cell: _bit(cell) for cell in set().union(*rows)}
    for record, row in zip(body, rows, strict=True):
        for column, cell in enumerate(row, left + 1):
            if bits[cell] is None:
                raise InputError(
                    f"{origin}, line {record.line}, column {column}: "
                    f"{quoted(cell) if cell else 'an empty or absent cell'} is not 0 or 1. "
                    f"Give every worker's row {width - left} entries, each 0 or 1."
                )
    return np.array([[bits[cell] for cell in row] for row in rows], np.uint8)


def _bit(cell: str) -> int | None:
    if number := re.fullmatch(r"\+?([01])([.,]0*)?([eE][-+]?0+)?", cell):
        return int(number[1])
    return {"false": 0, "true": 1}.get(cell.lower())


def _is_label(cell: str) -> bool:
    return bool(cell) and _bit(cell) is None


def _counts(cells: list[str]) -> bool:
    """Whether these are 0, 1, 2 ... or 1, 2 ..., far enough to be no row of bits."""
    numbers = [int(cell) if re.fullmatch("[0-9]{1,9}", cell) else -1 for cell in cells]
    return "2" in cells and any(numbers == list(range(k, k + len(cells))) for k in (0, 1))


def _is_heading(record: Record) -> bool:
    """A title or a header: no bit in it, unless as the start of column numbers."""
    cells = [cell for cell in record.cells if cell]
    if record.cells in (["", "0"], ["", "0", "1"]):  # From pandas, too short to count to 2.
        return True
    numbered = _counts(cells) or (not is_number(cells[0]) and _counts(cells[1:]))
    return numbered or all(map(_is_label, cells))
