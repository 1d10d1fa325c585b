"""What a user can say about their data."""

import argparse
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

from bgc_async.errors import InputError
from bgc_async.options import FRACTION, SWITCH, Kind, Scope, choice, declared, option
from bgc_async.text import printable

CLASSIFICATION = "classification"
REGRESSION = "regression"
ROWS = r"(?:(.+):)?([0-9]{1,18})(?:-([0-9]{1,18}))?"
"""An entry of `drop_rows`: the file, the first row and the last."""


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


def _rows(flag: str, given: str | int | Iterable[str | int]) -> tuple[str, ...]:
    spans = tuple(span.strip() for one in _names(flag, given) for span in one.split(","))
    if wrong := [span for span in spans if not re.fullmatch(ROWS, span)]:
        raise InputError(f"{flag} takes numbers such as 2,30-33, not '{printable(wrong[0])}'.")
    return spans


_TARGETS = Kind("str | int | Iterable[str | int]", _targets, {"action": "append"})
_COLUMNS = replace(_TARGETS, check=_names)
_CELLS = replace(_COLUMNS, accepts="str | float | Iterable[str | float]")
_NAME = Kind("str", lambda flag, name: str(name))
_MARK = replace(choice(".", ","), parsing={})
_YES_OR_NO = Kind("bool", parsing={"action": argparse.BooleanOptionalAction})
_data = partial(option, scope=Scope.MODEL, group="data")


@dataclass(frozen=True)
class DataOptions:
    target: str | tuple[str, ...] | None = _data(
        None,
        _TARGETS,
        help="The column to predict (default: the last). Several give a regression. Case, spaces, "
        "underscores and hyphens are ignored. Without a header, columns are named 1, 2, ...",
        metavar="COLUMN",
    )
    task: str | None = _data(
        None,
        choice(CLASSIFICATION, REGRESSION),
        help='"classification" or "regression" (default: inferred from the target).',
    )
    test_fraction: float = _data(
        0.2,
        FRACTION,
        help="The fraction held out if there is no test data (default: {}).",
        metavar="X",
    )
    drop: tuple[str, ...] = _data((), _COLUMNS, help="Columns to ignore.", metavar="A,B")
    keep: tuple[str, ...] = _data(
        (),
        _COLUMNS,
        help="Columns to use although they look like identifiers or uncalculated formulas.",
        metavar="A,B",
    )
    drop_rows: tuple[str, ...] = _data(
        (),
        replace(_COLUMNS, check=_rows),
        help="Rows to ignore, numbered as in error messages. `test:5` is row 5 of the test data.",
        metavar="2,30-33",
    )
    keep_rows: bool = _data(False, SWITCH, help="Use rows that look like totals or headers.")
    categorical: tuple[str, ...] = _data(
        (), _COLUMNS, help="Columns to encode one-hot, although they hold numbers.", metavar="A,B"
    )
    missing: tuple[str, ...] = _data(
        (),
        _CELLS,
        help="Text that marks a missing value in any column, in addition to the usual markers.",
        metavar="TEXT",
    )
    zero: tuple[str, ...] = _data((), _CELLS, help="Text that stands for 0.", metavar="TEXT")
    separator: str | None = _data(
        None,
        Kind("str", _separator),
        help='What separates cells: a character, "tab" or "space". "space" matches any run of '
        "spaces and tabs.",
        metavar="CHAR",
    )
    encoding: str | None = _data(
        None,
        Kind("str", _encoding),
        help="The encoding of a text file, if it is ambiguous.",
        metavar="NAME",
    )
    decimal: str | None = _data(
        None, _MARK, help='The decimal mark, "." or ",", if it is ambiguous.', metavar="MARK"
    )
    header: bool | None = _data(
        None, _YES_OR_NO, help="Whether the first row holds names, if that is ambiguous."
    )
    sheet: str | None = _data(
        None, _NAME, help="A workbook's sheet (default: the one with the target).", metavar="NAME"
    )
    raw_features: bool = _data(False, SWITCH, help="Leave the numbers unscaled.")

    @property
    def targets(self) -> tuple[str, ...]:
        return (self.target,) if isinstance(self.target, str) else self.target or ()

    def __post_init__(self) -> None:
        for name, declaration in declared(DataOptions).items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, declaration.check(value))


DEFAULTS = DataOptions()
READING = {
    name: declaration
    for name, declaration in declared(DataOptions).items()
    if name not in ("target", "task", "test_fraction", "drop", "categorical", "raw_features")
}
"""The options that say how a file is written, which predicting takes too."""
