"""Rows that sum up the others, as people add them to a spreadsheet. They are no samples.

A cell *matches* if it is within 0.1% of the sum of all cells above it, or all below it, and of five
at least. In the first or last five rows, so does one that is very near its column's mean. That can
be chance, so a row must also *stand out*: by a sum that is over twice each of its terms, or as the
table's only row that says "total" or "average". That row need not be exact.

A row that stands out is refused if half of its numbers match, and at least two. One such large sum
is enough beside the word "total". It draws a warning if one of its one or two numbers matches, and
so does any row at either end with three or more numbers that all match.

A row at either end that says "count", "min", "max", "median" or "std" draws a warning if most of
its numbers are that figure of the other rows. Max is also a name, so it is never refused.

Whatever its numbers, a training table's last row is refused if it alone starts with a bare "total"
or "sum".
"""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import SupportsFloat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bgc_async.data.reader import Doubt
from bgc_async.data.spelling import quoted, some
from bgc_async.data.table import Table, holds_numbers
from bgc_async.errors import InputError
from bgc_async.samples import Array

_TOTAL = r"(?i)((grand )?totals?|sum|summe|gesamt):?"
_SUMMING = r"(?i)\b((sub)?totals?|sum|summe|gesamt)\b"
_AVERAGING = r"(?i)\b(average|avg|mean|mittelwert)\b"
_STATISTICS: dict[str, Callable[[Array], SupportsFloat]] = {
    r"count|anzahl": len,
    r"min(imum)?": np.min,
    r"max(imum)?": np.max,
    r"median": np.median,
    r"sd|std|st(d|andard)?\.? ?dev(iation)?": partial(np.std, ddof=1),
}
_END_ROWS = _LEAST_TERMS = 5
_LEAP = 2.1
"""In a column that doubles, each value is all but the sum of those before it."""
_TIGHT, _LOOSE = (0.001, 0.02), (0.1, 0.15)
"""How far off a sum and a mean may be, as `_distances` measures that."""


def refuse_last_total(table: Table) -> None:
    """A training table's last row that starts with the bare word, whatever its numbers."""
    first = table.names[0]
    if re.fullmatch(_TOTAL, str(table.columns[first][-1].as_py()).strip()):
        texts = table.texts(first)
        if texts[-1] not in texts[:-1]:
            raise InputError(
                f"{table.where(len(table) - 1, first)} starts a row of totals. Remove the row."
            )


def refuse_totals(table: Table, rows: Array) -> None:
    """Among the `rows` that have a target, in order."""
    numbers = {name: values for name in table.names if (values := _numbers(table, name)).any()}
    says_sum, says_mean = _labelled(table, _SUMMING), _labelled(table, _AVERAGING)
    is_named = (says_sum & (says_sum.sum() == 1)) | (says_mean & (says_mean.sum() == 1))
    leaps = {name: _leaps(values) for name, values in numbers.items()}
    ends = {*rows[:_END_ROWS].tolist(), *rows[-_END_ROWS:].tolist()}
    suspects = rows[is_named[rows] | np.isin(rows, list(ends.union(*leaps.values())))]
    off = {name: _distances(values, suspects) for name, values in numbers.items()}
    for at, row in enumerate(suspects.tolist()):
        off_sum, off_mean = _LOOSE if is_named[row] else _TIGHT
        filled = [name for name, values in numbers.items() if not np.isnan(values[row])]
        sums = [name for name in filled if off[name][0][at] < off_sum]
        matched = [n for n in filled if n in sums or (row in ends and off[n][1][at] < off_mean)]
        stands_out = any(row in leaps[name] for name in sums)
        is_likely = (stands_out or is_named[row]) and 2 * len(matched) >= len(filled) > 0
        is_sure = (stands_out and says_sum[row]) or (is_likely and len(matched) >= 2)
        if is_sure or is_likely or len(matched) == len(filled) >= 3:
            kind = "totals" if sums else "averages"
            text = f"{table.place(row)} is a row of {kind} of the others, in {some(matched, 4)}."
            if is_sure:
                raise InputError(f"{text} Remove it, and any other such rows.")
            _doubt(table, text)
    _doubt_statistics(table, numbers, ends)


def _doubt_statistics(table: Table, numbers: Mapping[str, Array], ends: set[int]) -> None:
    named = {
        row: (word, statistic)
        for row in sorted(ends)
        for column in table.columns.values()
        if pa.types.is_string(column.type) and (word := str(column[row].as_py()).strip())
        for pattern, statistic in _STATISTICS.items()
        if re.fullmatch(rf"(?i)({pattern})[.:]?", word)
    }
    matches: dict[int, list[bool]] = {row: [] for row in named}
    for values in numbers.values() if named else ():
        others = np.delete(values, list(named))
        others = others[np.isfinite(others)]
        for row, (_, statistic) in named.items():
            if np.isfinite(values[row]) and len(others) > 1:
                matches[row].append(np.isclose(values[row], float(statistic(others)), rtol=0.02))
    for row, (word, _) in named.items():
        if 2 * sum(matches[row]) > len(matches[row]) and not _is_category(table, word):
            _doubt(table, f"{table.place(row)} gives the {quoted(word)} of the other rows.")


def _is_category(table: Table, word: str) -> bool:
    return bool(_labelled(table, rf"^\s*{re.escape(word)}\s*$").sum() > 1)


def _doubt(table: Table, text: str) -> None:
    table.notes.append(Doubt(f"{text} Unless that is chance, remove it."))


def _numbers(table: Table, name: str) -> Array:
    """Empty for a column of another kind."""
    column = table.columns[name]
    if not (holds_numbers(column) or pa.types.is_string(column.type)) or not table.is_numeric(name):
        return np.zeros(0)
    reading = table.reading(name)
    has_commas = table.separator == ";" and reading.with_comma is not None
    return np.asarray(reading.with_comma if has_commas else reading.values)


def _labelled(table: Table, pattern: str) -> Array:
    """Whether each row has such a word, in any column."""
    has_word = np.zeros(len(table), np.bool_)
    for name, column in table.columns.items():
        if pa.types.is_string(column.type) and len(words := table.reading(name).bad):
            is_such = pc.match_substring_regex(column.take(words), pattern).fill_null(False)
            has_word[words] |= np.asarray(is_such)
    return has_word


@np.errstate(all="ignore")
def _leaps(values: Array) -> set[int]:
    """The rows that are far larger than all above them, or than all below them."""
    size, leaps = np.abs(values), set[int]()
    for way, start in ((1, 1), (-1, len(values) - 2)):
        ordered = size[::way]
        is_leap = ordered[1:] > _LEAP * np.fmax.accumulate(ordered[:-1])
        leaps.update((start + way * np.flatnonzero(is_leap)).tolist())
    return leaps


@np.errstate(all="ignore")
def _distances(values: Array, rows: Array) -> tuple[Array, Array]:
    """Of each row: from the nearer sum, over that sum; from the mean, in interquartile ranges."""
    is_present = np.isfinite(values)
    plain, present = np.where(is_present, values, 0), values[is_present]
    if len(present) <= _LEAST_TERMS:
        return np.full(len(rows), np.inf), np.full(len(rows), np.inf)

    def on_either_side(cells: Array) -> Array:
        running = np.cumsum(cells)
        return np.array([running[rows] - cells[rows], running[-1] - running[rows]])

    sums, terms = on_either_side(plain), on_either_side(plain != 0)
    off_sums = np.where(terms >= _LEAST_TERMS, np.abs(values[rows] / sums - 1), np.inf)
    low, high = np.percentile(present[:: 1 + len(present) // 1000], [25, 75])
    return np.fmin(*off_sums), np.abs(values[rows] - present.mean()) / (high - low)
