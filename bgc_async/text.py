"""Outside text, made safe to show."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def printable(text: object, limit: int = 300) -> str:
    """One line of at most `limit` characters, with control characters spelled out."""
    raw = str(text)
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in raw[:limit])
    return shown if len(raw) <= limit and len(shown) <= limit else shown[: limit - 1] + "…"


def describe(error: BaseException) -> str:
    """An exception as one line, for messages that stand in for a traceback."""
    return printable(f"{type(error).__name__}: {error}")


def suggest(name: str, choices: Iterable[str]) -> str:
    """' Did you mean …?' for a near miss, or nothing."""
    close = difflib.get_close_matches(name, list(choices), n=1)
    return f" Did you mean '{printable(close[0])}'?" if close else ""


def listed(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def told_apart(values: Sequence[float], least: int = 6) -> tuple[str, ...]:
    """The values with at least so many digits, and as many more as it takes to tell them apart."""
    for digits in range(least, 18):
        texts = tuple(f"{value:.{digits}g}" for value in values)
        if len(set(texts)) == len(set(values)):
            break
    return texts


def some_workers(numbers: Sequence[object]) -> str:
    return f"worker{'' if len(numbers) == 1 else 's'} {listed(numbers)}"


def worker_in(record: Mapping[str, Any]) -> str:
    """Of an event in the log, with its name if it has one."""
    name = record.get("name")
    return f"worker {record['worker']}" + (f" ({printable(name, 40)})" if name else "")
