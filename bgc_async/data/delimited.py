"""CSV, TSV and their kin: which separator a text has, and its rows."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bgc_async.data.reader import Reader
from bgc_async.data.spelling import is_number
from bgc_async.errors import InputError
from bgc_async.samples import Array

Row = tuple[int, list[str]]
"""A line's number and its cells."""

OPENING = 100
"""The rows in which the header is looked for."""
_CELLS, _BATCH_CELLS = pa.list_(pa.string()), 1 << 19
_SEPARATORS = "\t;|, "
"""In order of preference: a comma may be a decimal mark, and a space may be part of a cell."""


@dataclass(frozen=True)
class Delimited:
    lines: list[str]
    origin: str
    separator: str
    """A space stands for any run of spaces and tabs."""
    escape: str | None

    def rows(self) -> Iterator[Row]:
        rows, done = self._parse(self.lines, strict=False), 0
        try:
            for cells in rows:
                if rows.line_num > done + 1:  # A stray quote must not swallow the rows after it.
                    next(self._parse(self.lines[done : rows.line_num], strict=True))
                yield done + 1, cells or [""]
                done = rows.line_num
        except csv.Error:
            raise InputError(
                f"{self.origin}, line {done + 1}: a quotation mark is not closed, or a cell is "
                f"longer than {csv.field_size_limit():,} characters. Close or remove the mark."
            ) from None

    def _parse(self, lines: Iterable[str], strict: bool) -> Any:
        if self.separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        dialect: Any = {"delimiter": self.separator, "escapechar": self.escape, "strict": strict}
        return csv.reader((line + "\n" for line in lines), skipinitialspace=True, **dialect)

    def cells(self) -> tuple[Array, Any]:
        """`to_lists` of its rows. Where nothing is quoted, Arrow can split the lines itself."""
        if self.separator == " " or any('"' in line for line in self.lines):
            return to_lists(self.rows())
        size = 8 * _BATCH_CELLS // (max(map(len, self.lines)) + 1) + 1
        batches = (self.lines[start : start + size] for start in range(0, len(self.lines), size))
        lines = pa.chunked_array(batches, pa.string())
        if any(" " in line for line in self.lines):
            lines = pc.replace_substring_regex(lines, rf"(^|\Q{self.separator}\E) +", r"\1")
        return np.arange(1, len(lines) + 1), pc.split_pattern(lines, self.separator)


def split(text: str, origin: str, reader: Reader) -> Delimited:
    """The separator is the one that makes the target a whole cell.

    Where that does not decide, it is the one that gives most rows the same number of cells.
    """
    lines = text.removesuffix("\n").split("\n")
    separators = reader.options.separator or reader.habits.separator + _SEPARATORS
    if declared := re.fullmatch(r'(?i)"?sep=(.)"?[,;\t]*', lines[0]):
        lines[0], separators = "", reader.options.separator or declared[1]
    # Spark writes a quotation mark inside a cell as \", where CSV has "".
    escapes = (None, "\\") if '\\"' in text else (None,)

    def fit(one: Delimited) -> tuple[bool, float, bool]:
        rows: list[list[str]] = []
        with suppress(InputError):  # The rows above an open quote still show the separator.
            rows.extend(row for _, row in islice(filled(one.rows()), OPENING))
        width = usual_width(rows)
        if width < (min(reader.expected.widths) if reader.expected else 2):
            return False, 0, False
        is_named = any(reader.has_wanted(row) for row in rows if abs(len(row) - width) < 2)
        numbers = sum(map(is_number, rows[-1]))
        if one.separator == " " != reader.habits.separator and 2 * numbers < width:
            return is_named, 0, False
        is_cut = width > 1 or one.separator == separators[0]
        return is_named, is_cut * sum(len(row) == width for row in rows) / len(rows), numbers > 0

    return max((Delimited(lines, origin, *one) for one in product(separators, escapes)), key=fit)


def filled(rows: Iterator[Row]) -> Iterator[Row]:
    """The rows that are not empty, with their cells trimmed."""
    return ((line, [*map(str.strip, cells)]) for line, cells in rows if "".join(cells).strip())


def usual_width(rows: Sequence[list[str]]) -> int:
    """Later rows win a tie, because titles come first."""
    return Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0


def to_lists(rows: Iterator[Row]) -> tuple[Array, Any]:
    """The line of each row, and its cells as an Arrow list, which takes far less memory."""
    lines, chunks, size = array("q"), [], 1
    while batch := list(islice(rows, size)):
        lines.extend(line for line, _ in batch)
        chunks.append(pa.array([cells for _, cells in batch], _CELLS))
        size = min(2 * size, _BATCH_CELLS * len(batch) // len(chunks[-1].values) + 1)
    return np.asarray(lines), pa.chunked_array(chunks, _CELLS)
