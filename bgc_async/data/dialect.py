"""How delimited text is cut into rows and cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from bgc_async.data.spelling import counted, is_number, quoted, some
from bgc_async.errors import InputError

_SAMPLE = 100
_SEPARATORS = "\t;|,"
"""In order of preference: commas may be decimal marks, and the others cannot."""


@dataclass(frozen=True)
class Record:
    line: int
    offset: int
    cells: list[str]

    @property
    def used(self) -> int:
        """The number of cells up to the last that is not empty."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1]), 0)


@dataclass(frozen=True)
class Dialect:
    text: bytes
    origin: str
    separator: str

    @classmethod
    def sniff(cls, text: bytes, origin: str) -> "Dialect":
        if declared := re.match(rb'(?i)"?sep=([ -~\t])"?[,;\t]*(?=\n)', text):
            dialect = cls(text[declared.end() :], origin, declared[1].decode())
        else:
            dialect = max((cls(text, origin, mark) for mark in _SEPARATORS), key=cls._evenness)
        if not dialect._evenness():
            spaced = cls(re.sub(rb"(?m)^ +| +$", b"", text), origin, " ")
            if spaced._evenness() and any(map(is_number, spaced.sample()[-1].cells)):
                return cls(re.sub(rb" +", b" ", spaced.text), origin, " ")
        if b' "' in text:  # Arrow sees a quote only at the very start of a cell.
            mark = re.escape(dialect.separator.encode())
            opening = rb'(?m)(^|%b) *("[^"]*(?:""[^"]*)*") *' % mark
            return cls(re.sub(opening, rb"\1\2", dialect.text), origin, dialect.separator)
        return dialect

    def records(self, strict: bool = False) -> Iterator[Record]:
        """The rows that are not empty, with their cells trimmed."""
        stream = io.BytesIO(self.text)
        lines = map(bytes.decode, stream)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict)
        line, offset = 1, 0
        try:
            for row in reader:
                if any(cells := [cell.strip() for cell in row]):
                    yield Record(line, offset, cells)
                line, offset = reader.line_num + 1, stream.tell()
        except csv.Error:
            raise InputError(
                f"{self.origin}, line {line}: a quotation mark is not closed, or a cell is longer "
                f"than {csv.field_size_limit():,} characters. Close or remove the mark."
            ) from None

    def sample(self) -> list[Record]:
        return list(islice(self.records(), _SAMPLE))

    def _evenness(self) -> float:
        """The share of rows with the usual number of cells, or 0 if that is one."""
        sample: list[Record] = []
        with suppress(InputError):  # The rows above an open quote still show the separator.
            sample.extend(islice(self.records(), _SAMPLE))
        width = usual_width(sample)
        return sum(len(row.cells) == width for row in sample) / len(sample) if width > 1 else 0

    def ragged(self, record: Record, width: int) -> InputError:
        return InputError(
            f"{self.origin}, line {record.line}: {counted(len(record.cells), 'cell')} "
            f"({some(record.cells, 3)}) where other rows have {width}. Complete or remove the "
            f"line, and put quotes around any cell that contains {quoted(self.separator)}."
        )


def usual_width(sample: list[Record]) -> int:
    """Later rows win a tie, as titles come first."""
    widths = Counter(len(row.cells) for row in reversed(sample))
    return widths.most_common(1)[0][0] if widths else 0
