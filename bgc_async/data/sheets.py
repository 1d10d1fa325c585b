"""A workbook's sheets as CSV. This file runs as a program of its own.

calamine allocates a sheet's whole rectangle, and ends its process if that does not fit. It does not
tell which cells are formulas, so each format has a short scan for them here.
"""

import csv
import datetime
import io
import json
import re
import resource
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile, is_zipfile

import psutil
from python_calamine import CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum

_XLSX_CELL = re.compile(
    rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)([0-9]+)"([^>]*+)(?<!/)>\s*+'
    rb"(?:(<(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>))|<(?:\w+:)?v>(-?[0-9]{16,})<)"
    rb"(?:\s*+<(?:\w+:)?v>([^<]*))?"
)
"""A formula and its result, or a whole number that a float cannot hold."""
_XLS_FORMULA = re.compile(rb"\x06\0..(..)(.)\0..\x03\0{5}\xff\xff", re.DOTALL)
"""A formula with the result "", which is what scripts store."""
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_MOST_CELLS = 10**8


@dataclass
class _Scan:
    """What calamine does not tell of a sheet. Cells are pairs of a row and a column, from 0."""

    is_scripted: bool | None = None
    """Whether it was saved by a library, which cannot calculate. None if that is unknown."""
    formulas: dict[tuple[int, int], bool] = field(default_factory=dict)
    """Whether each has a stored result."""
    texts: dict[tuple[int, int], str] = field(default_factory=dict)
    merged: list[tuple[tuple[int, int], tuple[int, int]]] | None = None
    """The first and the last cell of each merge, for .ods alone."""


def _scan(path: str, sheet: str) -> _Scan:
    if not is_zipfile(path):
        found = _XLS_FORMULA.findall(Path(path).read_bytes())
        return _Scan(formulas={(int.from_bytes(row, "little"), ord(c)): False for row, c in found})
    with ZipFile(path) as archive:
        if "content.xml" in (names := archive.namelist()):
            return _scan_ods(archive, sheet)
        return (_scan_xlsx if "xl/workbook.xml" in names else _scan_xlsb)(archive, sheet)


def _entries(xml: bytes) -> list[dict[str, str]]:
    nodes = ElementTree.fromstring(xml).iter()
    return [{key.rpartition("}")[2]: value for key, value in node.items()} for node in nodes]


def _part(archive: ZipFile, kind: str, key: str) -> bytes:
    links = _entries(archive.read(f"xl/_rels/workbook.{kind}.rels"))
    part = next(link["Target"] for link in links if link.get("Id") == key)
    return archive.read(part[1:] if part.startswith("/") else f"xl/{part}")


def _scan_xlsx(archive: ZipFile, sheet: str) -> _Scan:
    book = archive.read("xl/workbook.xml")
    scan = _Scan(bool(re.search(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"', book)))
    key = next(one["id"] for one in _entries(book) if "id" in one and one.get("name") == sheet)
    xml = _part(archive, "xml", key)
    matches = _XLSX_CELL.findall(xml) if re.search(rb"[<:]f[ >/]|v>-?[0-9]{16}", xml) else ()
    for letters, row, attributes, formula, digits, result in matches:
        column = sum(26**at * (letter - 64) for at, letter in enumerate(reversed(letters))) - 1
        if formula:
            scan.formulas[int(row) - 1, column] = bool(result) or b't="str"' in attributes
        else:
            scan.texts[int(row) - 1, column] = digits.decode()
    return scan


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Of an .xlsb part. A record's type and size are written with seven bits per byte."""
    head, at = re.compile(rb"([\x80-\xff]?.)([\x80-\xff]{0,3}.)", re.DOTALL), 0
    while match := head.match(data, at):
        kind, size = (sum((b & 127) << 7 * k for k, b in enumerate(one)) for one in match.groups())
        at = match.end() + size
        yield kind, data[match.end() : at]


def _scan_xlsb(archive: ZipFile, sheet: str) -> _Scan:
    """Record 156 names a sheet, 0 starts a row, 8 is a formula of text and 9 one of a number."""
    sheets = (body[12:] for kind, body in _records(archive.read("xl/workbook.bin")) if kind == 156)
    name = len(wide := sheet.encode("utf-16-le")) // 2
    ending = name.to_bytes(4, "little") + wide
    key = next(one.removesuffix(ending) for one in sheets if one.endswith(ending))
    scan, row = _Scan(), 0
    for kind, body in _records(_part(archive, "bin", key.decode("utf-16-le"))):
        if kind == 0:
            row = int.from_bytes(body[:4], "little")
        elif kind in (8, 9):
            scan.formulas[row, int.from_bytes(body[:4], "little")] = True
    return scan


def _scan_ods(archive: ZipFile, sheet: str) -> _Scan:
    meta = archive.read("meta.xml") if "meta.xml" in archive.namelist() else b""
    scan = _Scan(not re.search(rb"(?i)generator>[\w. ]*(office|gnumeric|calligra)", meta))
    name, row, scan.merged = None, 0, []
    for event, node in ElementTree.iterparse(archive.open("content.xml"), ("start", "end")):
        if (event, node.tag) == ("start", f"{_TABLE}table"):
            name, row = node.get(f"{_TABLE}name"), 0
        elif (event, node.tag) == ("end", f"{_TABLE}table-row"):
            column = 0
            for cell in node if name == sheet else ():
                types = [value for key, value in cell.items() if key.endswith("}value-type")]
                if "error" in types:
                    scan.texts[row, column] = "".join(cell.itertext())
                elif cell.get(f"{_TABLE}formula"):
                    scan.formulas[row, column] = bool(types or len(cell))
                if (height := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                    scan.merged.append(((row, column), (row + height - 1, column)))
                column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            row += int(node.get(f"{_TABLE}number-rows-repeated", 1))
            node.clear()
    return scan


def _rows(sheet: Any, scan: _Scan, uncalculated: str) -> list[list[Any]]:
    """From A1 on. A value that is merged down holds for each row that has anything else in it."""
    corners = [sheet.end or (0, 0), *scan.formulas, *scan.texts]
    height, width = (1 + max(axis) for axis in zip(*corners, strict=True))
    if height * width > _MOST_CELLS:
        raise ValueError("Cell limit exceeded")
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    rows += [[] for _ in range(height - len(rows))]
    for cells in rows:
        cells += [""] * (width - len(cells))
    for (row, column), text in scan.texts.items():
        rows[row][column] = text
    for row, column in _doubtful(rows, scan):
        rows[row][column] = uncalculated + _text(rows[row][column], ".")
    for (first, column), (last, _) in (
        sheet.merged_cell_ranges if scan.merged is None else scan.merged
    ):
        for cells in rows[first + 1 : last + 1] if column < width else ():
            if cells.count("") < width:
                cells[column] = rows[first][column]
    return rows


def _doubtful(rows: list[list[Any]], scan: _Scan) -> Iterator[tuple[int, int]]:
    """A script stores no result for a formula, or stores 0. A few zeros among results are true."""
    columns = defaultdict(list)
    for (row, column), is_stored in scan.formulas.items():
        columns[column].append(row)
        if not is_stored and rows[row][column] == "":
            yield row, column
    for column, formulas in columns.items() if scan.is_scripted is not False else ():
        values = (rows[row][column] for row in formulas)
        marks = "".join("0" if v in (0, "", "0") and v is not False else "x" for v in values)
        if match := re.search("^0+$|000+" if scan.is_scripted else "^0+$", marks):
            yield from ((row, column) for row in formulas[match.start() : match.end()])


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        # With a fourth decimal, 1.234 cannot be taken for more than a thousand.
        text = repr(value).removesuffix(".0")
        return (text + "0" * (text[-4:-3] == "." and "e" not in text)).replace(".", decimal)
    if type(value) is datetime.date:
        value = datetime.datetime.combine(value, datetime.time())
    return value.value if isinstance(value, CellError) else " ".join(str(value).split())


def _write(path: str, wanted: str | None, decimal: str, marker: str, memory: int) -> None:
    """Each sheet's name and whether it is hidden, and the CSV of those that are wanted."""
    with suppress(ValueError, OSError):
        limit = psutil.Process().memory_info().vms + memory
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    with Path(path).open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    for facts in (one for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet):
        name, is_hidden, text = facts.name, facts.visible != SheetVisibleEnum.Visible, io.StringIO()
        if not is_hidden if wanted is None else name.strip().casefold() == wanted:
            scan = _scan(path, name)
            sheet = book.get_sheet_by_name(name, load_merged_cells=scan.merged is None)
            rows = ([_text(cell, decimal) for cell in row] for row in _rows(sheet, scan, marker))
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
        print(json.dumps([name, is_hidden, text.getvalue()]))


if __name__ == "__main__":
    _write(*json.loads(sys.argv[1]))
