"""Bytes and text from files, and the check that they will fit in memory."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from zipfile import BadZipFile

from bgc_async.data.spelling import quoted
from bgc_async.errors import InputError
from bgc_async.text import describe, printable

from ..host.memory import available_memory

TEXT_GROWTH = 8
"""Memory asked for each byte of text. Short cells need more, which a later check catches."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def require_memory(size: int, origin: str) -> None:
    if size > (free := available_memory()):
        raise InputError(
            f"{origin} needs about {size / 1e9:,.1f} GB of memory or more, and {free / 1e9:,.1f} "
            "GB is free. Use fewer rows or columns, or use a larger machine."
        )


@contextmanager
def reading(path: Path) -> Iterator[str]:
    """Gives the file's name for messages, and turns a failure to read it into one."""
    origin = printable(path)
    try:
        yield origin
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{origin} does not exist. Check the path.") from None
    except (OSError, EOFError, ValueError, MemoryError, zlib.error, BadZipFile) as error:
        raise InputError(
            f"{origin} cannot be read ({describe(error)}). "
            "Check that it is a readable, complete file, or save it again."
        ) from None


def read_bytes(path: Path, growth: int = TEXT_GROWTH) -> bytes:
    """A file's content, unzipped. It is refused if `growth` times its size would not fit."""
    origin = printable(path)
    require_memory(path.stat().st_size * growth, origin)
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        pieces: list[bytes] = []
        size = 0
        while piece := stream.read(1 << 24):  # A gzip file or a pipe does not tell its size.
            size += len(piece)
            require_memory(size * growth, origin)
            pieces.append(piece)
    return b"".join(pieces)


def to_utf8(
    data: bytes, origin: str, encoding: str | None, notes: list[str], otherwise: str = ""
) -> bytes:
    """Text in any encoding and with any line ends, as UTF-8 with line feeds."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    if b"\0" in data[:4096] and not encoding:
        raise InputError(
            f"{origin} has NUL bytes, so it is not a text table. Save it as CSV or Parquet."
        )
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if otherwise and not encoding:
                with suppress(InputError, LookupError):
                    return to_utf8(data, origin, otherwise, notes)
            text = _western(data, error.start, origin, encoding, notes)
        data = text.replace("\ufeff", "").replace("\u200b", "").encode()
    if b"\r" in data:
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    return data.removesuffix(b"\x1a")  # The end-of-file mark of DOS.


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:4096:2], data[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return name
    return None


def _western(data: bytes, at: int, origin: str, tried: str | None, notes: list[str]) -> str:
    """Windows-1252, unless whole words of high bytes or stretches of UTF-8 speak against it."""
    line = data.count(b"\n", 0, at) + 1
    if not (tried or re.search(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]", data)):
        with suppress(UnicodeDecodeError):
            text = data.decode("cp1252")
            near = text[max(at - 12, text.rfind("\n", 0, at) + 1) : at + 12].partition("\n")[0]
            notes.append(
                f"{origin} is not UTF-8 and was read as Windows-1252. "
                f"If {quoted(near)} in line {line} looks wrong, pass --encoding."
            )
            return text
    raise InputError(
        f"{origin}, line {line}: the text is not {printable(tried or 'UTF-8')}. Save the file as "
        "UTF-8, or name its encoding: --encoding cp1251, cp1252, shift_jis, gbk ..."
    )
