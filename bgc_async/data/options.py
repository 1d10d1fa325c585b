"""What a user can say about their data."""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

from bgc_async.errors import InputError
from bgc_async.options import FRACTION, SWITCH, Kind, Scope, choice, declared, option
from bgc_async.text import printable

CLASSIFICATION = "classification"
REGRESSION = "regression"


def _names(flag: str, given: str | int | Iterable[str | int]) -> tuple[str, ...]:
    # JSON brings lists, and Python callers bring one name or a column number.
    return tuple(
        map(str, [given] if isinstance(given, str) or not isinstance(given, Iterable) else given)
    )


def _targets(flag: str, given: str | int | Iterable[str | int]) -> str | tuple[str, ...]:
    if not (names := _names(flag, given)):
        raise InputError(f"{flag} is empty. Name a column, or leave it out.")
    return names if len(names) > 1 else names[0]


def _separator(flag: str, given: object) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(given).lower(), str(given))
    if len(mark) != 1 or mark == '"' or not (mark == "\t" or mark.isprintable()):
        raise InputError(f"{flag} must be one character, tab or space, not '{printable(given)}'.")
    return mark


def _encoding(flag: str, name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError, TypeError):
        raise InputError(
            f"{flag} '{printable(name)}' is unknown. "
            "Try utf-8, utf-16, cp1250, cp1251, cp1252 or shift_jis."
        ) from None
    return name


_TARGETS = Kind(list, _targets, {"action": "append"})
_COLUMNS = Kind(list, _names, {"action": "append"})
_NAME = Kind(str, lambda flag, name: str(name))
_MARK = replace(choice(".", ","), parsing={})
_YES_OR_NO = Kind(bool, parsing={"action": argparse.BooleanOptionalAction})
_data = partial(option, scope=Scope.MODEL, group="data")


@dataclass(frozen=True)
class DataOptions:
    target: str | tuple[str, ...] | None = _data(
        None, _TARGETS, help="what to predict; repeatable (default: the last)", metavar="COLUMN"
    )
    task: str | None = _data(None, choice(CLASSIFICATION, REGRESSION), help="(default: inferred)")
    test_fraction: float = _data(
        0.2, FRACTION, help="held out if there is no test data (default: {})", metavar="X"
    )
    drop: tuple[str, ...] = _data((), _COLUMNS, help="ignore columns; repeatable", metavar="A,B")
    categorical: tuple[str, ...] = _data(
        (), _COLUMNS, help="one-hot columns; repeatable", metavar="A,B"
    )
    missing: tuple[str, ...] = _data(
        (), _COLUMNS, help="a cell that stands for a gap; repeatable", metavar="TEXT"
    )
    separator: str | None = _data(
        None, Kind(str, _separator), help="of cells: a character, tab or space", metavar="CHAR"
    )
    encoding: str | None = _data(
        None, Kind(str, _encoding), help="of a text file, if it is ambiguous", metavar="NAME"
    )
    decimal: str | None = _data(None, _MARK, help="'.' or ',', if it is ambiguous", metavar="MARK")
    header: bool | None = _data(None, _YES_OR_NO, help="whether the first row has names")
    sheet: str | None = _data(
        None, _NAME, help="(default: the one with the target)", metavar="NAME"
    )
    raw_features: bool = _data(False, SWITCH, help="do not scale numbers")

    @property
    def targets(self) -> tuple[str, ...]:
        return (self.target,) if isinstance(self.target, str) else self.target or ()

    def __post_init__(self) -> None:
        for name, declaration in declared(DataOptions).items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, declaration.check(value))


DEFAULTS = DataOptions()
