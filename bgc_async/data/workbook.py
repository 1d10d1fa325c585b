"""Workbooks: .xlsx, .xlsb, .xls and .ods. A sheet becomes text, which is then read as any other."""

import json
import subprocess
import sys
from dataclasses import replace
from itertools import islice, takewhile
from pathlib import Path

from bgc_async.data import files
from bgc_async.data.delimited import OPENING, filled, split
from bgc_async.data.layout import from_text
from bgc_async.data.reader import Doubt, Reader
from bgc_async.data.spelling import UNCALCULATED, name_key, quoted, some
from bgc_async.data.table import Table
from bgc_async.errors import InputError
from bgc_async.text import printable, suggest

from ..host.memory import available_memory

PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
"""A ZIP archive with one of these is a workbook."""


def read_workbook(path: Path, origin: str, reader: Reader) -> Table:
    wanted = reader.options.sheet
    sheets, hidden = _sheets(path, origin, wanted, reader)
    if wanted is not None and not any(sheets.values()):
        if not reader.expected:
            raise InputError(
                f"{origin} has no sheet {quoted(wanted)} with data.{suggest(wanted, sheets)} Its "
                f"sheets are {some(list(sheets), 20)}. Give --sheet one of them."
            )
        # A test file need not name its sheets as the training file does.
        sheets, hidden = _sheets(path, origin, None, reader)
    if hidden and wanted is None:
        origin += f" (without the hidden {some(hidden, 3)}, which --sheet can name)"
    reader = replace(reader, options=replace(reader.options, separator="\t"))
    openings = {
        name: [cells for _, cells in islice(filled(split(text, origin, reader).rows()), OPENING)]
        for name, text in sheets.items()
    }
    if not (names := [name for name, rows in openings.items() if rows]):
        raise InputError(f"{origin} has no sheet with data. Give a table with one row per sample.")
    tables = [n for n in names if sum(sum(map(bool, row)) > 1 for row in openings[n]) > 1]
    fitting = [name for name in tables if _has_target(openings[name], reader)]
    chosen = (fitting or tables or names)[0]
    if others := [name for name in names if name != chosen]:
        told = (
            f"read the sheet {quoted(chosen)}, and not {some(others)}. For another, pass --sheet."
        )
        reader.notes.append((str if len(fitting) == 1 else Doubt)(f"{origin}: {told}"))
        origin += f", sheet {quoted(chosen)}"
    return from_text(split(sheets[chosen], origin, reader), reader)


def _sheets(
    path: Path, origin: str, wanted: str | None, reader: Reader
) -> tuple[dict[str, str], list[str]]:
    """The text of the wanted one or of all that are visible, and the names of the hidden ones."""
    key, memory = wanted and wanted.strip().casefold(), available_memory()
    facts = json.dumps([str(path), key, reader.options.decimal or ".", UNCALCULATED, memory])
    command = [sys.executable, "-P", str(Path(__file__).with_name("sheets.py")), facts]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode < 0 or b"MemoryError" in done.stderr:
        raise InputError(
            f"{origin} needs more than the {memory / 1e9:,.1f} GB of memory that is free. Clear "
            "any stray cells far from the table, or use a larger machine."
        )
    if b"Cell limit exceeded" in done.stderr:
        raise InputError(
            f"{origin} has a sheet that spans over 100 million cells. Clear any stray cells far "
            "from the table, or save it as CSV."
        )
    if done.returncode:
        cause = printable(done.stderr.decode(errors="replace").strip().rpartition("\n")[2], 150)
        raise InputError(
            f"{origin} is a damaged workbook, or is encrypted ({cause}). Save it again, or as CSV."
        )
    files.require_memory(files.TEXT_GROWTH * len(done.stdout), origin)
    found = list(map(json.loads, done.stdout.splitlines()))
    return {name: text for name, _, text in found}, [name for name, hidden, _ in found if hidden]


def _has_target(rows: list[list[str]], reader: Reader) -> bool:
    """Whether it is in a header, and not in a list that explains the columns."""
    if reader.expected and (names := set(reader.expected.names)):
        return any(names <= set(map(name_key, row)) for row in rows)
    table = [row for row in rows if 2 * sum(map(bool, row)) > len(row)]
    above = takewhile(lambda row: not reader.has_wanted(row), table)
    return len(list(above)) < min(len(table) - 1, 3)
