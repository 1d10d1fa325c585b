"""What each column of a training table is: target, number, category, or of no use."""

import re
import shlex
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from bgc_async.data.options import CLASSIFICATION, REGRESSION
from bgc_async.data.reader import Doubt
from bgc_async.data.schema import TableSchema
from bgc_async.data.spelling import (
    DATE,
    MISSING,
    QUANTITY,
    is_number,
    is_range,
    is_word,
    quoted,
    some,
)
from bgc_async.data.table import ColumnError, Table
from bgc_async.data.targets import FEW_CLASSES, Target, distinct_labels, spelled
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import printable

MAX_CATEGORIES = 1000
_LABEL_OR_MISSING = ("none", "-", "–", "—")
_FEW, _MOST_CAUSES = 10, 20
_CURRENCY = r"[A-Z]{3}(?= |[0-9]+[.,])|Rs\.?|kr\.?|[A-Z]{1,2}\$"
_AMOUNT = rf"""[<>~≤≥]? ?({QUANTITY}( \w+)?|[0-9.,]+ ?['"%]|({_CURRENCY}) ?[0-9.,]+)"""
_ID_NAME = r"(?i:^(index|idx|row|row.?n(o|r|um|umber)|n[or]\.?|#|uuid)$|(^|[ _.-])id$)|[a-z]I[dD]$"


def read_target(table: Table, wanted: Sequence[str], task: str | None, text: bool) -> Target:
    """`text` keeps the values as labels even if all of them look like numbers."""
    last = table.names[-1:]
    last = next((list(names) for names in table.lists.values() if last[0] in names), last)
    names = table.find_each(wanted, "Name one with --target, or check --separator.") or last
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
    reading, labels = table.reading(name), task == CLASSIFICATION
    text = text or (name in table.declared and task != REGRESSION)
    is_few = task != REGRESSION and len(np.unique(reading.values)) <= MAX_CATEGORIES
    is_text = is_few or text or labels or not table.is_numeric(name)
    spellings = sorted(set(table.texts(name)) - {""}) if is_text else []
    # Labels are text, so 3.1 and 3.10 differ, and so do whole numbers that round to one float.
    numbers = reading.values[~np.isnan(reading.values)]
    if labels or (len(spellings) <= FEW_CLASSES and not (numbers % 1).any() and is_few):
        written = {spelled(label) for label in spellings if is_number(label)}
        text = text or len(written) > len(np.unique(numbers))
    words = [label for label in spellings if label.lower() in _LABEL_OR_MISSING]
    if text or (labels and (len(reading.bad) or words)) or not table.is_numeric(name):
        if not labels:
            _refuse_dates(table, name, spellings, "Name another column with --target.")
        if not (labels or text):
            _doubt_categories(table, name, spellings, "--task classification")
        return Target(table.origin, name, table.texts(name), table.place)
    if words and len(spellings) <= FEW_CLASSES:
        raise InputError(
            f"{table.origin}: the target {quoted(name)} has {quoted(words[0])} among numbers. If "
            f"that is a class, pass --task classification, and else --missing {quoted(words[0])}."
        )
    fix = "Correct it, or pass --task classification" if is_few else "Correct it"
    values = table.numbers(name, fix)
    return Target(table.origin, name, values, table.place, spellings)


def infer_schema(table: Table, target: Target, rows: Array) -> TableSchema:
    """Categories come from the training `rows` alone."""
    options, targets = table.reader.options, target.columns or (target.name,)
    dropped = set(table.find_each(options.drop, "Check --drop."))
    forced = set(table.find_each(options.categorical, "Check --categorical."))
    kept = set(table.find_each(options.keep, "Check --keep."))
    if table.targets is None:
        for name in dropped.intersection(targets):
            raise InputError(f"{quoted(name)} is the target and is dropped. Pass --target.")
        dropped.update(targets)
    elif options.target is not None:
        raise InputError("Give the targets either as an array or by column name, not both.")
    columns: dict[str, tuple[str, ...]] = {}
    unusable: dict[str, ColumnError] = {}
    for name in (name for name in table.names if name not in dropped):
        try:
            if name not in forced and name not in kept and _is_identifier(table, name):
                told = f"was dropped as an identifier. To use it, pass --keep {quoted(name)}."
                table.notes.append(f"{table.origin}: column {quoted(name)} {told}")
            elif (categories := _feature(table, name, rows, name in forced)) is not None:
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
    is_categorical = is_forced or name in table.declared or name in table.class_names
    if is_categorical or not (table.is_numeric(name) or _has_unit(table, name)):
        texts = table.labels(name)
        if not is_categorical:
            _refuse_free_text(table, name, texts)
            _doubt_categories(table, name, set(texts), f"--categorical {quoted(name)}")
        if categories := distinct_labels(texts[rows].tolist(), title, notes):
            return categories
    else:
        fix = f"Correct it, or pass --categorical {quoted(name)} or --drop {quoted(name)}"
        if not np.isnan((values := table.numbers(name, fix))[rows]).all():
            if len(values) > _FEW and (np.diff(values) == 1).all():
                notes.append(f"{title} counts the rows. If it is an index, pass --drop.")
            elif any(
                re.fullmatch("0[0-9]+", str(c)) for c in table.columns[name][:100].to_pylist()
            ):
                notes.append(f"{title} has leading zeros. If those are codes, pass --categorical.")
            return ()
    notes.append(f"{title} was dropped: it is empty in the training rows.")
    return None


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
        "a marker with --missing, one-hot encode some with --categorical, or leave out a row "
        "with --drop-rows. To train "
        f"without them, add: {printable(' '.join(flags), 10_000)}"
    )


def _is_identifier(table: Table, name: str) -> bool:
    """Whether both its name and its values say so: codes, or whole numbers that number the rows."""
    if not re.search(_ID_NAME, name) or len(set(table.texts(name))) <= 0.9 * len(table):
        return False
    if np.isnan(values := table.reading(name).values).any():
        return not table.is_numeric(name)
    is_code = name.lower().endswith("id") and values.min() >= 1000
    return bool(not (values % 1).any() and (is_code or np.ptp(values) < 2 * len(values)))


def _is_varied(texts: Array) -> bool:
    present = texts[texts != ""]
    return len(set(present)) > min(MAX_CATEGORIES, max(_FEW, len(present) / 2))


def _has_unit(table: Table, name: str) -> bool:
    """Whether the values are too many to be categories, and all numbers with one unit."""
    if not _is_varied(texts := table.texts(name)):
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
    _refuse_dates(table, name, set(texts), f"{fix} Numeric parts, such as the year, also work.")
    if _is_varied(texts):
        present = np.flatnonzero(texts != "").tolist()
        row = next((row for row in present if is_word(texts[row])), present[0])
        raise ColumnError(
            f"{table.where(row, name)} is one of {len(set(texts[present])):,} different values, "
            "like free text, a name or numbers with different units",
            f"{fix} If it marks a missing number, pass --missing {quoted(texts[row])}.",
        )


def _doubt_categories(table: Table, name: str, texts: Collection[str], silencer: str) -> None:
    """Warns if most of the different values are numbers, with or without a unit."""
    labels = sorted(label for label in texts if label.lower() not in MISSING)
    words = [label for label in labels if is_word(label) and not re.fullmatch(_AMOUNT, label)]
    if len(labels) - len(words) > max(1, len(words)) and not any(map(is_range, labels)):
        is_marker = words and any(map(is_number, labels))
        fix = f"pass --missing {quoted(words[0])}" if is_marker else "take the unit off"
        table.notes.append(
            Doubt(
                f"{table.origin}: column {quoted(name)} looks like numbers ({some(labels, 3)}), "
                f"but is taken as categories. For numbers, {fix}. If it is right, pass {silencer}."
            )
        )


def _refuse_dates(table: Table, name: str, texts: Collection[str], fix: str) -> None:
    """A few codes may look like dates by chance, so nearly all distinct values must."""
    present = [text for text in texts if text.lower() not in MISSING]
    dates = {text for text in present if name in table.dates or re.match(DATE, text)}
    if len(dates) > 0.8 * len(present):
        row = next(row for row, text in enumerate(table.texts(name)) if text in dates)
        raise ColumnError(f"{table.where(row, name)} is a date or a time", fix)
