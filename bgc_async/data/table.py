"""Named columns from any source. Each is read by itself, as numbers or as text, on demand."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bgc_async.data.numerals import Reading, read_numbers
from bgc_async.data.reader import Doubt, Habits, Numerals, Place, Reader
from bgc_async.data.spelling import (
    UNCALCULATED,
    is_number,
    is_range,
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
    place: Callable[[int], Place]
    reader: Reader
    named: bool = True
    separator: str = ""
    margins: tuple[int, int] = 0, 0
    declared: Collection[str] = ()
    """The columns whose type is categorical."""
    index: Sequence[Any] = ()
    """Unnamed columns that were dropped. They may hold the label of a row of totals."""
    lists: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The columns that each column of lists has become."""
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

    def habits(self) -> Habits:
        """With the numerals of the columns that have been read as numbers."""
        options = self.reader.options
        written = self.separator, options.encoding or "", options.missing, self.margins
        return Habits(*written, self._numerals, options.zero)

    def take(self, rows: Array) -> "Table":
        if len(rows) == len(self):
            return self
        return replace(
            self,
            columns={name: column.take(rows) for name, column in self.columns.items()},
            index=[column.take(rows) for column in self.index],
            place=lambda row: self.place(int(rows[row])),
            targets=None if self.targets is None else self.targets[rows],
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
        """Commas separate names, unless a column has that very name."""
        lists = {name_key(name): names for name, names in self.lists.items()}
        parts = ([one] if name_key(one) in self._by_key else one.split(",") for one in wanted)
        found = (lists.get(name_key(one)) or [self.find(one, fix)] for one in chain(*parts))
        return list(dict.fromkeys(chain(*found)))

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
        """Python strings, empty for a missing value."""
        column = self.columns[name]
        if pa.types.is_nested(column.type):
            raise ColumnError(
                f"{self.origin}: column {quoted(name)} holds {quoted(column.type)}",
                "Give every row a list of the same length, or ignore the column with --drop.",
            )
        self._refuse_formulas(name)
        distinct = pc.unique(column)
        codes = pc.index_in(column, distinct).to_numpy()
        texts: Array = np.array([_text(value) for value in distinct.to_pylist()], object)[codes]
        return texts

    def labels(self, name: str) -> Array:
        """`texts`, with class numbers by their names. Hugging Face writes −1 for none."""
        texts = self.texts(name)
        if names := self.class_names.get(name):
            known = {"-1": ""} | {str(number): label for number, label in enumerate(names)}
            texts[:] = [known.get(text, text) for text in texts]
        return texts

    def _refuse_formulas(self, name: str) -> None:
        column = self.columns[name]
        if (
            pa.types.is_string(column.type)
            and (row := pc.index(pc.starts_with(column, UNCALCULATED), True).as_py()) >= 0
        ):
            raise ColumnError(
                f"{self.place(row)}, column {quoted(name)}: its formulas may never have been "
                "calculated, because their stored results are empty or 0",
                "Recalculate and save the workbook in Excel or LibreOffice. If the results "
                f"are right, pass --keep {quoted(name)}. To leave out this row alone, pass "
                f"--drop-rows {self.place(row).handle}.",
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
            self._readings[name] = read_numbers(column, self.reader.options.decimal, unit)
        return self._readings[name]

    def is_numeric(self, name: str) -> bool:
        """Whether at least half the values are numbers, if only with the wrong decimal mark."""
        if name in self.dates:
            return False
        reading = self.reading(name)
        odd = self.columns[name].take(reading.bad[:100]).to_pylist()
        if odd and all(is_range(_text(cell)) for cell in odd):
            return len(pc.unique(self.columns[name])) > min(20, len(self) / 2)
        if len(reading.bad) <= np.count_nonzero(~np.isnan(reading.values)):
            return True
        return all(not is_word(_text(cell)) for cell in odd) and any(
            map(is_number, self.texts(name))
        )

    def numbers(self, name: str, fix: str = "Correct it") -> Array:
        """Finite floats, with NaN for a missing value. Anything else is refused."""
        reading, given = self.reading(name), self.reader.options.decimal
        values, mark = reading.values, given or reading.mark
        if len(bad := reading.bad if len(reading.bad) else np.flatnonzero(np.isinf(values))):
            self._refuse_formulas(name)
            kind = f"a number with a decimal {_MARKS[mark]}" if mark else "a number"
            cell = quoted(_text(self.columns[name][int(bad[0])].as_py()))
            fault = f"not {kind}" if len(reading.bad) else "infinite"
            raise ColumnError(
                f"{self.where(bad[0], name)} is {fault}",
                f"{fix}. If it marks a missing value, pass --missing {cell}, and if it means 0, "
                f"--zero {cell}. To leave the row out, pass --drop-rows "
                f"{self.place(int(bad[0])).handle}.",
            )
        if reading.with_comma is not None:
            mark = self._settle(name, reading)
            values = values if mark == "." else reading.with_comma
        elif mark == self.separator == "," and not given:
            told = "was read with decimal commas. If they are lists, pass --categorical."
            self.notes.append(f"{self.origin}: {quoted(name)} {told}")
        self._numerals[name_key(name)] = Numerals(mark, reading.unit)
        units = (self._trained(name) or reading).unit, reading.unit
        if len(set(units)) > 1 and ("%" in units or all(units)) and not np.isnan(values).all():
            old, new = (f"values in {quoted(unit)}" if unit else "bare numbers" for unit in units)
            rule = "25% is read as 0.25, and 25 as 25" if "%" in units else "Nothing is converted"
            told = f"{quoted(name)} has {new}, and had {old} in training. {rule}."
            self.notes.append(Doubt(f"{self.origin}: {told}"))
        return values

    def _settle(self, name: str, reading: Reading) -> str:
        """The decimal mark of a column whose values all look like 1,234 or 1.234.

        Other columns can confirm the mark that is written, or stop the run. They never change it.
        """
        differs = np.nan_to_num(reading.values) != np.nan_to_num(np.asarray(reading.with_comma))
        row = int(differs.argmax())
        written = "," if "," in _text(self.columns[name][row].as_py()) else "."
        trained = (self._trained(name) or Numerals()).mark
        others = set() if self.separator == "," else self._marks
        usual = {",": ".", ";": ","}.get(self.separator)
        is_as_trained = self.separator == self.reader.habits.separator or usual in (None, trained)
        if trained and is_as_trained and others <= {trained}:
            return trained
        if written == "," and self.separator == ",":
            told = "was read as thousands. If that is a decimal comma, pass --decimal ,"
            self.notes.append(f"{self.where(row, name)} {told}")
            return "."
        # 7.609 among 429 and 814 is likely to be larger than they are.
        whole = np.abs(reading.values[~differs])
        is_odd = np.count_nonzero(whole >= 100) > max(1, np.isfinite(whole).sum() / 2)
        is_confirmed = others == {written} if others else written == "." and usual != ","
        if is_confirmed and not is_odd and not (is_as_trained and trained not in ("", written)):
            return written
        raise InputError(
            f"{self.where(row, name)} could have a decimal mark or a thousands separator. "
            "Pass --decimal . or --decimal , to name the decimal mark."
        )

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the columns in use clearly have."""
        options = self.reader.options
        unused = {*map(name_key, ",".join(options.drop + options.categorical).split(","))}
        texts = (name for name, column in self.columns.items() if pa.types.is_string(column.type))
        readings = (self.reading(name) for name in texts if name_key(name) not in unused)
        return {reading.mark for reading in readings if reading.mark and not len(reading.bad)}


def holds_numbers(column: Any) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def _text(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else number_text(value)
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    return "" if value is None else tidy(str(value))
