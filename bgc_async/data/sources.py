"""Which reader a source needs. Files are told apart by their content, not by their names."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING
from zipfile import ZipFile

from bgc_async.data import arrays
from bgc_async.data.arrays import Block
from bgc_async.data.files import read_bytes, reading, require_memory, to_utf8
from bgc_async.data.formats import BINARY, HEAD_BYTES, SAVE, TEXT, refuse_known
from bgc_async.data.libsvm import is_libsvm, read_libsvm
from bgc_async.data.options import REGRESSION
from bgc_async.data.reader import Reader
from bgc_async.errors import InputError

if TYPE_CHECKING:
    from bgc_async.data.table import Table

_REMARKS = rb"(\s*(//|#|```)[^\n]*\n)*+\s*"
_JSON = _REMARKS + rb"""(\{\s*["']|\[\s*[{\[\]]|\[[-\d\s.eE]+,[^\[\]\t;|]*\]\s*?(\n|$))"""
_ARFF = rb"(?i)(\s*%[^\n]*\n)*+\s*@relation\s"
_ZIPPED = {
    "mimetype": "an OpenDocument file that is no spreadsheet",
    "document.xml": "a Word document",
    "data.pkl": "a PyTorch file, which could run code",
}


def read(source: object, reader: Reader) -> "Block | Table":
    if source is None:
        return arrays.read_digits()
    if isinstance(source, str | os.PathLike):
        return _read_path(Path(source).expanduser(), reader)
    targets = None
    if isinstance(source, tuple | list) and len(source) == 2 and _is_pair(source):
        source, given = source
        as_labels = reader.options.task != REGRESSION
        targets = arrays.as_targets(given, as_labels, reader.options.missing)
    if not (hasattr(source, "columns") or isinstance(source, dict)):
        features = arrays.as_array(source, "features")
        if features.ndim == 0:
            raise InputError(
                f"The data is a {type(source).__name__}. "
                "Pass a path, a data frame or a pair (features, targets)."
            )
        if features.dtype.kind not in "OUT" or features.ndim != 2:
            return Block("The data", features, targets)
        source = features
    from bgc_async.data.frames import from_frame

    return from_frame(source, reader, targets=targets)


def _is_pair(source: tuple[object, ...] | list[object]) -> bool:
    """A list of two rows of features is not a pair of features and targets."""
    first = source[0]
    return isinstance(source, tuple) or len(getattr(first, "shape", ())) > 1


def _read_path(path: Path, reader: Reader) -> "Block | Table":
    with reading(path) as origin:
        head = b""
        if path.is_file():  # A pipe can be read only once.
            with path.open("rb") as file:
                head = file.read(HEAD_BYTES)
        is_xls = head.startswith(b"\xd0\xcf\x11\xe0")
        if is_xls or (head.startswith(b"PK\x03\x04") and _is_zipped_workbook(path)):
            from bgc_async.data.workbook import read_workbook

            return read_workbook(path, origin, reader, is_xls)
        if reader.options.sheet is not None and not reader.expected:
            raise InputError(f"{origin} is no workbook. Leave out --sheet.")
        if path.is_dir() and any(re.search("(?i)idx.*ubyte", p.name) for p in path.iterdir()):
            return arrays.read_idx_folder(path)
        if path.is_dir() or head.startswith(b"PAR1\x15"):
            from bgc_async.data.parquet import read_parquet

            return read_parquet(path, reader)
        if head.startswith(b"PK\x03\x04"):
            return _read_zipped(path, origin, reader)
        if head.startswith(b"\x93NUMPY"):
            return Block(origin, arrays.read_npy(path))
        refuse_known(BINARY, head, origin)
        refuse_known(BINARY, text := read_bytes(path), origin)
        text = to_utf8(text, origin, reader.options.encoding, reader.notes, reader.habits.encoding)
        return _read_text(text, origin, reader)


def _is_zipped_workbook(path: Path) -> bool:
    with ZipFile(path) as archive:
        names = set(archive.namelist())
        is_ods = "mimetype" in names and b"spreadsheet" in archive.open("mimetype").read(100)
    return is_ods or not names.isdisjoint(("xl/workbook.xml", "xl/workbook.bin"))


def _read_zipped(path: Path, origin: str, reader: Reader) -> "Block | Table":
    with ZipFile(path) as archive:
        names, size = archive.namelist(), sum(item.file_size for item in archive.infolist())
    if all(name.endswith(".npy") for name in names):
        if len(reader.options.targets) > 1:
            raise InputError(f"{origin} takes one --target. Stack the targets in one array.")
        require_memory(2 * size, origin)
        return arrays.read_npz(path, next(iter(reader.options.targets), None))
    for name in names:
        if kind := _ZIPPED.get(name.rpartition("/")[2]):
            raise InputError(f"{origin} is {kind}. {SAVE}")
    raise InputError(f"{origin} is a ZIP archive. Unpack it, and name the plain file.")


def _read_text(text: bytes, origin: str, reader: Reader) -> "Block | Table":
    if not reader.options.separator:
        refuse_known(TEXT, text, origin)
        if re.match(_JSON, text):
            from bgc_async.data.records import read_records

            return read_records(text.decode(), origin, reader)
        if re.match(_ARFF, text):
            from bgc_async.data.arff import read_arff

            return read_arff(text, origin, reader)
    if is_libsvm(text):
        return read_libsvm(text, origin)
    from bgc_async.data.delimited import read_delimited

    return read_delimited(text, origin, reader)
