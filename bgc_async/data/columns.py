"""What each column of a training table is: target, number, category, or of no use.

- Numbers are standardised. So are many different ones with one unit, like `12 kg`.
- Text, booleans and declared categories give one 0/1 feature for each value in the training rows.
  An unseen value sets none. A few numbers with a unit, or numbers that are mostly one word, do the
  same, with a warning.
- At least half numbers with some text is refused, as a typo.
- Dates are refused, and so is free text: over 1,000 values, or over 10 and half the rows.
- A column that is named like an identifier (`user_id`, `index`) and is over 90% different is
  dropped, as is one that is empty in the training rows.

`1`, `+1` and `1.0` are one label, as are `TRUE` and `True`. `Red` and `red` are two. An empty cell
and `\\N` are gaps. Among numbers so are `NA`, `N/A`, `#N/A`, `NaN`, `null`, `None`, `?`, `-` and
`.`. Among words those can be labels.
"""

import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from bgc_async.data.options import CLASSIFICATION, REGRESSION
from bgc_async.data.reader import Doubt
from bgc_async.data.schema import TableSchema
from bgc_async.data.spelling import DATE, MISSING, QUANTITY, is_number, is_word, quoted, some
from bgc_async.data.table import ColumnError, Table
from bgc_async.data.targets import FEW_CLASSES, Target, distinct_labels
from bgc_async.data.totals import refuse_last_total
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import printable

MAX_CATEGORIES = 1000
_FEW, _MOST_CAUSES = 10, 20
_CURRENCY = r"[A-Z]{3}(?= |[0-9]+[.,])|Rs\.?|kr\.?|[A-Z]{1,2}\$"
_AMOUNT = rf"""[<>~≤≥]? ?({QUANTITY}( \w+)?|[0-9.,]+ ?['"%+]|({_CURRENCY}) ?[0-9.,]+)"""
_ID_NAME = r"(?i:^(index|idx|row|row.?n(o|r|um|umber)|n[or]\.?|#|uuid)$|(^|[ _.-])id$)|[a-z]I[dD]$"


def read_target(table: Table, wanted: Sequence[str], task: str | None, text: bool) -> Target:
    """`text` keeps the values as labels even if all of them look like numbers."""
    names = table.find_each(wanted, "Name one with --target.") or table.names[-1:]
    if not wanted:
        other = table.likely_target()
        hint = f"For {quoted(other)}," if other != names[0] else "For another,"
        table.notes.append(f"Target: the last column, {quoted(names[0])}. {hint} pass --target.")
    first, *others = targets = [_one_target(table, name, task, text) for name in names]
    if not others:
        return first
    if task == CLASSIFICATION or any(target.is_text for target in targets):
        raise InputError(
            f"{table.origin}: the targets {some(names)} can be predicted together only as numbers, "
            "by regression. Train one model for each, with one --target and --drop for the others."
        )
    values = np.column_stack([target.values for target in targets])
    return replace(first, name=", ".join(names), values=values, spellings=(), columns=tuple(names))


def _one_target(table: Table, name: str, task: str | None, text: bool) -> Target:
    # Test data follows training, which may have had the bare numbers.
    if name in table.class_names and task != REGRESSION and (text or not table.reader.expected):
        names = table.class_names[name]
        return Target(table.origin, name, table.labels(name), table.place, declared=names)
    reading = table.reading(name)
    labels = task == CLASSIFICATION
    text = text or (name in table.declared and task != REGRESSION)
    # Beyond 2^53 a float no longer tells whole numbers apart.
    if task != REGRESSION and (np.abs(np.nan_to_num(reading.values, posinf=0)) >= 2**53).any():
        text = text or labels or len(set(table.texts(name))) <= FEW_CLASSES
    if text or (labels and len(reading.bad)) or not table.is_numeric(name):
        texts = table.texts(name)
        if not labels:
            _refuse_dates(table, name, texts, "Name another column with --target.")
        if not (labels or text):
            _doubt_categories(table, name, texts, "--task classification")
        return Target(table.origin, name, texts, table.place)
    fix = "Correct it" + ("" if task == REGRESSION else ", or pass --task classification") + "."
    values = table.numbers(name, fix)
    few = task != REGRESSION and len(np.unique(values)) <= MAX_CATEGORIES
    spellings = sorted(set(table.texts(name))) if few else []
    return Target(table.origin, name, values, table.place, spellings)


def infer_schema(table: Table, target: Target, rows: Array) -> TableSchema:
    """Categories come from the training `rows` alone."""
    options, targets = table.reader.options, target.columns or (target.name,)
    dropped = set(table.find_each(options.drop, "Check --drop."))
    forced = set(table.find_each(options.categorical, "Check --categorical."))
    if table.targets is None:
        for name in dropped.intersection(targets):
            raise InputError(f"{quoted(name)} is the target and is dropped. Pass --target.")
        dropped.update(targets)
    elif options.target is not None:
        raise InputError("Give the targets either as an array or by column name, not both.")
    refuse_last_total(table)
    columns: dict[str, tuple[str, ...]] = {}
    unusable: dict[str, ColumnError] = {}
    for name in (name for name in table.names if name not in dropped):
        try:
            if (categories := _feature(table, name, rows, name in forced)) is not None:
                columns[name] = categories
        except ColumnError as error:
            unusable[name] = error
    if unusable:
        raise _refusal(table.origin, unusable)
    if not columns:
        raise InputError(
            f"{table.origin} has no feature columns beside the target {quoted(target.name)}. "
            "Check --drop, or name what is between the columns with --separator."
        )
    if encoded := [name for name, categories in columns.items() if categories]:
        table.notes.append(f"One-hot encoded as categories: {some(encoded)}.")
    return TableSchema(columns, tuple(table.names), targets, table.named, table.habits())


def _feature(table: Table, name: str, rows: Array, is_forced: bool) -> tuple[str, ...] | None:
    """Its categories, which a number has none of. None if it is dropped."""
    title, notes = f"{table.origin}: column {quoted(name)}", table.notes
    if not is_forced and _is_identifier(table, name):
        notes.append(f"{title} was dropped as an identifier. Rename it to keep it.")
        return None
    is_categorical = is_forced or name in table.declared or name in table.class_names
    texts = table.labels(name) if is_categorical or not table.is_numeric(name) else None
    if texts is not None and (is_categorical or not _has_unit(table, name, texts)):
        if not is_categorical:
            _refuse_free_text(table, name, texts)
            _doubt_categories(table, name, texts, f"--categorical {quoted(name)}")
        if categories := distinct_labels(texts[rows].tolist(), title, notes):
            return categories
    else:
        fix = f"Correct it, or pass --categorical {quoted(name)} or --drop {quoted(name)}."
        if not np.isnan((values := table.numbers(name, fix))[rows]).all():
            notes += (f"{title} {hint}" for hint in _hints(table, name, values))
            return ()
    notes.append(f"{title} was dropped: it is empty in the training rows.")
    return None


def _hints(table: Table, name: str, values: Array) -> Iterator[str]:
    if len(values) > _FEW and (np.diff(values) == 1).all():
        yield "counts the rows. If it is an index, pass --drop."
    elif any(re.fullmatch("0[0-9]+", str(cell)) for cell in table.columns[name][:100].to_pylist()):
        yield "has leading zeros. If those are codes, pass --categorical."


def _refusal(origin: str, unusable: dict[str, ColumnError]) -> InputError:
    if len(unusable) == 1:
        return InputError(*map(str, unusable.values()))
    causes = [error.cause.removeprefix(origin).lstrip(",: ") for error in unusable.values()]
    shown = "".join(f" ({k}) {cause}." for k, cause in enumerate(causes[:_MOST_CAUSES], 1))
    lists = [",".join(name for name in unusable if "," not in name)]
    lists += [name for name in unusable if "," in name]
    flags = (f"--drop{'=' if one[0] == '-' else ' '}{shlex.quote(one)}" for one in lists if one)
    return InputError(
        f"{origin} has {len(unusable)} columns that cannot be used.{shown} Correct them, name "
        "a word for a gap with --missing, or one-hot encode some with --categorical. To train "
        f"without them, add: {printable(' '.join(flags), 10_000)}"
    )


def _is_identifier(table: Table, name: str) -> bool:
    """Named like one, with another whole number or word in nearly every row."""
    if not re.search(_ID_NAME, name) or (table.reading(name).values % 1 > 0).any():
        return False
    return len(set(table.texts(name))) > 0.9 * len(table)


def _is_varied(texts: Array) -> bool:
    present = texts[texts != ""]
    return len(set(present)) > min(MAX_CATEGORIES, max(_FEW, len(present) / 2))


def _has_unit(table: Table, name: str, texts: Array) -> bool:
    """Whether the values are too many to be categories, and all numbers with one unit."""
    if not _is_varied(texts):
        return False
    matches = (re.fullmatch(QUANTITY, text) for text in set(texts) if text.lower() not in MISSING)
    if len(units := {match and match[1] for match in matches}) != 1:
        return False
    if unit := units.pop():
        table.reading(name, unit)
        table.notes.append(f"{table.origin}: {quoted(name)} was read as numbers of {quoted(unit)}.")
    return bool(unit)


def _refuse_free_text(table: Table, name: str, texts: Array) -> None:
    fix = f"Pass --drop {quoted(name)}, or --categorical {quoted(name)} to one-hot encode it."
    _refuse_dates(table, name, texts, f"{fix} Numeric parts, such as the year, also work.")
    if _is_varied(texts):
        present = np.flatnonzero(texts != "").tolist()
        row = next((row for row in present if is_word(texts[row])), present[0])
        raise ColumnError(
            f"{table.where(row, name)} is one of {len(set(texts[present])):,} different values, "
            "like free text, a name or numbers with unlike units",
            f"{fix} If it marks a gap among numbers, pass --missing {quoted(texts[row])}.",
        )


def _doubt_categories(table: Table, name: str, texts: Array, silencer: str) -> None:
    """Warns if most of the different values are numbers, with or without a unit."""
    labels = sorted(label for label in set(texts) if label.lower() not in MISSING)
    words = [label for label in labels if is_word(label) and not re.fullmatch(_AMOUNT, label)]
    if len(labels) - len(words) > max(1, len(words)):
        is_gap = words and any(map(is_number, labels))
        fix = f"pass --missing {quoted(words[0])}" if is_gap else "take the unit off"
        table.notes.append(
            Doubt(
                f"{table.origin}: column {quoted(name)} looks like numbers ({some(labels, 3)}), "
                f"but is taken as categories. For numbers, {fix}. If it is right, pass {silencer}."
            )
        )


def _refuse_dates(table: Table, name: str, texts: Array, fix: str) -> None:
    rows = list(islice((row for row, text in enumerate(texts) if text), 100))
    dates = [row for row in rows if name in table.dates or re.match(DATE, texts[row])]
    if 2 * len(dates) > len(rows):
        raise ColumnError(f"{table.where(dates[0], name)} is a date or a time", fix)
