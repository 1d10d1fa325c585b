"""Excel's .xlsx. A sheet becomes text with a line for each row, which is then read as any other."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import openpyxl

from bgc_async.data.delimited import read_delimited
from bgc_async.data.files import TEXT_GROWTH, require_memory
from bgc_async.data.reader import Doubt, Reader
from bgc_async.data.spelling import quoted, some, tidy
from bgc_async.data.table import Table
from bgc_async.errors import InputError
from bgc_async.text import describe

_XML_GROWTH = 2


def read_workbook(path: Path, unzipped: int, origin: str, reader: Reader) -> Table:
    require_memory(_XML_GROWTH * unzipped, origin)
    try:
        with (
            path.open("rb") as file,
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
        ):
            text = _text(_sheet(book, origin, reader), origin, reader.options.decimal or ".")
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged file leads to.
        raise InputError(
            f"{origin} is a damaged workbook ({describe(error)}). Save it again, or as CSV."
        ) from None
    options = replace(reader.options, separator="\t")
    return read_delimited(text, origin, replace(reader, options=options))


def _rows(sheet: Any) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # Some writers state too small a range.
    yield from sheet.iter_rows(values_only=True)


def _sheet(book: Any, origin: str, reader: Reader) -> Any:
    visible = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
    filled = [s for s in visible if any(cell is not None for row in _rows(s) for cell in row)]
    if not filled:
        raise InputError(f"{origin} has no sheet with data. Give a table with one row a sample.")
    # A cover sheet has one column.
    tables = (s for s in filled if any(len(row) - row.count(None) > 1 for row in _rows(s)))
    chosen = next(tables, filled[0])
    if others := [sheet.title for sheet in filled if sheet is not chosen]:
        text = f"{origin}: read the sheet {quoted(chosen.title)}, and not {some(others)}."
        reader.notes.append(Doubt(f"{text} For another, save it alone."))
    return chosen


def _text(sheet: Any, origin: str, decimal: str) -> bytes:
    lines = [
        "\t".join([_cell(value, decimal) for value in row]).rstrip("\t").encode()
        for row in _rows(sheet)
    ]
    tabs = max(line.count(b"\t") for line in lines)
    require_memory(TEXT_GROWTH * tabs * len(lines), origin)
    for row, line in enumerate(lines):
        lines[row] += b"\t" * (tabs - line.count(b"\t"))
    return b"\n".join(lines)


def _cell(value: object, decimal: str) -> str:
    if isinstance(value, float):
        # With a fourth decimal, 1.234 cannot pass for a thousand and more.
        text = repr(value)
        return (text + "0" * (text[-4:-3] == "." and "e" not in text)).replace(".", decimal)
    text = "" if value is None else tidy(str(value))
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
