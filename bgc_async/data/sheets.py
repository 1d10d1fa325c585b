"""A workbook's sheets as tab-separated text. This file runs as a program of its own.

calamine sets aside a sheet's whole rectangle, and ends its process if that does not fit. It gives
no formulas, an empty cell for an error, a float for every whole number, and no merged ranges of
.ods. For .xlsx and .ods, one quick pass over the XML finds the cells that this would misread.
"""

import datetime
import json
import re
import resource
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import chain, islice, repeat
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile, is_zipfile

import psutil
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

Cells = dict[int, dict[int, object]]
"""By row and column, from 0."""
Ranges = list[tuple[tuple[int, int], tuple[int, int]]]
"""The first and the last cell of each merge."""

_SIGNS = b"<f", b":f>", b":f ", b't="e"'
_ODD_CELL = re.compile(
    rb"<(?:\w+:)?c ([^>]*+)(?<!/)>\s*+(<(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>))?\s*+"
    rb"(?:<(?:\w+:)?v>(?(2)([^<]*)|(#[^<]*|-?[0-9]{16,})<)|(?(2)|(?!)))"
)
"""A formula, an error or a long number: its attributes, its formula, and its value."""
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value"
_CALCULATING_GENERATOR = re.compile(rb"(?i)generator>[\w. ]*(office|gnumeric|calligra)")
"""Spreadsheet programs, as they sign an .ods file."""
_BATCH_CELLS, _MOST_CELLS, _FOOTER_ROWS = 1 << 16, 10**8, 3


@dataclass
class _Untold:
    """What calamine does not tell of a sheet.

    A script cannot calculate, so for a formula it stores no result, or else 0. In a column where
    it has stored any other result, it knew them, and 0 is one.
    """

    is_scripted: bool = False
    cells: Cells = field(default_factory=dict)
    merged: Ranges = field(default_factory=list)
    _lacking: list[tuple[int, int]] = field(default_factory=list)
    _zeros: list[tuple[int, int]] = field(default_factory=list)
    _calculated: set[int] = field(default_factory=set)

    def put(self, row: int, column: int, value: object) -> None:
        self.cells.setdefault(row, {})[column] = value

    def formula(self, row: int, column: int, result: str | None) -> None:
        if result is None:
            self._lacking.append((row, column))
        elif self.is_scripted and result in ("0", "0.0"):
            self._zeros.append((row, column))
        else:
            self._calculated.add(column)

    def mark_uncalculated(self, marker: str) -> None:
        zeros = (cell for cell in self._zeros if cell[1] not in self._calculated)
        for row, column in chain(self._lacking, zeros):
            self.put(row, column, marker)


def _scan(path: str, sheet: str) -> _Untold:
    if is_zipfile(path):
        with ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return _scan_xlsx(archive, sheet)
            if "content.xml" in archive.namelist():
                return _scan_ods(path).get(sheet, _Untold())
    return _Untold()


def _scan_xlsx(archive: ZipFile, sheet: str) -> _Untold:
    """Scripts ask whoever opens the file to calculate it all."""
    found = _Untold(bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))))
    for attributes, formula, result, plain in _matches(archive, sheet):
        if not (place := re.search(rb'\br="([A-Z]+)([0-9]+)"', attributes)):
            continue
        row, column, value = int(place[2]) - 1, _column(place[1]), (result or plain).decode()
        if b't="e"' in attributes or not formula:
            found.put(row, column, value)
        else:
            found.formula(row, column, value if value or b't="str"' in attributes else None)
    return found


def _matches(archive: ZipFile, sheet: str) -> Iterator[tuple[bytes, bytes, bytes, bytes]]:
    def entries(name: str) -> list[dict[str, str]]:
        nodes = ElementTree.fromstring(archive.read(name)).iter()
        return [{key.rpartition("}")[2]: value for key, value in n.items()} for n in nodes]

    id = next(e["id"] for e in entries("xl/workbook.xml") if "id" in e and e.get("name") == sheet)
    part = next(e["Target"] for e in entries("xl/_rels/workbook.xml.rels") if e.get("Id") == id)
    with archive.open(part[1:] if part.startswith("/") else f"xl/{part}") as xml:
        rest = b""
        while chunk := xml.read(1 << 22):
            rows, _, rest = (rest + chunk).rpartition(b"row>")
            if any(sign in rows for sign in _SIGNS) or re.search(rb"v>-?[0-9]{16}", rows):
                yield from _ODD_CELL.findall(rows)


def _column(letters: bytes) -> int:
    return sum(26**at * (letter - 64) for at, letter in enumerate(reversed(letters))) - 1


@cache
def _scan_ods(path: str) -> dict[str | None, _Untold]:
    """All sheets, as they share one XML file. Of a cell that repeats, the first is enough."""
    sheets: dict[str | None, _Untold] = {}
    with ZipFile(path) as archive:
        if not re.search(rb'formula=|rows-spanned="(?!1")', archive.read("content.xml")):
            return sheets
        meta = archive.read("meta.xml") if "meta.xml" in archive.namelist() else b""
        is_scripted = not _CALCULATING_GENERATOR.search(meta)
        for event, node in ElementTree.iterparse(archive.open("content.xml"), ("start", "end")):
            if (event, node.tag) == ("start", f"{_TABLE}table"):
                found, row = sheets.setdefault(node.get(f"{_TABLE}name"), _Untold(is_scripted)), 0
            elif (event, node.tag) == ("end", f"{_TABLE}table-row"):
                _scan_ods_row(node, row, found)
                row += _count(node, "rows-repeated")
                node.clear()
    return sheets


def _scan_ods_row(node: ElementTree.Element, row: int, found: _Untold) -> None:
    column = 0
    for cell in node:
        types = [value for key, value in cell.items() if key.endswith("}value-type")]
        if "error" in types:
            found.put(row, column, "".join(cell.itertext()))
        elif cell.get(f"{_TABLE}formula"):
            found.formula(row, column, cell.get(_VALUE, "") if types or len(cell) else None)
        if (height := _count(cell, "rows-spanned")) > 1:
            found.merged.append(((row, column), (row + height - 1, column)))
        column += _count(cell, "columns-repeated")


def _count(node: ElementTree.Element, what: str) -> int:
    return int(node.get(f"{_TABLE}number-{what}", 1))


def _rows(sheet: Any, odd: Cells, merged: Ranges) -> Iterator[list[object]]:
    """From A1 on. A merged value holds for each row that has anything else in it."""
    (_, left), (bottom, right) = sheet.start, sheet.end
    below = sorted(row for row in odd if row > bottom)
    width = 1 + max(right, *(max(row) for row in odd.values()), 0)
    # A few formulas alone under the table are its totals.
    more = below[-1] - bottom if len(below) > _FOOTER_ROWS else 0
    if odd and (bottom + more) * width > _MOST_CELLS:
        raise ValueError("Cell limit exceeded")
    starts: dict[int, list[tuple[int, int]]] = {}
    for (first, column), (last, _) in merged:
        starts.setdefault(first, []).extend([(column, last)] * (last > first and column < width))
    held: dict[int, tuple[int, object]] = {}
    for at, stored in enumerate(chain(sheet.iter_rows(), repeat(list[object](), more))):
        row = [""] * left + stored + [""] * (width - left - len(stored))
        for column, value in odd.get(at, {}).items():
            row[column] = value
        if held and row.count("") < width:
            held = {column: merge for column, merge in held.items() if merge[0] >= at}
            for column, (_, value) in held.items():
                row[column] = value
        held |= {column: (last, row[column]) for column, last in starts.get(at, ())}
        yield row


def _texts(column: Sequence[Any], decimal: str) -> list[str]:
    """With a fourth decimal, 1.234 cannot pass for a thousand and more. One a column will do."""
    if set(map(type, column)) == {float}:
        joined = ("\t".join(map(repr, column)) + "\t").replace(".0\t", "\t")
        joined = re.sub(r"\.[0-9]{3}(?=\t)", r"\g<0>0", joined, count=1)
        return joined.replace(".", decimal).split("\t")[:-1]
    return [_text(value, decimal) for value in column]


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return (text + "0" * (text[-4:-3] == "." and "e" not in text)).replace(".", decimal)
    if type(value) is datetime.date:
        value = datetime.datetime.combine(value, datetime.time())
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _write(path: str, wanted: str | None, decimal: str, uncalculated: str, memory: int) -> None:
    """Each sheet's name and whether it is hidden, as JSON, and then any rows, each after a tab."""
    with suppress(ValueError, OSError):
        limit = psutil.Process().memory_info().vms + memory
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    with open(path, "rb") as file:  # noqa: PTH123
        book, out = CalamineWorkbook.from_filelike(file), sys.stdout.buffer
    for facts in (one for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet):
        name, is_hidden = facts.name, facts.visible != SheetVisibleEnum.Visible
        out.write(json.dumps([name, is_hidden]).encode() + b"\n")
        if is_hidden if wanted is None else name.strip().casefold() != wanted:
            continue
        with ThreadPoolExecutor() as pool:
            scan = pool.submit(_scan, path, name)
            sheet, untold = book.get_sheet_by_name(name), scan.result()
        untold.mark_uncalculated(uncalculated)
        merged = sheet.merged_cell_ranges or untold.merged
        rows = _rows(sheet, untold.cells, merged) if sheet.start else iter(())
        while batch := list(islice(rows, _BATCH_CELLS // (sheet.width + 1) + 1)):
            columns = (_texts(column, decimal) for column in zip(*batch, strict=True))
            lines = map("\t".join, zip(*columns, strict=True))
            out.write(("\t" + "\n\t".join(lines) + "\n").encode(errors="replace"))


if __name__ == "__main__":
    _write(*json.loads(sys.argv[1]))
