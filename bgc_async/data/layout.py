"""Where a table starts in delimited text: any title, and whether it has a header.

A header has words above numbers, or is pandas' 0, 1, 2. Other numbers are data, and a mixed line
needs `--header` or `--no-header`.
"""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from bgc_async.data.dialect import Dialect, Record, usual_width
from bgc_async.data.reader import Doubt, Expected, Reader
from bgc_async.data.spelling import STARTS_AS_NUMBER, is_number, is_word, name_key, quoted, some
from bgc_async.errors import InputError
from bgc_async.text import counted, listed

_MOST_HEADINGS = 8


@dataclass(frozen=True)
class TableStart:
    header: list[str] | None
    width: int
    offset: int
    """Where the rows start, empty ones included."""


def find_start(dialect: Dialect, reader: Reader) -> TableStart:
    sample, header, notes = dialect.opening(), reader.options.header, reader.notes
    if not sample:
        raise InputError(f"{dialect.origin} is empty. Give a table with one row a sample.")
    width = usual_width(sample)
    filled = max(row.used for row in sample if len(row.cells) == width)
    top = next(k for k, row in enumerate(sample) if not _is_title(row, width, filled))
    if header is not False and (found := _several_headings(sample, top, width, reader)):
        names, chosen, end = found
        skipped = [str(row.line) for row in sample[: end + 1] if row is not chosen]
        # A row that is skipped wrongly would shift every prediction after it.
        note = (Doubt if reader.expected else str)(
            f"{dialect.origin}: line {chosen.line} is taken as the names. Skipped as titles, "
            f"groups or units: line {listed(skipped)}."
        )
        notes.append(note)
        return TableStart(names, width, sample[end].end)
    titles, first, body = sample[:top], sample[top], sample[top + 1 :]
    if len(first.cells) != width and first.used != width:
        raise dialect.ragged(first, width)
    names, heading = first.cells[:width], first
    guess = _is_header(first, body, reader.missing)
    if reader.expected and header is None:
        guess = _as_trained(first, guess, reader.expected, dialect.origin, notes)
    if header is False or guess is False:
        above = titles[-1] if titles and header is not False else None
        if above and above.used == width - 1 > 1 and not above.cells[0].startswith("#"):
            # A header one short: the rows end with a separator, or start with R's row names.
            rows, cells = [first, *body], above.cells[: width - 1]
            if filled == width and len({row.cells[0] for row in rows}) < len(rows):
                raise dialect.ragged(above, width)
            names = [*cells, ""] if filled < width else ["", *cells]
            titles, heading, body, header = titles[:-1], above, rows, True
        elif above and above.used > max(width / 2, 1) and not above.cells[0].startswith("#"):
            raise dialect.ragged(above, width)
    if header is None and (header := guess) is None:
        raise InputError(
            f"{dialect.origin}, line {first.line}: {some(first.cells, 5)} could be names or data. "
            "Pass --header or --no-header."
        )
    if reader.expected and not header:
        # A row with many gaps looks like a title.
        while titles and len((last := titles[-1]).cells) == width:
            if reader.expected.starts_with_number and is_word(last.cells[0]):
                break
            first = titles.pop()
    if titles:
        notes.append(
            f"{dialect.origin}: skipped {counted(len(titles), 'line')} above the table, "
            f"from {quoted(' '.join(titles[0].cells).strip())}."
        )
    if not header:
        notes.append(
            f"{dialect.origin}: line {first.line} is taken as data, so the columns are named "
            f"1 to {width}. Pass --header if it holds names."
        )
        return TableStart(None, width, first.offset if titles else 0)
    if not body:
        raise InputError(f"{dialect.origin} has a header and no data. Add rows below it.")
    if sum(map(is_number, names)) > min(width / 2, 2):
        notes.append(f"{dialect.origin}: line {first.line} is taken as names. Else --no-header.")
    return TableStart([names[0].removeprefix("# "), *names[1:]], width, heading.end)


def _several_headings(
    sample: list[Record], top: int, width: int, reader: Reader
) -> tuple[list[str], Record, int] | None:
    """If words stand over columns of numbers below the `top` row too, with no data between.

    Returns the names, the row that they are from, and the position of the last such row.
    """
    headings, last = [], None
    for at, row in enumerate(sample[top : top + _MOST_HEADINGS], top):
        body = [one for one in sample[at + 1 :] if len(one.cells) == width]
        contrast = _contrast(row, body, reader.missing)
        is_sparse = 2 * sum(map(bool, row.cells)) <= width
        if 2 * contrast.figures > contrast.numeric and not is_sparse:
            break
        if len(row.cells) == width and not contrast.figures:
            headings.append(row)
            amounts = sum(bool(re.match(STARTS_AS_NUMBER, cell)) for cell in row.cells)
            last = at if contrast.words > 2 * amounts and not contrast.repeated else last
    if last is None or last == top:
        return None
    headings = [row for row in headings if row.line <= sample[last].line]
    # A name that is merged down over several rows is in the first of them alone.
    names = [headings[0].cells]
    for row in headings[1:]:
        names.append([own or above for own, above in zip(row.cells, names[-1], strict=True)])
    best = max(range(len(names)), key=lambda k: (reader.has_wanted(names[k]), len({"", *names[k]})))
    return names[best], headings[best], last


def _is_title(row: Record, width: int, filled: int) -> bool:
    if is_number(row.cells[0]) or sum(map(is_number, row.cells)) > 1:
        return False
    return row.used <= filled / 2 or width not in (len(row.cells), row.used)


def _as_trained(
    first: Record, guess: bool | None, expected: Expected, origin: str, notes: list[str]
) -> bool | None:
    """Whether the row is a header, given the names and the values that training had."""
    if expected.are_names(first.cells):
        return True
    if any(map(expected.is_label, first.cells)):
        return False
    if expected.names:
        return guess
    is_foreign = sum(map(is_word, first.cells)) >= min(expected.widths)
    if (
        guess
        and is_foreign
        and expected.has_numbers
        and not any(map(expected.is_value, first.cells))
    ):
        return True
    if guess and len(set(map(is_number, first.cells))) == 1:
        text = f"{origin}, line {first.line}: {some(first.cells, 3)} is taken as data"
        notes.append(Doubt(f"{text}, as training had no header. If it is one, pass --header."))
    return False


class _Contrast(NamedTuple):
    """How many of a row's cells stand in each way to the column below them."""

    numeric: int
    words: int
    figures: int
    """Both over numbers."""
    repeated: int
    strangers: int
    """Both over text, which has them too or has only other categories."""


def _contrast(first: Record, body: list[Record], gaps: Collection[str]) -> _Contrast:
    numeric = words = figures = repeated = strangers = 0
    for cell, *below in zip(first.cells, *(row.cells for row in body), strict=False):
        if cell in gaps:
            continue
        counts = Counter(value for value in below if value and value not in gaps)
        if sum(map(is_number, counts)) > sum(map(is_word, counts)):
            numeric, words, figures = numeric + 1, words + is_word(cell), figures + is_number(cell)
        elif cell in counts:
            repeated += 1
        elif cell and len(below) >= 20 and min(counts.values(), default=0) > 2:
            strangers += 1
    return _Contrast(numeric, words, figures, repeated, strangers)


def _is_header(first: Record, body: list[Record], gaps: Collection[str]) -> bool | None:
    """Whether the first row differs in kind from the rows below it. None if that is unclear."""
    numbers = [cell for cell in first.cells if is_number(cell)]
    if not body:
        return not numbers
    _, words, figures, repeated, strangers = _contrast(first, body, gaps)
    counting = len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))
    if words > figures or (counting and not repeated):  # pandas names its columns 0, 1, 2 ...
        return True
    if not words and (figures or repeated) and not strangers:
        return False
    distinct = len(set(map(name_key, first.cells))) == len(first.cells)
    if not figures and distinct and (not repeated or strangers > 2 * repeated):
        return True
    return None
