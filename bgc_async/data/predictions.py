"""Predictions as CSV that is safe to open in a spreadsheet."""

import csv
import re
from collections.abc import Sequence
from typing import TextIO

from bgc_async.samples import Array
from bgc_async.text import printable


def write_predictions(stream: TextIO, columns: Sequence[tuple[str, Array]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(_inert(name) for name, _ in columns)
    cells = (one.tolist() if one.dtype.kind in "iuf" else map(_inert, one) for _, one in columns)
    writer.writerows(zip(*cells, strict=True))


def _inert(value: object) -> str:
    text = printable(value, limit=1 << 20)
    if re.fullmatch(r"[-+]((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)?", text):
        return text
    # Spreadsheets of some locales also start a new cell at a semicolon.
    return re.sub(r"(^|;)(?=[ \"]*[-+=@])", r"\1'", text)
