"""Named columns from any table source, read as numbers or as text on demand.

If every value of a column is like `1,234` or `1.234`, the other columns decide its decimal mark.
Failing that, a comma-separated file has decimal points, as has `1.234` unless the separator is `;`.
Otherwise `--decimal` is needed.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bgc_async.data.numerals import Reading, read_numbers
from bgc_async.data.reader import Doubt, Habits, Numerals, Reader
from bgc_async.data.spelling import (
    RECALCULATE,
    UNCALCULATED,
    is_number,
    is_word,
    name_key,
    number_text,
    quoted,
    some,
    tidy,
)
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import suggest

_TARGET_NAMES = ("target", "label", "class", "y")
_MARKS = {".": "point", ",": "comma"}


class ColumnError(InputError):
    """Dropping the column would get past it."""

    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(f"{cause}. {fix}")
        self.cause = cause


@dataclass(frozen=True)
class Table:
    origin: str
    columns: dict[str, Any]
    """Arrow arrays of one length."""
    place: Callable[[int], str]
    """Where the user finds a data row."""
    reader: Reader
    named: bool = True
    separator: str = ""
    margins: tuple[int, int] = 0, 0
    declared: Collection[str] = ()
    """The columns whose type is categorical."""
    targets: Array | None = None
    """Targets that came beside the table rather than in it."""
    class_names: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For each column of class numbers, what they stand for."""
    dates: Collection[str] = ()
    """The columns that are declared as such, however they are written."""
    _readings: dict[str, Reading] = field(default_factory=dict, init=False)
    _numerals: dict[str, Numerals] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def notes(self) -> list[str]:
        return self.reader.notes

    @property
    def decimal(self) -> str | None:
        return self.reader.options.decimal

    def habits(self) -> Habits:
        """With the numerals of the columns that have been read as numbers."""
        usual = next(iter(self._marks)) if len(self._marks) == 1 else ""
        numerals = {k: Numerals(mark or usual, unit) for k, (mark, unit) in self._numerals.items()}
        options = self.reader.options
        return Habits(
            self.separator, options.encoding or "", options.missing, self.margins, numerals
        )

    def renamed(self, names: Sequence[str]) -> "Table":
        columns = dict(zip(names, self.columns.values(), strict=True))
        return replace(self, columns=columns, named=True, declared=(), class_names={}, dates=())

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

    def find_each(self, wanted: Iterable[str], fix: str) -> list[str]:
        """Commas part names, unless a column has that very name."""
        parts = (
            [one] if name_key(one) in self._by_key or "," not in one else one.split(",")
            for one in wanted
        )
        return list(dict.fromkeys(self.find(name, fix) for part in parts for name in part))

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
            raise ColumnError(
                f"{self.origin}: column {quoted(name)} holds {quoted(column.type)}",
                "Spread it over plain columns, or ignore it with --drop.",
            )
        self._refuse_formulas(name)
        distinct = pc.unique(column)
        codes = pc.index_in(column, distinct).to_numpy()
        texts: Array = np.array([_text(value) for value in distinct.to_pylist()], object)[codes]
        return texts

    def labels(self, name: str) -> Array:
        """`texts`, with class numbers by their names. −1 is a gap, as Hugging Face writes it."""
        texts = self.texts(name)
        if names := self.class_names.get(name):
            known = {"-1": ""} | {str(number): label for number, label in enumerate(names)}
            texts[:] = [known.get(text, text) for text in texts]
        return texts

    def _refuse_formulas(self, name: str) -> None:
        column = self.columns[name]
        if pa.types.is_string(column.type) and (row := pc.index(column, UNCALCULATED).as_py()) >= 0:
            raise ColumnError(
                f"{self.place(row)}, column {quoted(name)}: its formulas were never calculated, so "
                "the workbook holds no values for them",
                RECALCULATE,
            )

    def _trained(self, name: str) -> Numerals | None:
        return self.reader.habits.numerals.get(name_key(name))

    def reading(self, name: str, unit: str = "") -> Reading:
        """A `unit` that is given holds from here on."""
        if unit or name not in self._readings:
            column, unit = self.columns[name], unit or (self._trained(name) or Numerals()).unit
            if holds_numbers(column):
                return Reading(column.cast(pa.float64(), safe=False).to_numpy())
            if not pa.types.is_string(column.type):
                column = pa.chunked_array([self.texts(name)], pa.string())
            self._readings[name] = read_numbers(column, self.decimal, unit)
        return self._readings[name]

    def is_numeric(self, name: str) -> bool:
        """Whether at least half the values are numbers, if only with the wrong decimal mark."""
        if name in self.dates:
            return False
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
            self._refuse_formulas(name)
            mark = self.decimal or reading.mark
            kind = f"a number with a decimal {_MARKS[mark]}" if mark else "a number"
            cell = _text(self.columns[name][int(reading.bad[0])].as_py())
            if name_key(cell) == name_key(name):
                where = self.place(int(reading.bad[0]))
                raise InputError(f"{where} repeats the header. Remove it, and any other such rows.")
            if reading.bad.tolist() == [0] and self.named:
                fix = f"If that row holds units or remarks, remove it. {fix}"
            raise ColumnError(
                f"{self.where(reading.bad[0], name)} is not {kind}, unlike the other values",
                fix + is_word(cell) * f" If it marks a gap, pass --missing {quoted(cell)}.",
            )
        values, mark = reading.values, self.decimal or reading.mark
        if reading.with_comma is not None:
            row = int(np.argmax(np.nan_to_num(values) != np.nan_to_num(reading.with_comma)))
            mark = self._as_trained(name) or self._settle(row, name)
            values = values if mark == "." else reading.with_comma
        elif reading.mark == "," and self.separator == "," and not self.decimal:
            self.notes.append(f"{self.origin}: {quoted(name)} was read with decimal commas.")
        if np.isinf(values).any():
            where = self.where(int(np.isinf(values).argmax()), name)
            raise ColumnError(f"{where} is infinite", "Correct it, or empty the cell.")
        self._numerals[name_key(name)] = numerals = Numerals(mark, reading.unit)
        if (trained := self._trained(name)) and not np.isnan(values).all():
            self._compare(name, trained, numerals, reading.with_comma is not None)
        return values

    def _compare(self, name: str, then: Numerals, now: Numerals, is_ambiguous: bool) -> None:
        title = f"{self.origin}: {quoted(name)}"
        if is_ambiguous and then.mark not in ("", now.mark):
            text = f"{title} had decimal {_MARKS[then.mark]}s in training, unlike this file."
            self.notes.append(Doubt(f"{text} If it still has, pass --decimal {then.mark}"))
        units = then.unit, now.unit
        if then.unit != now.unit and ("%" in units or all(units)):
            old, new = (f"values in {quoted(unit)}" if unit else "bare numbers" for unit in units)
            rule = "25% is read as 0.25, and 25 as 25" if "%" in units else "Nothing is converted"
            self.notes.append(Doubt(f"{title} has {new}, and had {old} in training. {rule}."))

    def _as_trained(self, name: str) -> str:
        """Training's decimal mark, unless the other columns or a new separator speak against it."""
        mark = (self._trained(name) or Numerals()).mark
        is_new = self.separator != self.reader.habits.separator
        implied = {",": ".", ";": ","}.get(self.separator, mark) if is_new else mark
        return mark if mark in (self._marks or {implied}) else ""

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
        texts = (name for name, column in self.columns.items() if pa.types.is_string(column.type))
        readings = map(self.reading, texts)
        return {reading.mark for reading in readings if reading.mark and not len(reading.bad)}


def holds_numbers(column: Any) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def _text(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else number_text(value)
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    return "" if value is None else tidy(str(value))
