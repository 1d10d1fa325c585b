"""All that reading a source depends on: the user's options, and what training has settled."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bgc_async.data.options import ROWS, DataOptions
from bgc_async.data.spelling import NULL, STARTS_AS_NUMBER, label_key, name_key, tidy
from bgc_async.errors import InputError
from bgc_async.samples import Array


class Doubt(str):
    """A note that is shown as a warning, since the data may not mean what it was read as."""


@contextmanager
def taking_notes() -> Iterator[list[str]]:
    """A list for notes. They go along with an error, since they often explain it."""
    notes: list[str] = []
    try:
        yield notes
    except InputError as error:
        error.__notes__ = list(dict.fromkeys(notes))
        raise


class Place(NamedTuple):
    """Where the user finds a row, and what `--drop-rows` calls it."""

    text: str
    handle: str

    def __str__(self) -> str:
        return self.text


class Numerals(NamedTuple):
    mark: str = ""
    """The decimal mark, if anything showed it."""
    unit: str = ""


@dataclass(frozen=True)
class Habits:
    """How the training table was written."""

    separator: str = ""
    encoding: str = ""
    missing: tuple[str, ...] = ()
    margins: tuple[int, ...] = (0, 0)
    """The empty columns on either side of a table without a header."""
    numerals: Mapping[str, Numerals] = field(default_factory=dict)
    """By `name_key`."""
    zero: tuple[str, ...] = ()

    def to_arrays(self) -> dict[str, object]:
        rows = [(name, *numerals) for name, numerals in self.numerals.items()]
        return {k: v for k, v in vars(self).items() if v or k != "zero"} | {"numerals": rows}

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Array]) -> "Habits":
        left, right = map(int, saved["margins"])
        numerals = {name: Numerals(mark, unit) for name, mark, unit in saved["numerals"].tolist()}
        missing, zero = (tuple(map(str, saved.get(name, ()))) for name in ("missing", "zero"))
        separator, encoding = str(saved["separator"]), str(saved["encoding"])
        return cls(separator, encoding, missing, (left, right), numerals, zero)


@dataclass(frozen=True)
class Expected:
    """What a further table for the same model should look like."""

    widths: tuple[int, int, int]
    """With every column, without the target, and with the features alone."""
    names: Collection[str] = ()
    """The features' `name_key`, if the training table had a header."""
    labels: Collection[str] = ()
    """The `label_key` of every category."""
    has_numbers: bool = True
    habits: Habits = field(default_factory=Habits)

    def is_value(self, cell: str) -> bool:
        return self.is_label(cell) or bool(re.match(STARTS_AS_NUMBER, cell))

    def is_label(self, cell: str) -> bool:
        return label_key(tidy(cell)) in self.labels


@dataclass(frozen=True)
class Reader:
    options: DataOptions
    notes: list[str] = field(default_factory=list)
    expected: Expected | None = None
    file: str = ""
    """What `--drop-rows` calls this file, unless it is the main one."""

    @property
    def habits(self) -> Habits:
        return self.expected.habits if self.expected else Habits()

    @property
    def wanted(self) -> list[str]:
        """Columns that the table must have, which help to find it."""
        return sorted(self.expected.names) if self.expected else list(self.options.targets)

    def has_wanted(self, cells: Iterable[str]) -> bool:
        """Whether these are the names. A cell that could be a value or a position proves little."""
        wanted = {name_key(part) for name in self.wanted for part in (name, *name.split(","))}
        found = [cell for cell in cells if name_key(cell) in wanted]
        if not (expected := self.expected):
            return any(not re.fullmatch("[0-9]{1,3}", cell) for cell in found)
        return 0 < len(expected.names) == len(set(found)) or not all(map(expected.is_value, found))

    @property
    def missing(self) -> tuple[str, ...]:
        """The cells that are missing values in any column."""
        is_label = self.expected and self.expected.is_label(NULL)
        markers = {*self.options.missing, *self.habits.missing, *([] if is_label else [NULL])}
        return tuple(sorted(markers))

    def dropped_rows(self) -> list[range]:
        spans = (re.findall(ROWS, span)[0] for span in self.options.drop_rows)
        return [range(int(a), int(b or a) + 1) for file, a, b in spans if file == self.file]

    def keeps(self, numbers: Array) -> Array:
        """Which of the rows with these numbers are not dropped."""
        is_kept = np.ones(len(numbers), bool)
        for span in self.dropped_rows():
            is_kept &= (numbers < span.start) | (numbers >= span.stop)
        return is_kept

    def place(self, origin: str, number: int, unit: str = "line {}") -> Place:
        handle = f"{self.file}:{number}" if self.file else str(number)
        return Place(f"{origin}, {unit.format(number)}", handle)

    def places(self, origin: str, lines: Array) -> Callable[[int], Place]:
        return lambda row: self.place(origin, lines[row])
