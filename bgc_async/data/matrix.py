"""Assignment files: a matrix of 0 and 1 with one row per worker, as .npy or as text."""

import os
import re
from pathlib import Path

import numpy as np

from bgc_async.data.arrays import read_npy
from bgc_async.data.files import decoded, read_bytes, reading
from bgc_async.data.options import DEFAULTS
from bgc_async.data.reader import Reader
from bgc_async.data.spelling import is_number, quoted
from bgc_async.errors import InputError
from bgc_async.samples import Array


def read_matrix(path: str | os.PathLike[str]) -> Array:
    """A 2-D uint8 array from a .npy file, or from text with or without labels at its edges."""
    from bgc_async.data.delimited import filled, split

    path = Path(path).expanduser()
    with reading(path) as origin:
        data = read_bytes(path)
        if not data.startswith(b"\x93NUMPY"):
            rows = split(decoded(data, origin, None, []), origin, Reader(DEFAULTS)).rows()
            return _from_rows(list(filled(rows)), origin)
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


def _from_rows(rows: list[tuple[int, list[str]]], origin: str) -> Array:
    """A header and a first column are skipped if they hold words, or count 0, 1, 2 or 1, 2, 3."""
    rows = [row for row in rows if not (row[1][0][:1] == "#" and _is_heading(row[1]))]
    top = next((k for k, (_, cells) in enumerate(rows) if not _is_heading(cells)), len(rows))
    if not (body := [cells for _, cells in rows[top:]]):
        raise InputError(f"{origin} has no rows of 0 and 1. Write one row for each worker.")
    corner = rows[top - 1][1] if top else []
    used = [k for cells in body for k, cell in enumerate(cells) if cell]
    left, width = min(used), max(used) + 1
    if len(corner) == len(body[0]):  # A named column counts even if it is empty.
        width = max(width, *(k + 1 for k, cell in enumerate(corner) if cell))
    body = [cells + [""] * (width - len(cells)) for cells in body]
    first, is_unnamed = [cells[left] for cells in body], len(corner) >= width and not corner[left]
    left += width - left > 1 and (is_unnamed or _counts(first) or all(map(_is_label, first)))
    bits = {cell: _bit(cell) for cell in set().union(*body)}
    for (line, _), cells in zip(rows[top:], body, strict=True):
        for column in (k for k in range(left, width) if bits[cells[k]] is None):
            raise InputError(
                f"{origin}, line {line}, column {column + 1}: "
                f"{quoted(cells[column]) if cells[column] else 'an empty or absent cell'} is not 0 "
                f"or 1. Give every worker's row {width - left} entries, each 0 or 1."
            )
    return np.array([[bits[cell] for cell in cells[left:width]] for cells in body], np.uint8)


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


def _is_heading(row: list[str]) -> bool:
    """A title or a header: no bit in it, unless as the start of column numbers."""
    cells = [cell for cell in row if cell]
    if row in (["", "0"], ["", "0", "1"]):  # From pandas, too short to count to 2.
        return True
    numbered = _counts(cells) or (not is_number(cells[0]) and _counts(cells[1:]))
    return numbered or all(map(_is_label, cells))
