"""Weka's ARFF, dense or sparse. Nominal attributes are categories, whatever they look like."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import pyarrow.compute as pc

from bgc_async.data.assembly import assemble
from bgc_async.data.delimited import to_lists
from bgc_async.data.files import require_memory
from bgc_async.data.reader import Place, Reader
from bgc_async.data.spelling import quoted, some, tidy
from bgc_async.data.table import Table
from bgc_async.errors import InputError
from bgc_async.text import counted

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*" """.strip()
_CELL = re.compile(rf"\s*({_QUOTED}|[^,\t%]*)\s*?(?:,|\t|(%.*|$))")
_PAIR = re.compile(rf"\s*([0-9]{{1,9}})\s+({_QUOTED}|[^,]*)\s*(?:,|$)")
_ATTRIBUTE = re.compile(
    rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*"
    rf"(?:\{{((?:{_QUOTED}|[^}}])*+)\}}|(numeric|real|integer)|string|(date))"
)
_SPARSE = re.compile(rf"^\{{((?:{_QUOTED}|[^}}])*+)\}}?\s*(?:%.*)?$")
_WORD = re.compile(rf"{_QUOTED}|%.*|[^\s,%]+")


class _Attribute(NamedTuple):
    name: str
    values: list[str] | None
    zero: str
    """What a sparse row means by leaving it out."""
    is_date: bool


def read_arff(text: str, origin: str, reader: Reader) -> Table:
    numbered, dropped = enumerate(map(str.strip, text.split("\n")), 1), reader.dropped_rows()
    lines = (
        (number, line)
        for number, line in numbered
        if line[:1] not in "%" and not any(number in span for span in dropped)
    )
    if not (attributes := list(_attributes(lines, origin))):
        raise InputError(f"{origin} is ARFF without attributes. Declare each with @attribute.")
    require_memory(20 * text.count("\n") * len(attributes), origin)
    rows = ((n, _row(line, attributes, reader.place(origin, n))) for n, line in lines)
    numbers, cells = to_lists(rows)
    columns = [pc.list_element(cells, k) for k in range(len(attributes))]
    place = reader.places(origin, numbers)
    for (name, values, _, _), column in zip(attributes, columns, strict=True):
        if values and (
            strange := [v for v in column.unique().to_pylist() if v and v not in values]
        ):
            where = place(column.to_pylist().index(strange[0]))
            raise InputError(
                f"{where}: {quoted(strange[0])} is not among the values of {quoted(name)} "
                f"({some(values)}). Correct it, or pass --drop-rows {where.handle}."
            )
    names = [attribute.name for attribute in attributes]
    nominal = [k for k, attribute in enumerate(attributes) if attribute.values]
    reader = replace(reader, options=replace(reader.options, decimal="."))
    dates = {tidy(a.name) for a in attributes if a.is_date}
    return replace(assemble(names, columns, origin, place, reader, ",", nominal), dates=dates)


def _attributes(lines: Iterator[tuple[int, str]], origin: str) -> Iterator[_Attribute]:
    for number, line in lines:
        if line.lower().startswith("@data"):
            return
        if match := _ATTRIBUTE.match(line):
            values = _cells(match[2]) if match[2] else None
            zero = values[0] if values else "0" * bool(match[3])
            if values:
                values = list(dict.fromkeys([*values, *_words(match[2])]))
            yield _Attribute(_unquoted(match[1]), values, zero, bool(match[4]))
        elif not re.match("(?i)@(relation|inputs?|outputs?)", line):
            raise InputError(
                f"{origin}, line {number}: cannot read {quoted(line)}. An ARFF attribute must be "
                "numeric, nominal, string or date, on one line, and @data must follow the last."
            )


def _row(line: str, attributes: list[_Attribute], place: Place) -> list[str]:
    if line[0] == "{":
        cells, inside = [attribute.zero for attribute in attributes], _SPARSE.sub(r"\1", line)
        pairs = [(int(index), cell) for index, cell in _PAIR.findall(inside)]
        if _PAIR.sub("", inside).strip() or any(index >= len(cells) for index, _ in pairs):
            raise InputError(f"{place}: a sparse row is {{index value, ...}}, counted from 0.")
        for index, cell in pairs:
            cells[index] = _unquoted(cell)
    elif len(cells := _cells(line)) != len(attributes):
        # Weka also parts cells by spaces, and passes over a comma at the end.
        if len(words := _words(line)) == len(attributes) and not re.search(r",\s*,", line):
            return words
        raise InputError(
            f"{place}: {counted(len(cells), 'cell')} for {counted(len(attributes), 'attribute')}. "
            f"Complete the row and remove any weight, or pass --drop-rows {place.handle}."
        )
    return cells


def _cells(line: str) -> list[str]:
    if not re.search(r"""['"%?\s]""", line):
        return line.split(",")
    cells = []
    for match in _CELL.finditer(line):
        cells.append(_unquoted(match[1]))
        if match[2] is not None:
            break
    return cells


def _words(line: str) -> list[str]:
    return [_unquoted(word) for word in _WORD.findall(line) if word[0] != "%"]


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    if len(cell) > 1 and cell[0] == cell[-1] in "'\"":
        return re.sub(r"\\(.)", lambda match: " " if match[1] in "nrt" else match[1], cell[1:-1])
    return "" if cell == "?" else cell
