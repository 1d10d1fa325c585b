"""JSON: a list of records, one record per line, or a table as one object."""

import json
import re
from collections import Counter
from contextlib import suppress
from itertools import pairwise
from typing import Any

from bgc_async.data.files import require_memory
from bgc_async.data.frames import from_frame
from bgc_async.data.reader import Reader
from bgc_async.data.spelling import is_number, quoted, some
from bgc_async.data.table import Table
from bgc_async.errors import InputError

Record = dict[str, Any]

_FIX = 'Write one object per sample, such as {"x": 1, "y": 2}: in pandas, orient="records".'


def read_records(text: str, origin: str, reader: Reader) -> Table:
    require_memory(16 * len(text), origin)
    if not text.lstrip().startswith("["):  # Objects that follow each other become one list.
        text = "[" + re.sub(r"\}(?=\s*\n\{)", "},", text.rstrip(", \n")) + "]"
    try:
        records = json.loads(text, object_pairs_hook=_record)
        if len(records) == 1 and isinstance(records[0], dict):
            records = _unwrapped(records[0], origin, reader)
        if set(map(type, records)) != {dict}:
            raise ValueError("this JSON is not a list of records")
        records = list(map(_flat, records))
    except json.JSONDecodeError as error:
        told = f"line {error.lineno}: this is not valid JSON ({error.msg}). Correct it."
        raise InputError(f"{origin}, {told}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin}: {error}. {_FIX}") from None
    known = {key for record in records for key in record}
    require_memory(12 * len(records) * len(known), f"{origin}, with {len(known):,} keys,")
    names: list[str] = []
    for record in records:
        # A new key goes behind its neighbour, so that the last key, the usual target, stays last.
        for left, key in pairwise([None, *record]) if not known.isdisjoint(record) else ():
            if key in known:
                names.insert(0 if left is None else names.index(left) + 1, str(key))
                known.remove(key)
    columns = {name: [record.get(name) for record in records] for name in names}
    return from_frame(columns, reader, origin)


def _unwrapped(whole: Record, origin: str, reader: Reader) -> list[Any]:
    """The records of a file that is one object, as pandas or a web service writes it."""
    if (
        reader.expected
        and reader.has_wanted(_flat(whole))
        and list not in map(type, whole.values())
    ):
        return [whole]
    tables = _tables(whole, "", reader)
    # The others describe the table, as the schema that pandas may write does.
    keys = [key for key, rows in tables.items() if reader.has_wanted(rows[0])] or list(tables)
    if len(keys := ["data"] if "data" in keys else keys) > 1:
        raise ValueError(f"it has several tables: {some(keys)}")
    return tables[keys[0]] if keys else []


def _tables(value: Any, key: str, reader: Reader) -> dict[str, list[Record]]:
    """By their keys: the value as one table, or else the tables within it."""
    if not isinstance(value, dict):
        return {key: value} if isinstance(value, list) and {*map(type, value)} == {dict} else {}
    if "columns" in value and (rows := value.get("data", value.get("rows"))):
        with suppress(TypeError):
            return {key: [dict(zip(map(str, value["columns"]), row, strict=True)) for row in rows]}
    within: dict[str, list[Record]] = {}
    for name, one in value.items():
        within |= _tables(one, f"{key}.{name}".lstrip("."), reader)
    kinds = {*map(type, value.values())}
    if not within and kinds == {list} and len({*map(len, value.values())} - {0}) == 1:
        return {
            key: [dict(zip(value, row, strict=True)) for row in zip(*value.values(), strict=True)]
        }
    if not within and kinds == {dict} and (index := {k: 0 for one in value.values() for k in one}):
        if reader.has_wanted(value) or all(map(is_number, index)):
            require_memory(100 * len(index) * len(value), "The JSON table")
            return {key: [{name: one.get(k) for name, one in value.items()} for k in index]}
        if reader.has_wanted(index) or all(map(is_number, value)):
            return {key: list(value.values())}
    return within


def _record(pairs: list[tuple[str, Any]]) -> Record:
    if len(record := dict(pairs)) < len(pairs):
        twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"a record has {quoted(twice)} twice")
    return record


def _flat(record: Record) -> Record:
    """Nested keys become `a.b`."""
    if dict not in map(type, record.values()):
        return record
    pairs: list[tuple[str, Any]] = []
    for key, value in record.items():
        is_nested = isinstance(value, dict)
        pairs += (
            [(f"{key}.{k}", v) for k, v in _flat(value).items()] if is_nested else [(key, value)]
        )
    return _record(pairs)
