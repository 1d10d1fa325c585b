"""JSON: a list of records, one a line, or a table as one object. Nested keys become `a.b`."""

import json
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

from bgc_async.data.files import require_memory
from bgc_async.data.frames import from_frame
from bgc_async.data.reader import Reader
from bgc_async.data.spelling import is_number, quoted, some
from bgc_async.data.table import Table
from bgc_async.errors import InputError

Record = dict[str, Any]

_BETWEEN = re.compile(r"[\s,]*")
_CHECK_EVERY = 1 << 20
_FIX = 'Write one object a sample, such as {"x": 1, "y": 2}: in pandas, orient="records".'


class _Found(NamedTuple):
    """A table within one object."""

    first: Record
    rows: Iterable[Record]


def read_records(text: str, origin: str, reader: Reader) -> Table:
    columns: dict[str, list[object]] = {}
    lines, checked = array("q"), 0
    records = _records(text, origin)
    if len(first := list(islice(records, 2))) == 1 and not text.lstrip().startswith("["):
        records, first = zip(repeat(first[0][0]), _unwrapped(first[0][1], origin, reader)), []
    for row, (line, record) in enumerate(chain(first, records)):
        if dict in map(type, record.values()):
            record = _flat(record, f"{origin}, line {line}", is_strict=True)
        lines.append(line)
        if (cells := (row + 1) * (len(columns) + len(record))) > checked + _CHECK_EVERY:
            require_memory(12 * (checked := cells), f"{origin}, with {len(columns):,} keys,")
        if not record.keys() <= columns.keys():
            columns = _widened(columns, record)
        for name, value in record.items():
            if len(column := columns[name]) < row:
                column += [None] * (row - len(column))
            column.append(value)
    for column in columns.values():
        column += [None] * (len(lines) - len(column))

    def place(row: int) -> str:
        return f"{origin}, line {lines[row]}, record {row + 1}"

    return replace(from_frame(columns, reader, origin), place=place)


def _widened(columns: dict[str, list[object]], keys: Iterable[str]) -> dict[str, list[object]]:
    """A new key goes behind its neighbour, so that the last, the usual target, stays last."""
    behind: dict[str | None, list[str]] = defaultdict(list)
    neighbour = None
    for key in keys:
        if key in columns:
            neighbour = key
        else:
            behind[neighbour].append(key)
    names = [*behind[None], *(name for old in columns for name in (old, *behind.get(old, ())))]
    return {name: columns.get(name, []) for name in names}


def _unwrapped(whole: Record, origin: str, reader: Reader) -> Iterable[Record]:
    """The records of a file that is one object, as pandas or a web service writes it."""
    flat = _flat(whole, origin, is_strict=False)
    if reader.expected and reader.has_wanted(flat) and list not in map(type, whole.values()):
        return [whole]
    tables = {
        key: _Found(one[0], one)
        for key, one in flat.items()
        if isinstance(one, list) and {*map(type, one)} == {dict}
    } or _spread_tables(whole, "", reader)
    # The others describe the table, as the schema that pandas may write does.
    keys = [key for key, table in tables.items() if reader.has_wanted(table.first)] or list(tables)
    if len(keys := ["data"] if "data" in keys else keys) > 1:
        raise InputError(f"{origin} has several tables: {some(keys)}. Save one alone.")
    if not keys:
        raise InputError(f"{origin} is JSON, but one object that is not plainly a table. {_FIX}")
    return tables[keys[0]].rows


def _spread_tables(whole: Record, key: str, reader: Reader) -> dict[str, _Found]:
    """By their keys: the object as one table, or else those within it."""
    if rows := _from_lists(whole):
        return {key: _Found(rows[0], rows)}
    within: dict[str, _Found] = {}
    for name, one in whole.items():
        if isinstance(one, dict):
            within |= _spread_tables(one, f"{key}.{name}" if key else name, reader)
    if within:
        return within
    records = _from_objects(whole, reader)
    first = next(records, None)
    return {} if first is None else {key: _Found(first, chain([first], records))}


def _from_lists(whole: Record) -> list[Record]:
    """A list for each row beside one of names, or a list for each column."""
    with suppress(LookupError, TypeError, ValueError):
        if "columns" in whole and (rows := whole.get("data", whole.get("rows"))):
            return [dict(zip(map(str, whole["columns"]), row, strict=True)) for row in rows]
        if {*map(type, whole.values())} == {list}:
            return [dict(zip(whole, row, strict=True)) for row in zip(*whole.values(), strict=True)]
    return []


def _from_objects(whole: Record, reader: Reader) -> Iterator[Record]:
    """An object for each column or row. One row at a time, as sparse columns fill far more room."""
    if {*map(type, whole.values())} != {dict}:
        return
    index = list(dict.fromkeys(key for one in whole.values() for key in one))
    if reader.has_wanted(whole) or all(map(is_number, index)):
        yield from ({name: one.get(key) for name, one in whole.items()} for key in index)
    elif reader.has_wanted(index) or all(map(is_number, whole)):
        yield from whole.values()


def _records(text: str, origin: str) -> Iterator[tuple[int, Record]]:
    """One at a time, each with its line, as a whole file of dicts would take far more memory."""
    decode, line, counted = json.JSONDecoder(object_pairs_hook=_unique).raw_decode, 1, 0
    opening = re.match(r"\s*\[", text)
    at = opening.end() if opening else 0
    while (between := _BETWEEN.match(text, at)) and (at := between.end()) < len(text):
        line, counted = line + text.count("\n", counted, at), at
        if opening and text[at] == "]":
            break
        try:
            record, at = decode(text, at)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{origin}, line {error.lineno}, character {error.colno}: this is not valid JSON "
                f"({error.msg}). Correct it, or save the file again."
            ) from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{origin}, line {line}: {error}. {_FIX}") from None
        if not isinstance(record, dict):
            raise InputError(f"{origin}, line {line}: this JSON is not a record. {_FIX}")
        yield line, record
    if opening and text[at:].strip() != "]":
        raise InputError(f"{origin}, line {line}: its JSON list must end where the file does.")


def _unique(pairs: list[tuple[str, object]]) -> Record:
    if len(record := dict(pairs)) < len(pairs):
        twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"a record has {quoted(twice)} twice")
    return record


def _flat(record: Record, place: str, is_strict: bool) -> Record:
    flat: Record = {}
    for key, value in record.items():
        inner = _flat(value, place, is_strict) if isinstance(value, dict) else None
        new = {key: value} if inner is None else {f"{key}.{k}": item for k, item in inner.items()}
        if is_strict and (both := new.keys() & flat.keys()):
            raise InputError(
                f"{place}: a record has {quoted(min(both))} twice, once as a key with a dot and "
                "once nested. Rename one."
            )
        flat |= new
    return flat
