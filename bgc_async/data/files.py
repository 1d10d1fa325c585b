"""Bytes and text from files, and the check that they will fit in memory."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from zipfile import BadZipFile

from bgc_async.errors import InputError
from bgc_async.text import describe, printable

from ..host.memory import available_memory

TEXT_GROWTH = 8
"""Memory asked for each byte of text. Short cells need more, which a later check catches."""

_CODECS = {".bz2": "bz2", ".zst": "zstd", ".lz4": "lz4"}


def require_memory(size: int, origin: str) -> None:
    if size > (free := available_memory()):
        raise InputError(
            f"{origin} needs about {size / 1e9:,.1f} GB of memory or more, and {free / 1e9:,.1f} "
            "GB is free. Use fewer rows or columns, or use a larger machine."
        )


@contextmanager
def reading(name: object) -> Iterator[str]:
    """Gives the file's name for messages, and turns a failure to read it into one."""
    origin = printable(name)
    try:
        yield origin
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{origin} does not exist. Check the path.") from None
    except (
        OSError,
        EOFError,
        ValueError,
        MemoryError,
        RuntimeError,
        zlib.error,
        BadZipFile,
    ) as error:
        raise InputError(
            f"{origin} cannot be read ({describe(error)}). "
            "Check that it is a readable, complete file, or save it again."
        ) from None


def read_bytes(path: Path, growth: int = TEXT_GROWTH) -> bytes:
    """A file's content, decompressed. It is refused if `growth` times its size would not fit."""
    import pyarrow

    require_memory(path.stat().st_size * growth, origin := printable(path))
    pieces: list[bytes] = []
    with path.open("rb") as file:
        codec = "gzip" if file.peek(2)[:2] == b"\x1f\x8b" else _CODECS.get(path.suffix.lower())
        stream = pyarrow.input_stream(file, compression=codec)
        while piece := stream.read(1 << 24):  # A compressed file or a pipe does not tell its size.
            pieces.append(piece)
            require_memory(sum(map(len, pieces)) * growth, origin)
    return b"".join(pieces)


def decoded(data: bytes, origin: str, given: str | None, notes: list[str], legacy: str = "") -> str:
    """Text with line feeds. `legacy` is the code page of a file that is not Unicode."""
    from charset_normalizer import from_bytes

    wide = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
    candidates = wide if b"\0" in data[:4096] else ["utf_8", legacy or "cp1252"]
    if given:
        text = data.decode(given)
    elif (match := from_bytes(data, cp_isolation=candidates).best()) is None:
        raise InputError(
            f"{origin} is not text in UTF-8, UTF-16 or Windows-1252. If it is text, name its "
            "encoding: --encoding cp1251, shift_jis ... Otherwise save it as CSV or Parquet."
        )
    elif not (text := str(match)).isascii() and match.encoding == "cp1252":
        notes.append(f"{origin} was read as Windows-1252. If that is wrong, pass --encoding.")
    text = text.replace("\ufeff", "").replace("\u200b", "").removesuffix("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text
