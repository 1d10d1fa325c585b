"""From rows of text to a table: the title, the header, and the samples below them.

The header is the first row that contains the target. Without one, it is the first row below any
title, if it has words above numbers. Below the header, every row is a sample or stops the run.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, islice
from typing import Any

import numpy as np
import pyarrow.compute as pc

from bgc_async.data.assembly import assemble
from bgc_async.data.delimited import OPENING, Delimited, Row, filled, usual_width
from bgc_async.data.reader import Doubt, Place, Reader
from bgc_async.data.spelling import is_number, is_word, quoted, some
from bgc_async.data.table import Table
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import counted


def from_text(text: Delimited, reader: Reader) -> Table:
    origin, dropped = text.origin, reader.dropped_rows()
    rows = (row for row in text.rows() if not any(row[0] in span for span in dropped))
    opening = list(islice(filled(rows), OPENING))
    if not opening:
        raise InputError(f"{origin} is empty. Give a table with one row per sample.")
    width = usual_width([cells for _, cells in opening])
    top, is_named = _start(opening, width, origin, reader)
    line, names, header = opening[top][0], None, None
    if top:
        title = quoted(" ".join(opening[0][1]).strip())
        reader.notes.append(f"{origin}: skipped {counted(top, 'line')} at the top, from {title}.")
    if is_named:
        if len(names := _names(opening, top, width)) != width:
            raise _ragged(reader.place(origin, line), names, width)
        written = next(cells for at, cells in text.rows() if at == line)
        header = written if any(map(is_word, names)) and not reader.options.keep_rows else None
    else:
        told = f"line {line} is taken as data, so the columns are named 1 to {width}"
        is_foreign = reader.expected and not any(map(reader.expected.is_value, opening[top][1]))
        kind = Doubt if is_foreign else str
        reader.notes.append(kind(f"{origin}: {told}. Pass --header if it holds names."))
    lines, cells = _samples(text, line + is_named if top or is_named else 0, header, width, reader)
    columns = [pc.list_element(cells, k) for k in range(width)]
    return assemble(names, columns, origin, reader.places(origin, lines), reader, text.separator)


def _start(opening: list[Row], width: int, origin: str, reader: Reader) -> tuple[int, bool]:
    """The position of the table's first row, and whether that is a header."""
    rows, header = [cells for _, cells in opening], reader.options.header
    used = max(sum(map(bool, row)) for row in rows if len(row) == width)
    full = [k for k, row in enumerate(rows) if 2 * sum(map(bool, row)) > used] or [0]
    for k in full if header is not False else ():
        if reader.has_wanted(_uncommented(rows[k], width)) and len(rows[k]) >= width - 1:
            return k, True
    top = next((k for k in full if len(_uncommented(rows[k], width)) == width), 0)
    body = [row for row in rows[top + 1 :] if len(row) == width]
    if header is None:
        header = _is_header(_uncommented(rows[top], width), body, reader)
    if header is None:
        raise InputError(
            f"{origin}, line {opening[top][0]}: {some(rows[top], 5)} could be names or data. "
            "Pass --header or --no-header."
        )
    if header:
        is_groups = len(set(rows[top])) < width > 1 and len(body) > 1
        below = is_groups and all(map(is_word, body[0])) and any(map(is_number, body[1]))
        return top + below, True
    above = rows[top - 1] if top - 1 in full and rows[top - 1][0][:1] != "#" else []
    if len(above) > 1 and not any(map(is_number, above)) and reader.options.header is None:
        return top - 1, True  # It has the wrong number of names, as in a file from R.
    # With no header, a title must differ clearly from a sample with missing values.
    while top and not _is_title(rows[top - 1], rows[top]):
        top -= 1
    return top, False


def _is_title(row: list[str], below: list[str]) -> bool:
    if len(row) != len(below):
        return row[0][:1] == "#" or sum(map(is_number, row)) < 2
    return is_word(row[0]) and not any(row[1:]) and is_number(below[0])


def _uncommented(row: list[str], width: int) -> list[str]:
    """NumPy writes `# ` before the names."""
    is_apart = row[0] == "#" and len(row) > width
    return row[1:] if is_apart else [row[0].removeprefix("# "), *row[1:]]


def _is_header(first: list[str], body: list[list[str]], reader: Reader) -> bool | None:
    """Whether the first row differs in kind from the rows below it. None if that is unclear."""
    numbers = [cell for cell in first if is_number(cell)]
    if expected := reader.expected:
        if any(map(expected.is_label, first)):
            return False
        if not expected.names:
            is_foreign = sum(map(is_word, first)) >= min(expected.widths)
            return is_foreign and expected.has_numbers and not any(map(expected.is_value, first))
    if not body:
        return not numbers
    words = figures = repeated = strangers = 0
    for cell, *below in zip(first, *(row for row in body if row != first), strict=False):
        counts = Counter(value for value in below if value and value not in reader.missing)
        if cell in reader.missing:
            continue
        if sum(map(is_number, counts)) > sum(map(is_word, counts)):
            words, figures = words + is_word(cell), figures + is_number(cell)
        elif cell in counts:
            repeated += 1
        elif cell and len(below) >= 20 and min(counts.values(), default=0) > 2:
            strangers += 1
    is_counting = len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))
    if words > figures or (is_counting and not repeated):  # pandas names its columns 0, 1, 2 ...
        return True
    if not words and (figures or repeated) and not strangers:
        return False
    return True if not figures and (not repeated or strangers > 2 * repeated) else None


def _names(opening: list[Row], top: int, width: int) -> list[str]:
    """A name that occurs twice is joined to its group, in the row above."""
    names = _uncommented(opening[top][1], width)
    below = [cells for _, cells in opening[top + 1 :] if len(cells) == width]
    if len(names) == width - 1 and not any(row[-1] for row in below):
        return [*names, ""]
    if len(names) == width - 1 and len({row[0] for row in below}) == len(below):
        return ["", *names]  # R gives its row names no heading.
    if top and len(names) == len(above := opening[top - 1][1]):
        groups: Iterator[str] = accumulate(above, lambda left, own: own or left)
        counts = Counter(names)
        pairs = zip(groups, names, strict=True)
        return [f"{group} {name}" if name and counts[name] > 1 else name for group, name in pairs]
    return names if any(names[width:]) else names[:width]


def _samples(
    text: Delimited, first: int, header: list[str] | None, width: int, reader: Reader
) -> tuple[Array, Any]:
    """From the line `first` on. Any other row stops the run, unless it is empty or a comment."""
    (lines, cells), origin = text.cells(), text.origin
    is_used = (lines >= first) & reader.keeps(lines)
    counts = np.asarray(pc.list_value_length(cells))
    is_empty = np.asarray(pc.equal(pc.utf8_trim_whitespace(pc.binary_join(cells, "")), ""))
    is_sample, is_odd = is_used & ~is_empty, counts != width
    if header:
        is_odd |= np.asarray(pc.equal(pc.list_element(cells, 0), header[0]))
    is_odd, comments = is_odd & is_sample, 0
    for at, one in zip(np.flatnonzero(is_odd), cells.filter(is_odd), strict=True):
        row, place = one.as_py(), reader.place(origin, lines[at])
        if len(row) != width and row[0].startswith("#"):
            is_sample[at], comments = False, comments + 1
        elif len(row) < width or "".join(row[width:]).strip():
            raise _ragged(place, row, width)
        elif row[:width] == header:
            raise InputError(
                f"{place} repeats the header. Leave it out with --drop-rows "
                f"{place.handle}, or pass --keep-rows if it is a sample."
            )
    # Each row keeps its place among the predictions. Only padding at the end goes.
    is_inside = is_used & np.maximum.accumulate(is_sample[::-1])[::-1]
    is_kept = is_inside & is_empty & (counts == width)
    if reader.expected and is_kept.any():
        reader.notes.append(Doubt(f"{origin} has rows of empty cells, which keep their place."))
        is_sample |= is_kept
    if comments:
        reader.notes.append(f"{origin}: skipped {counted(comments, 'comment')} with # in front.")
    return lines[is_sample], cells.filter(is_sample)


def _ragged(place: Place, cells: list[str], width: int) -> InputError:
    is_escaped = any("\\" in cell for cell in cells) and any('"' in cell for cell in cells)
    quotes = 'write \\" as ""' if is_escaped else "put quotes around a cell with a separator in it"
    return InputError(
        f"{place}: {counted(len(cells), 'cell')} ({some(cells, 3)}) where other rows have {width}. "
        f"Complete the line, {quotes}, or leave it out with --drop-rows {place.handle}."
    )
