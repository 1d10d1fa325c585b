"""Named columns from any table source, read as numbers or as text on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bgc_async.data.numerals import Reading, read_numbers
from bgc_async.data.spelling import is_number, name_key, number_text, quoted, some, tidy
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import suggest

_TARGET_NAMES = ("target", "label", "class", "y")
_MARKS = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Table:
    origin: str
    columns: dict[str, Any]
    """Arrow arrays of one length."""
    place: Callable[[int], str]
    """Where the user finds a data row."""
    notes: list[str]
    named: bool = True
    decimal: str | None = None
    separator: str = ""
    targets: Array | None = None
    """Targets that came beside the table rather than in it."""
    _readings: dict[str, Reading] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def renamed(self, names: Sequence[str]) -> "Table":
        columns = dict(zip(names, self.columns.values(), strict=True))
        return replace(self, columns=columns, named=True)

    def find(self, wanted: str, fix: str) -> str:
        if tidy(wanted) in self.columns:
            return tidy(wanted)
        matches = self._by_key.get(name_key(wanted), [])
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{self.origin}: {quoted(wanted)} could be {some(matches)}. Use the exact name."
            )
        raise InputError(
            f"{self.origin} has no column {quoted(wanted)}.{suggest(wanted, self.names)} "
            f"Its columns are {some(self.names, 20)}. {fix}"
        )

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name in self.columns:
            groups.setdefault(name_key(name), []).append(name)
        return groups

    def likely_target(self) -> str:
        """The last column with a name that targets usually have, or else the last column."""
        usual = (name for name in reversed(self.names) if name_key(name) in _TARGET_NAMES)
        return next(usual, self.names[-1])

    def where(self, row: int, name: str) -> str:
        cell = self.columns[name][int(row)].as_py()
        return f"{self.place(int(row))}, column {quoted(name)}: {quoted(str(cell).strip())}"

    def texts(self, name: str) -> Array:
        """Python strings, empty for a gap."""
        column = self.columns[name]
        if pa.types.is_nested(column.type):
            raise InputError(
                f"{self.origin}: column {quoted(name)} holds {quoted(column.type)}. "
                "Spread it over plain columns, or ignore it with --drop."
            )
        distinct = pc.unique(column)
        codes = pc.index_in(column, distinct).to_numpy()
        texts: Array = np.array([_text(value) for value in distinct.to_pylist()], object)[codes]
        return texts

    def reading(self, name: str) -> Reading:
        if name not in self._readings:
            column = self.columns[name]
            if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
                return Reading(column.cast(pa.float64(), safe=False).to_numpy())
            if not pa.types.is_string(column.type):
                column = pa.chunked_array([self.texts(name)], pa.string())
            self._readings[name] = read_numbers(column, self.decimal)
        return self._readings[name]

    def is_numeric(self, name: str) -> bool:
        """Whether at least half the values are numbers, if only with the wrong decimal mark."""
        reading = self.reading(name)
        if len(reading.bad) <= np.count_nonzero(~np.isnan(reading.values)):
            return True
        return all(
            is_number(_text(v)) for v in self.columns[name].take(reading.bad[:20]).to_pylist()
        )

    def numbers(self, name: str, fix: str = "Correct it, or empty the cell.") -> Array:
        """Finite floats, with NaN for a gap. Anything else is refused."""
        reading = self.reading(name)
        if len(reading.bad):
            mark = self.decimal or reading.mark
            kind = f"a number with a decimal {_MARKS[mark]}" if mark else "a number"
            raise InputError(
                f"{self.where(reading.bad[0], name)} is not {kind}, "
                f"as the column's other values are. {fix}"
            )
        values = reading.values
        if reading.with_comma is not None:
            row = int(np.argmax(np.nan_to_num(values) != np.nan_to_num(reading.with_comma)))
            values = values if self._settle(row, name) == "." else reading.with_comma
        elif reading.mark == "," and self.separator == "," and not self.decimal:
            self.notes.append(f"{self.origin}: {quoted(name)} was read with decimal commas.")
        if np.isinf(values).any():
            where = self.where(int(np.isinf(values).argmax()), name)
            raise InputError(f"{where} is infinite. Correct it, or empty the cell.")
        return values

    def _settle(self, row: int, name: str) -> str:
        """The decimal mark of a column whose values all look like 1,234 or 1.234."""
        has_comma = "," in _text(self.columns[name][row].as_py())
        doubtful = self._marks or has_comma or self.separator == ";"
        if len(self._marks) != 1 and self.separator != "," and doubtful:
            raise InputError(
                f"{self.where(row, name)} could have a decimal mark or a thousands separator. "
                "Pass --decimal . or --decimal , to name the decimal mark."
            )
        mark = "," if self._marks == {","} else "."
        if has_comma or mark == "," or not (self._marks or self.separator == ","):
            self.notes.append(
                f"{self.where(row, name)} was read with the {_MARKS[mark]} as the decimal mark. "
                "If that is wrong, pass --decimal."
            )
        return mark

    @cached_property
    def _marks(self) -> set[str]:
        readings = map(self.reading, self.columns)
        return {reading.mark for reading in readings if reading.mark and not len(reading.bad)}


def _text(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else number_text(value)
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    return "" if value is None else tidy(str(value))
