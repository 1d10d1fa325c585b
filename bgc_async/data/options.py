"""What a user can say about their data."""

import argparse
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

from bgc_async.errors import InputError
from bgc_async.options import SWITCH, Kind, Scope, choice, declared, option
from bgc_async.text import printable

CLASSIFICATION = "classification"
REGRESSION = "regression"


def _names(flag: str, given: str | int | Iterable[str | int]) -> tuple[str, ...]:
    # JSON brings lists, and Python callers bring one name or a column number.
    return tuple(map(str, [given] if isinstance(given, str | int) else given))


def _fraction(flag: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise InputError(f"{flag} must be at least 0 and below 1, not {printable(value)}.")
    return float(value)


def _encoding(flag: str, name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError, TypeError):
        raise InputError(
            f"{flag} '{printable(name)}' is unknown. "
            "Try utf-8, utf-16, cp1250, cp1251, cp1252 or shift_jis."
        ) from None
    return name


_COLUMN = Kind(str, lambda flag, name: str(name))
_COLUMNS = Kind(list, _names, {"action": "append"})
_FRACTION = Kind(float, _fraction, {"type": float})
_MARK = replace(choice(".", ","), parsing={})
_YES_OR_NO = Kind(bool, parsing={"action": argparse.BooleanOptionalAction})
_data = partial(option, scope=Scope.MODEL, group="data")


@dataclass(frozen=True)
class DataOptions:
    target: str | None = _data(
        None, _COLUMN, help="what to predict (default: the last column)", metavar="COLUMN"
    )
    task: str | None = _data(None, choice(CLASSIFICATION, REGRESSION), help="(default: inferred)")
    test_fraction: float = _data(
        0.2, _FRACTION, help="held out if there is no test data (default: {})", metavar="X"
    )
    drop: tuple[str, ...] = _data(
        (), _COLUMNS, help="ignore a column; repeatable", metavar="COLUMN"
    )
    categorical: tuple[str, ...] = _data(
        (), _COLUMNS, help="one-hot a column; repeatable", metavar="COLUMN"
    )
    encoding: str | None = _data(
        None, Kind(str, _encoding), help="of a text file, if it is ambiguous", metavar="NAME"
    )
    decimal: str | None = _data(None, _MARK, help="'.' or ',', if it is ambiguous", metavar="MARK")
    header: bool | None = _data(None, _YES_OR_NO, help="whether the first row has names")
    raw_features: bool = _data(False, SWITCH, help="do not scale numbers")

    def __post_init__(self) -> None:
        for name, declaration in declared(DataOptions).items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, declaration.check(value))


DEFAULTS = DataOptions()
