"""How delimited text is cut into rows and cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from bgc_async.data.spelling import is_number, quoted, some
from bgc_async.errors import InputError
from bgc_async.text import counted

_SAMPLE, _GLANCE = 100, 1 << 20
_DECLARED = rb'(?i)"?sep=([ -~\t])"?[,;\t]*(?=\n)'
_SEPARATORS = "\t;|,"
"""In order of preference: commas may be decimal marks, and the others cannot."""


@dataclass(frozen=True)
class Record:
    line: int
    offset: int
    end: int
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
    written: str = ""
    """The file's own separator, if another stands in for it."""

    @classmethod
    def of(cls, text: bytes, origin: str, separator: str) -> "Dialect":
        """A space stands for any run of spaces and tabs."""
        if declared := re.match(_DECLARED, text):
            text = text[declared.end() :]
        if separator == " ":
            return cls(re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", text)), origin, " ")
        if not separator.isascii():  # Arrow takes one byte.
            stand_in = cls.of(text.replace(separator.encode(), b"\x1f"), origin, "\x1f")
            return replace(stand_in, written=separator)
        if b' "' in text:  # Arrow sees a quote only at the very start of a cell.
            opening = rb'(?m)(^|%b) *("[^"]*(?:""[^"]*)*") *' % re.escape(separator.encode())
            text = re.sub(opening, rb"\1\2", text)
        return cls(text, origin, separator)

    @classmethod
    def sniff(cls, text: bytes, origin: str) -> "Dialect":
        if declared := re.match(_DECLARED, text):
            text = text[declared.end() :]
            dialect = cls(text, origin, declared[1].decode())
        else:
            dialect = max((cls(text, origin, mark) for mark in _SEPARATORS), key=cls._evenness)
        if not (evenness := dialect._evenness()):
            spaced = cls(re.sub(rb"(?m)^ +| +$", b"", text), origin, " ")
            if spaced._evenness() and any(map(is_number, spaced.sample()[-1].cells)):
                return cls(re.sub(rb" +", b" ", spaced.text), origin, " ")
        elif dialect.separator == "\t" and not declared:
            spaced = cls.of(text[: text.find(b"\n", _GLANCE) + 1 or None], origin, " ")
            if spaced._evenness() > evenness and all(map(is_number, spaced.sample()[-1].cells)):
                return cls.of(text, origin, " ")
            text = dialect._with_runs_parted()
        return cls.of(text, origin, dialect.separator)

    def _with_runs_parted(self) -> bytes:
        """With tabs for the spaces of each column that is itself several columns of numbers."""
        sample = self.sample()
        width = usual_width(sample)
        columns = zip(*(row.cells for row in sample if len(row.cells) == width), strict=True)
        if not (runs := [k for k, cells in enumerate(columns) if _is_run(cells, k)]):
            return self.text
        lines = self.text.split(b"\n")
        for at, cells in enumerate(line.split(b"\t") for line in lines):
            if len(cells) == width:
                parted = (b"\t".join(c.split()) if k in runs else c for k, c in enumerate(cells))
                lines[at] = b"\t".join(parted)
        return b"\n".join(lines)

    def records(self, strict: bool = False) -> Iterator[Record]:
        """The rows that are not empty, with their cells trimmed."""
        return (record for record in self.rows(strict) if any(record.cells))

    def rows(self, strict: bool = False) -> Iterator[Record]:
        stream = io.BytesIO(self.text)
        lines = map(bytes.decode, stream)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict)
        line, offset = 1, 0
        try:
            for row in reader:
                yield Record(line, offset, stream.tell(), [cell.strip() for cell in row])
                line, offset = reader.line_num + 1, stream.tell()
        except csv.Error:
            raise InputError(
                f"{self.origin}, line {line}: a quotation mark is not closed, or a cell is longer "
                f"than {csv.field_size_limit():,} characters. Close or remove the mark."
            ) from None

    def sample(self) -> list[Record]:
        """The rows above an open quote still show the separator."""
        sample: list[Record] = []
        with suppress(InputError):
            sample.extend(islice(self.records(), _SAMPLE))
        return sample

    def opening(self) -> list[Record]:
        return list(islice(self.records(), _SAMPLE))

    def _evenness(self) -> float:
        """The share of rows with the usual number of cells, or 0 if that is one."""
        width = usual_width(sample := self.sample())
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


def _is_run(cells: Sequence[str], column: int) -> bool:
    """Not 1 234, nor a telephone number, nor "model 7"."""
    parts = [cell.split() for cell in cells]
    is_padded = any("  " in cell for cell in cells)
    numbers = sum(map(is_number, parts[-1]))
    is_numeric = numbers > 1 and (is_padded or (column == 0 and numbers == len(parts[-1])))
    is_numeric |= numbers > 0 and all("  " in cell for cell in cells)
    return is_numeric and len(set(map(len, parts))) == 1 and not all(map(is_number, cells[-9:]))
