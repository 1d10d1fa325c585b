"""Formats that can be told by their first bytes, and are refused by name."""

import re
from collections.abc import Mapping

from bgc_async.errors import InputError

SAVE = "Save the table as CSV or Parquet."
_UNPACK = "Unpack it, and name the plain file."

BINARY = {
    rb"BZh\d1AY&SY": ("bzip2 data", _UNPACK),
    rb"\xfd7zXZ\0": ("xz data", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("Zstandard data", _UNPACK),
    rb"\x04\x22\x4d\x18": ("LZ4 data", _UNPACK),
    rb"\x1f\x9d": ("Unix compress data", _UNPACK),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb".{257}ustar(\0| +\0)": ("a tar archive", _UNPACK),
    rb"PK\x03\x04": ("a ZIP archive", _UNPACK),
    rb"PAR1\x15|\x93NUMPY": ("Parquet or NumPy data that is gzipped or piped", _UNPACK),
    rb"\0\0\x08[\x01-\x04]": ("an IDX file", "Name the folder that holds it and its fellows."),
    rb"\xd0\xcf\x11\xe0": ("an Excel .xls file that is gzipped or piped", _UNPACK),
    rb"SQLite format 3\0": ("an SQLite database", SAVE),
    rb".{8}DUCK[\0-\x7f]\0\0": ("a DuckDB database", SAVE),
    rb"\x89HDF": ("an HDF5 file", SAVE),
    rb"CDF[\x01\x02\x05]": ("a netCDF file", SAVE),
    rb"(ARROW1|FEA1)\0|\xff{4}..\0\0": ("a Feather or Arrow file", SAVE),
    rb"ORC.{0,64}\0": ("an ORC file", SAVE),
    rb"Obj\x01": ("an Avro file", SAVE),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run code", SAVE),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", SAVE),
    rb"\$FL[23]@": ("an SPSS file", SAVE),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": ("a Stata file", SAVE),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": ("a SAS file", SAVE),
    rb"(RD[XA]\d\n)?X\n\0\0\0[\x02\x03]": ("an R data file", SAVE),
    rb"%PDF-": ("a PDF document", SAVE),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("an image", "Put images in a .npz file or a Dataset."),
}
TEXT = {
    rb"(?i)\s*<(!doctype html|html|table)\b": ("an HTML page", SAVE),
    rb"\s*<(\?xml|!--|[\w:]+[^<>]*>\s*<.*</)": ("an XML file", SAVE),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch its file with `git lfs pull`."),
    rb"%%MatrixMarket": ("a Matrix Market file", "Save it as LIBSVM or .npz."),
    rb"\{\\rtf": ("an RTF document", SAVE),
    rb"[^\n]*\|[^\n]*\n[ |:]*---[-: ]*\|[-|: ]*\n": ("a Markdown table", SAVE),
    rb"%YAML|(---\n)?- \w+: [^\n]*\n  \w+: ": ("a YAML file", SAVE),
    rb"(?i)((--|/\*|set |begin|pragma|drop )[^\n]*\n|\n)*(create table|insert into) ": (
        "an SQL dump",
        SAVE,
    ),
}
HEAD_BYTES = 4096


def refuse_known(forms: Mapping[bytes, tuple[str, str]], data: bytes, origin: str) -> None:
    for form, (name, fix) in forms.items():
        if re.match(form, data[:HEAD_BYTES], re.DOTALL):
            raise InputError(f"{origin} is {name}. {fix}")
