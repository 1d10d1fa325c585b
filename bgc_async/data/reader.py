"""All that reading a source depends on: the user's options, and what training has settled."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from bgc_async.data.options import DataOptions
from bgc_async.data.spelling import NULL, STARTS_AS_NUMBER, label_key, name_key, tidy
from bgc_async.samples import Array


class Doubt(str):
    """A note that is shown as a warning, since the data may not mean what it was read as."""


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

    def to_arrays(self) -> dict[str, object]:
        rows = [(name, *numerals) for name, numerals in self.numerals.items()]
        return vars(self) | {"numerals": rows}

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Array]) -> "Habits":
        left, right = map(int, saved["margins"])
        numerals = {name: Numerals(mark, unit) for name, mark, unit in saved["numerals"].tolist()}
        missing = tuple(map(str, saved["missing"]))
        return cls(
            str(saved["separator"]), str(saved["encoding"]), missing, (left, right), numerals
        )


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
    starts_with_number: bool = True
    habits: Habits = field(default_factory=Habits)

    def is_value(self, cell: str) -> bool:
        return self.is_label(cell) or bool(re.match(STARTS_AS_NUMBER, cell))

    def is_label(self, cell: str) -> bool:
        return label_key(tidy(cell)) in self.labels

    def are_names(self, cells: Collection[str]) -> bool:
        found = [cell for cell in cells if name_key(cell) in self.names]
        is_whole = 0 < len(self.names) == len(set(found))
        return is_whole or not all(map(self.is_value, found))


@dataclass(frozen=True)
class Reader:
    options: DataOptions
    notes: list[str] = field(default_factory=list)
    expected: Expected | None = None

    @property
    def habits(self) -> Habits:
        return self.expected.habits if self.expected else Habits()

    @property
    def wanted(self) -> list[str]:
        """Columns that the table must have, which help to find it."""
        return sorted(self.expected.names) if self.expected else list(self.options.targets)

    def has_wanted(self, names: Iterable[str]) -> bool:
        wanted = {name_key(part) for name in self.wanted for part in (name, *name.split(","))}
        return not wanted.isdisjoint(map(name_key, names))

    @property
    def missing(self) -> tuple[str, ...]:
        """The cells that are gaps in any column."""
        is_label = self.expected and self.expected.is_label(NULL)
        markers = {*self.options.missing, *self.habits.missing, *([] if is_label else [NULL])}
        return tuple(sorted(markers))
