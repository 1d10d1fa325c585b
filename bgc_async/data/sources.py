"""Which reader a source needs. Files are recognised by their content, not by their names."""

import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING
from zipfile import ZipFile

from bgc_async.data import arrays
from bgc_async.data.arrays import Block
from bgc_async.data.files import TEXT_GROWTH, decoded, read_bytes, reading, require_memory
from bgc_async.data.libsvm import is_libsvm, read_libsvm
from bgc_async.data.options import REGRESSION
from bgc_async.data.reader import Reader
from bgc_async.data.spelling import some
from bgc_async.errors import InputError

if TYPE_CHECKING:
    from bgc_async.data.table import Table

_JSON = r"""\s*(\{\s*["']|\[\s*[{\[\]]|\[[-\d\s.eE]+,[^\[\]\t;|]*\]\s*?(\n|$))"""
_ARFF = r"(?i)(\s*%[^\n]*\n)*+\s*@relation\s"
_NOT_DATA = r"(?i)(^|/)([._]|readme|licen[sc]e)|(/|\.md|\.pdf|\.names)$"


def read(source: object, reader: Reader) -> "Block | Table":
    if source is None:
        return arrays.read_digits()
    if isinstance(source, str | os.PathLike):
        with reading(path := Path(source).expanduser()) as origin:
            data = _read_path(path, origin, reader)
    else:
        data = _read_object(source, reader)
    if not len(data):
        raise InputError(f"{data.origin} has a header and no data. Add rows below it.")
    return data


def _read_object(source: object, reader: Reader) -> "Block | Table":
    targets = None
    # A list of two rows of features is not a pair of features and targets.
    if isinstance(source, tuple | list) and len(source) == 2:  # noqa: SIM102
        if isinstance(source, tuple) or len(getattr(source[0], "shape", ())) > 1:
            source, given = source
            as_labels = reader.options.task != REGRESSION
            targets = arrays.as_targets(given, as_labels, reader.options.missing)
    if not (hasattr(source, "columns") or isinstance(source, dict)):
        source = features = arrays.as_array(source, "features")
        if features.ndim == 0:
            raise InputError("The data must be a path, a data frame or a pair (features, targets).")
        if features.dtype.kind not in "OUT" or features.ndim != 2:
            return Block("The data", features, targets)
    from bgc_async.data.frames import from_frame

    return from_frame(source, reader, targets=targets)


def _read_path(path: Path, origin: str, reader: Reader, is_packed: bool = False) -> "Block | Table":
    if path.is_dir() and any(re.search("(?i)idx.*ubyte", one.name) for one in path.iterdir()):
        return arrays.read_idx_folder(path)
    from bgc_async.data import arff, delimited, frames, layout, parts, records, workbook

    if path.is_dir():
        return parts.read_parts(path, origin, reader, _read_path)
    head, members = b"", {}
    if path.is_file():  # A pipe can be read only once.
        with path.open("rb") as file:
            head = file.read(8)
    if head.startswith(b"PK\x03\x04"):
        with ZipFile(path) as archive:
            members = {item.filename: item.file_size for item in archive.infolist()}
    if head.startswith(b"\xd0\xcf\x11\xe0") or members.keys() & workbook.PARTS:
        return workbook.read_workbook(path, origin, reader)
    if members and all(name.endswith(".npy") for name in members):
        require_memory(2 * sum(members.values()), origin)
        return arrays.read_npz(path, reader.options.targets)
    if members:
        names = [name for name in members if not re.search(_NOT_DATA, name)]
        if len(names) != 1 or is_packed:
            raise InputError(f"{origin} is a ZIP archive of {some([*members])}. Name one table.")
        require_memory(TEXT_GROWTH * members[names[0]], origin)
        with TemporaryDirectory() as folder, ZipFile(path) as archive:
            return _read_path(Path(archive.extract(names[0], folder)), origin, reader, True)
    if reader.options.sheet is not None and not reader.expected:
        raise InputError(f"{origin} is not a workbook. Leave out --sheet.")
    if head.startswith(b"PAR1\x15"):
        return frames.read_parquet(path, origin, reader)
    if head.startswith(b"\x93NUMPY"):
        return Block(origin, arrays.read_npy(path))
    options, notes = reader.options, reader.notes
    text = decoded(read_bytes(path), origin, options.encoding, notes, reader.habits.encoding)
    is_json = re.match(_JSON, text) or re.search(r"(?i)\.(nd)?jsonl?(\.\w+)?$", path.name)
    if not options.separator and is_json and text.strip():
        return records.read_records(text, origin, reader)
    if not options.separator and re.match(_ARFF, text):
        return arff.read_arff(text, origin, reader)
    if is_libsvm(text[: 1 << 20].encode()):
        return read_libsvm(text.encode(), origin)
    return layout.from_text(delimited.split(text, origin, reader), reader)
