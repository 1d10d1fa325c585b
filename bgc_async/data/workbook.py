"""Workbooks: .xlsx, .xlsb, .xls and .ods. A sheet becomes text, which is then read as any other."""

import json
import re
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bgc_async.data import files
from bgc_async.data.delimited import read_delimited
from bgc_async.data.reader import Doubt, Reader
from bgc_async.data.spelling import RECALCULATE, UNCALCULATED, quoted, some
from bgc_async.data.table import Table
from bgc_async.errors import InputError
from bgc_async.text import printable, suggest

from ..host.memory import available_memory

_EMPTY_XLS_FORMULA = re.compile(rb"\x06\0.{8}\x03\0{5}\xff\xff", re.DOTALL)
"""A FORMULA record with the result "". Scripts store that too, for what they cannot calculate."""


def read_workbook(path: Path, origin: str, reader: Reader, is_xls: bool) -> Table:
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
    if not (filled := {name: text for name, text in sheets.items() if text.strip()}):
        raise InputError(f"{origin} has no sheet with data. Give a table with one row a sample.")
    if is_xls and _EMPTY_XLS_FORMULA.search(path.read_bytes()):
        text = f"{origin} has formulas without a value, as scripts save them, and they are gaps."
        reader.notes.append(Doubt(f"{text} {RECALCULATE}"))
    reader = replace(reader, options=replace(reader.options, separator="\t"))
    if len(filled) > 1:
        name = _choose(filled, origin, reader)
        return read_delimited(filled[name], f"{origin}, sheet {quoted(name)}", reader)
    return read_delimited(next(iter(filled.values())), origin, reader)


def _sheets(
    path: Path, origin: str, wanted: str | None, reader: Reader
) -> tuple[dict[str, bytes], list[str]]:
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
    parts = (part.partition(b"\n") for part in re.split(rb"\n(?!\t)", done.stdout) if part)
    found = [(json.loads(head), rows[1:].replace(b"\n\t", b"\n")) for head, _, rows in parts]
    return {name: text for (name, _), text in found}, [name for (name, hid), _ in found if hid]


def _choose(sheets: dict[str, bytes], origin: str, reader: Reader) -> str:
    """The first that has the columns that were named. A cover sheet has only one column."""
    tables = [name for name, text in sheets.items() if re.search(rb"[^\t\n]\t+[^\t\n]", text)]
    fitting = []
    for name in tables if reader.wanted else ():
        head = b"\n".join(sheets[name].split(b"\n", 1000)[:1000])
        with suppress(InputError):
            read_delimited(head, origin, replace(reader, notes=[])).find_each(reader.wanted, "")
            fitting.append(name)
    chosen = next(iter(fitting or tables or sheets))
    others = [name for name in sheets if name != chosen]
    if len(fitting) == 1:
        text = f"read the sheet {quoted(chosen)}, the only one that has {some(reader.wanted, 3)}."
        reader.notes.append(f"{origin}: {text}")
    else:
        text = (
            f"read the sheet {quoted(chosen)}, and not {some(others)}. For another, pass --sheet."
        )
        reader.notes.append(Doubt(f"{origin}: {text}"))
        if reader.wanted and not fitting and not reader.expected:
            raise InputError(
                f"none of the sheets {some(list(sheets))} of {origin} is a table with "
                f"{some(reader.wanted)}. Check --target, or name the sheet with --sheet."
            )
    return chosen
