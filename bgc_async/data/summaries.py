"""Rows of totals, means and the like, which people add to a spreadsheet. They are not samples.

A row is suspected because of its label, and is refused if its numbers are what the label says. A
row without such a label is refused only if it is the last one and is exactly the sum of the rest.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bgc_async.data.table import Table, holds_numbers
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import listed

_STATISTICS: dict[str, Callable[[Array], Any]] = {
    r"(sub.?)?tota+l[es]?|sum(me|a)?|somme|gesamt|all": np.sum,
    r"average|avg|mean|mittelwert|moyenne|media|overall|total|all": np.mean,
    r"count|n|anzahl": len,
    r"min(imum)?": np.min,
    r"max(imum)?": np.max,
    r"median|50%": np.median,
    r"25%|q1": partial(np.percentile, q=25),
    r"75%|q3": partial(np.percentile, q=75),
    r"sd|std|stdev|dev(iation)?": partial(np.std, ddof=1),
    r"var(iance)?": partial(np.var, ddof=1),
    r"sem?": lambda terms: np.std(terms, ddof=1) / np.sqrt(len(terms)),
}
_LABEL = r"(?i)(^|[\s(_])({})($|[\s.:)_])"
_MOST_TRIED = 50


def refuse_summaries(table: Table, used: Array) -> None:
    """Among the rows that would be `used`."""
    if table.reader.options.keep_rows:
        return
    plain = (n for n, c in table.columns.items() if holds_numbers(c) or pa.types.is_string(c.type))
    numbers = {name: _numbers(table, name) for name in plain if table.is_numeric(name)}
    found: set[int] = set()
    for labels in _labelled(table):
        suspects = np.unique(np.concatenate(list(labels.values())))
        for label, rows in labels.items():
            # A category that is called Total or Max has many rows, and most do not fit.
            tried = rows[:_MOST_TRIED]
            if 2 * sum(_fits(label, row, suspects, numbers) for row in tried) > len(tried):
                found.update(rows.tolist())
    end = int(used[-1])
    last = [(column[end], column[:end]) for column in numbers.values() if np.isfinite(column[end])]
    if end > 2 and 2 * sum(_is_sum(*pair, 1e-13) for pair in last) > len(last):
        found.add(end)
    if places := [table.place(int(row)) for row in np.intersect1d(list(found), used)]:
        more = f" (also {listed(place.handle for place in places[1:20])})" if places[1:] else ""
        raise InputError(
            f"{places[0]} looks like a row of totals, means or the like{more}. To leave such rows "
            f"out, pass --drop-rows {','.join(place.handle for place in places)}. If they are "
            "samples, pass --keep-rows."
        )


def _numbers(table: Table, name: str) -> Array:
    reading = table.reading(name)
    has_commas = table.separator == ";" and reading.with_comma is not None
    return np.asarray(reading.with_comma if has_commas else reading.values)


def _labelled(table: Table) -> Iterator[dict[str, Array]]:
    """For each column that has any, the rows of each label that names a statistic."""
    texts = [name for name, column in table.columns.items() if pa.types.is_string(column.type)]
    worded = (n for n in texts if len(table.reading(n).bad) or table.reading(n).unit)
    for column in (*table.index, *(table.columns[name] for name in worded)):
        if pa.types.is_string(column.type):
            is_such = pc.match_substring_regex(column, _LABEL.format("|".join(_STATISTICS)))
            rows = np.flatnonzero(is_such.fill_null(False))
            labels = np.array(column.take(rows).to_pylist(), object)
            if distinct := list(dict.fromkeys(labels))[: 20 * _MOST_TRIED]:
                yield {label: rows[labels == label] for label in distinct}


def _is_sum(value: float, terms: Array, tolerance: float) -> bool:
    terms = terms[np.isfinite(terms)]
    is_largest = abs(value) > np.abs(terms).max(initial=0) > 0
    return bool(is_largest and abs(value - terms.sum()) <= tolerance * abs(value))


@np.errstate(all="ignore")
def _fits(label: str, row: int, suspects: Array, numbers: dict[str, Array]) -> bool:
    """Whether the row is that statistic of the group above it, the one below, or all samples."""
    named = [of for word, of in _STATISTICS.items() if re.search(_LABEL.format(word), label)]
    columns = [column for column in numbers.values() if np.isfinite(column[row])]
    if not columns:
        return False
    is_sample = np.ones(len(columns[0]), bool)
    is_sample[suspects] = False
    samples = np.flatnonzero(is_sample)
    groups = np.split(samples, np.flatnonzero(np.diff(samples) > 1) + 1)
    at = sum(group[0] < row for group in groups if len(group))
    if np.sum in named and all(
        abs(c[row]) > 2 * np.nanmax(abs(c[samples]), initial=0) for c in columns
    ):
        return len(samples) > 1  # The sum is out of date, or includes rows that were filtered out.
    for rows in (*groups[max(at - 1, 0) : at + 1], samples):
        pairs = [(column[row], column[rows[np.isfinite(column[rows])]]) for column in columns]
        pairs = [(value, terms) for value, terms in pairs if len(terms) > 1 and np.ptp(terms)]
        if np.sum in named and any(_is_sum(*pair, 0.05) for pair in pairs):
            return True
        for of in named:
            near = sum(abs(value - of(terms)) <= 0.05 * terms.std() for value, terms in pairs)
            if of is not np.sum and 2 * near >= len(pairs) > 0 and near >= min(len(columns), 2):
                return True
    return False
