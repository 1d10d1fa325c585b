"""A column of text as numbers, under either decimal mark."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bgc_async.data.spelling import GROUPING, MISSING, SYMBOL, SYMBOLS, UNSURE, number_pattern
from bgc_async.samples import Array

_GLANCE = 200


@dataclass(frozen=True)
class Reading:
    values: Array
    """NaN for a missing value, and for a cell that is not a number."""
    bad: Array = field(default_factory=lambda: np.zeros(0, np.intp))
    """The rows that hold neither a number nor a missing value."""
    mark: str = ""
    """The decimal mark, if the cells show which it is."""
    with_comma: Array | None = None
    """The values under a decimal comma, if that fits as well and gives other numbers."""
    unit: str = ""


def read_numbers(cells: Any, decimal: str | None, unit: str = "") -> Reading:
    for mark in decimal or ".,":
        if plain := _plain(cells, mark, named=bool(decimal)):
            return plain
    distinct = pc.unique(cells)
    codes = pc.index_in(cells, distinct).to_numpy()
    texts = pc.replace_substring(pc.utf8_trim_whitespace(distinct.fill_null("")), "−", "-")
    missing = np.asarray(pc.is_in(pc.utf8_lower(texts), pa.array(MISSING)))
    texts, unit = _without_unit(texts, missing, unit)
    missing = missing & ~np.asarray(pc.match_substring_regex(distinct.fill_null(""), UNSURE))
    return replace(_either(texts, missing, codes, decimal, 100 if unit == "%" else 1), unit=unit)


def _either(texts: Any, missing: Array, codes: Array, decimal: str | None, divisor: int) -> Reading:
    readings = []
    for mark in decimal or ".,":
        values = _parse(texts, mark) / divisor
        bad = np.flatnonzero((np.isnan(values) & ~missing)[codes])
        readings.append(Reading(values[codes], bad, mark))
    point, comma = readings[0], readings[-1]
    if decimal or len(point.bad) != len(comma.bad):
        return min(readings, key=lambda reading: len(reading.bad))
    if len(point.bad) and not np.array_equal(point.bad, comma.bad):
        return point
    if len(point.bad) or np.array_equal(point.values, comma.values, equal_nan=True):
        return Reading(point.values, point.bad)
    return Reading(point.values, with_comma=comma.values)


def _plain(cells: Any, mark: str, named: bool) -> Reading | None:
    """The quick way, for a column of bare numbers and empty cells that leaves no doubt."""
    other = "," if mark == "." else "."

    def cast(part: Any) -> Array:
        part = pc.if_else(pc.is_in(part, pa.array(["", "NA"])), None, part)
        part = pc.replace_substring(part, ",", ".") if mark == "," else part
        return np.asarray(part.cast(pa.float64()).to_numpy())

    def contains(character: str) -> bool:
        return bool(pc.any(pc.match_substring(cells, character)).as_py())

    try:
        cast(cells[:_GLANCE])  # A cast that fails is slow on a whole column.
        values = cast(cells)
    except pa.ArrowInvalid:
        return None
    if mark == "," and contains(other):
        return None
    if named or not contains(mark):
        return Reading(values)
    either = pc.match_substring_regex(cells[:_GLANCE], f"{number_pattern(other)}|^[^{mark}]*$")
    return None if pc.all(either, min_count=0).as_py() else Reading(values, mark=mark)


def _without_unit(texts: Any, missing: Array, unit: str) -> tuple[Any, str]:
    """Takes off the given unit, or a currency or percent sign if most values have the same one."""
    if unit not in SYMBOLS:
        pattern = rf"([0-9.,])[ \x{{a0}}\x{{202f}}]?\Q{unit}\E$"
        return pc.replace_substring_regex(texts, pattern, r"\1"), unit
    is_zero = np.asarray(pc.match_substring_regex(texts, "^0([.,]0*)?$"))
    for symbol in SYMBOLS:
        marked = np.asarray(pc.match_substring(texts, symbol))
        if 2 * marked.sum() > (~missing & ~is_zero).sum():
            edge = SYMBOL.replace(SYMBOLS, symbol)
            bare = pc.replace_substring_regex(texts, f"^([-+]?){edge}|{edge}$", r"\1")
            if symbol == "%":  # Among percentages, a bare 0.5 could mean two things.
                return pc.if_else(marked | is_zero, bare, ""), symbol
            return bare, symbol
    return texts, ""


def _parse(texts: Any, mark: str) -> Array:
    fits = pc.match_substring_regex(texts, f"{number_pattern(mark)}|(?i)^[-+]?inf(inity)?$")
    grouping = f"[{',' if mark == '.' else '.'}{GROUPING}]"
    digits = pc.replace_substring_regex(pc.if_else(fits, texts, None), grouping, "")
    numbers = pc.replace_substring(digits, ",", ".").cast(pa.float64())
    return np.asarray(numbers.to_numpy(zero_copy_only=False))
