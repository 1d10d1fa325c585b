"""JSON: a list of records, or one record a line. Nested objects become columns such as `a.b`."""

import json
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from bgc_async.data.files import require_memory
from bgc_async.data.frames import from_frame
from bgc_async.data.reader import Reader
from bgc_async.data.spelling import quoted
from bgc_async.data.table import Table
from bgc_async.errors import InputError

_BETWEEN = re.compile(r"[\s,]*")
_CHECK_EVERY = 1 << 20
_FIX = 'Write one object a sample, such as {"x": 1, "y": 2}: in pandas, orient="records".'


def read_records(text: str, origin: str, reader: Reader) -> Table:
    columns: dict[str, list[object]] = {}
    lines, checked = array("q"), 0
    for row, (line, record) in enumerate(_records(text, origin)):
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
    if len(lines) == 1 and (not reader.expected or all(map(_is_nested, columns.items()))):
        raise InputError(f"{origin} is JSON, but one object and not a list of records. {_FIX}")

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


def _is_nested(column: tuple[str, list[object]]) -> bool:
    return isinstance(column[1][0], list) or bool(re.search(r"\.[0-9]+$", column[0]))


def _records(text: str, origin: str) -> Iterator[tuple[int, dict[str, object]]]:
    """One at a time, each with its line, as a whole file of dicts would take far more memory."""
    decode, line, counted = json.JSONDecoder(object_pairs_hook=_flat).raw_decode, 1, 0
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


def _flat(pairs: list[tuple[str, object]]) -> dict[str, object]:
    flat: dict[str, object] = {}
    for key, value in pairs:
        if key in flat:
            raise ValueError(f"a record has {quoted(key)} twice")
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": item for inner, item in value.items()}
        else:
            flat[key] = value
    return flat
