"""How people write numbers, dates, names and labels. The patterns suit `re` and Arrow."""

import re
import unicodedata
from collections.abc import Sequence

from bgc_async.text import listed, printable

MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "?", "-", "–", "—", ".")
"""In lower case. They are missing only among numbers: among words, NA may be a region."""
UNSURE = r"^\s*none\s*$|^\s+[-–—]\s*$|^[-–—]\s+$"
"""These may mean 0. Excel's accounting format shows 0 as a dash between spaces."""
NULL = "\\N"
"""As databases write it. This is missing in any column."""
UNCALCULATED = "#UNCALCULATED"
"""Stands before the stored result of a formula that may never have been calculated."""

GROUPING = " '’\u00a0\u202f\u2009"
"""Thousands separators that are never a decimal mark."""
SYMBOLS = "$€£¥₹%"


def number_pattern(decimal: str) -> str:
    other = "," if decimal == "." else "."
    grouped = f"[1-9][0-9]{{0,2}}(?:[{other}{GROUPING}][0-9]{{3}})+"
    indian = f"[1-9][0-9]?(?:[{other}][0-9]{{2}})+[{other}][0-9]{{3}}"
    whole = f"(?:[0-9]+|{grouped}|{indian})"
    return f"^[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


NUMBER = f"{number_pattern('.')}|{number_pattern(',')}"
SYMBOL = f"[ \u00a0\u202f]?[{SYMBOLS}][ \u00a0\u202f]?"
NUMBER_KEY = r"-?[0-9]+(\.[0-9]+)?"
"""The `label_key` of a number."""
STARTS_AS_NUMBER = r"\W{0,2}\d"
QUANTITY = r"[-+−]?[0-9][0-9.,]* ?((?:[^\W\d_]|[°/])[\w°/^.]{0,11})"
"""A number and its unit. Not for Arrow, whose letters are ASCII."""

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    r"(?i)^(?:\d{4}[-/.]\d\d?[-/.]\d\d?|[0-3]?\d[-/.] ?[0-3]?\d[-/.] ?\d{2,4}|\d\d?:\d\d"
    rf"|(?:19|20)\d\d-[01]\d$|\d\d?\.?[- ]{_MONTH}[- ,]+\d\d|{_MONTH} \d\d?,? \d{{4}})"
)


def is_number(cell: str) -> bool:
    return bool(re.match(NUMBER, re.sub(SYMBOL, "", cell).replace("−", "-")))


def is_range(cell: str) -> bool:
    """A category among whole numbers, such as 3+."""
    return bool(re.fullmatch(r"[<>≤≥]=? ?[0-9]+|[0-9]+ ?(\+|[-–] ?[0-9]+|or more)", cell))


def is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_number(cell)


def tidy(text: str) -> str:
    """Text with one form for accents and one for spaces."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def name_key(name: str) -> str:
    """Equal for column names that differ in case, spaces, underscores or hyphens."""
    return re.sub(r"[\s_-]+", "", tidy(name).casefold())


def number_text(value: float) -> str:
    return str(int(value)) if value % 1 == 0 else repr(value)


def label_key(label: str) -> str:
    """Equal for labels that have one value: 1, +1 and 1.0, 0.5 and 0.50, or TRUE and True."""
    if whole := re.fullmatch(r"([-+]?[0-9]{1,100})(\.0*)?", label):
        return str(int(whole[1]))
    if re.fullmatch(r"[-+]?[0-9]*\.[0-9]+", label):
        return number_text(float(label))
    return label.lower() if label.lower() in ("true", "false") else label


def quoted(text: object) -> str:
    return f"'{printable(text, 60)}'"


def some(names: Sequence[object], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return listed(map(quoted, names[:most])) + more
