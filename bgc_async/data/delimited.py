"""CSV, TSV and their kin: which separator a text has, and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from bgc_async.data.reader import Reader
from bgc_async.data.spelling import is_number
from bgc_async.errors import InputError

Row = tuple[int, list[str]]
"""A line's number and its cells."""

OPENING = 100
"""The rows in which the header is looked for."""
_SEPARATORS = "\t;|, "
"""In order of preference: a comma may be a decimal mark, and a space may be part of a cell."""


def split(text: str, origin: str, reader: Reader) -> tuple[str, Iterator[Row]]:
    """The separator and the rows.

    The separator is the one that makes the target a whole cell. Where that does not decide, it is
    the one that gives most rows the same number of cells.
    """
    lines = text.removesuffix("\n").split("\n")
    separators = reader.options.separator or reader.habits.separator + _SEPARATORS
    if declared := re.fullmatch(r'(?i)"?sep=(.)"?[,;\t]*', lines[0]):
        lines[0], separators = "", reader.options.separator or declared[1]
    # Spark writes a quotation mark inside a cell as \", where CSV has "".
    escapes = (None, "\\") if '\\"' in text else (None,)

    def fit(dialect: tuple[str, str | None]) -> tuple[bool, float, bool]:
        rows: list[list[str]] = []
        with suppress(InputError):  # The rows above an open quote still show the separator.
            rows.extend(row for _, row in islice(filled(_rows(lines, origin, *dialect)), OPENING))
        width = usual_width(rows)
        if width < (min(reader.expected.widths) if reader.expected else 2):
            return False, 0, False
        is_named = any(reader.has_wanted(row) for row in rows if abs(len(row) - width) < 2)
        numbers = sum(map(is_number, rows[-1]))
        if dialect[0] == " " != reader.habits.separator and 2 * numbers < width:
            return is_named, 0, False
        is_cut = width > 1 or dialect[0] == separators[0]
        return is_named, is_cut * sum(len(row) == width for row in rows) / len(rows), numbers > 0

    separator, escape = max(((one, escape) for one in separators for escape in escapes), key=fit)
    return separator, _rows(lines, origin, separator, escape)


def filled(rows: Iterator[Row]) -> Iterator[Row]:
    """The rows that are not empty, with their cells trimmed."""
    return ((line, [*map(str.strip, cells)]) for line, cells in rows if "".join(cells).strip())


def usual_width(rows: Sequence[list[str]]) -> int:
    """Later rows win a tie, because titles come first."""
    return Counter(map(len, reversed(rows))).most_common(1)[0][0] if rows else 0


def _rows(lines: list[str], origin: str, separator: str, escape: str | None) -> Iterator[Row]:
    def parse(some: Sequence[str], strict: bool) -> Any:
        if separator == " ":  # It stands for any run of spaces and tabs.
            ended = (line.replace("\t", " ").strip() + "\n" for line in some)
        else:
            ended = (line + "\n" for line in some)
        return csv.reader(
            ended, delimiter=separator, escapechar=escape, skipinitialspace=True, strict=strict
        )

    rows, done = parse(lines, strict=False), 0
    try:
        for cells in rows:
            if rows.line_num > done + 1:  # A stray quote must not swallow the rows after it.
                next(parse(lines[done : rows.line_num], strict=True))
            yield done + 1, cells
            done = rows.line_num
    except csv.Error:
        raise InputError(
            f"{origin}, line {done + 1}: a quotation mark is not closed, or a cell is longer "
            f"than {csv.field_size_limit():,} characters. Close or remove the mark."
        ) from None
