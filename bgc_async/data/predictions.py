"""Predictions as CSV that is safe to open in a spreadsheet."""

import csv
import re
from collections.abc import Sequence
from typing import TextIO

from bgc_async.samples import Array
from bgc_async.text import printable


def write_predictions(stream: TextIO, names: Sequence[str], values: Array) -> None:
    """One row a sample: several values under one name become `name_1`, `name_2` ..."""
    width = 1 if values.ndim == 1 else values[:1].size or 1
    names = (
        names if width == len(names) else [f"{names[0]}_{column + 1}" for column in range(width)]
    )
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, names))
    rows = values.reshape(len(values), width).tolist()
    writer.writerows(rows if values.dtype.kind in "iuf" else (map(_inert, row) for row in rows))


def _inert(value: object) -> str:
    text = printable(value, limit=1 << 20)
    if re.fullmatch(r"[-+]((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)?", text):
        return text
    # Spreadsheets of some locales also start a new cell at a semicolon.
    return re.sub(r"(^|;)(?=[ \"]*[-+=@])", r"\1'", text)
