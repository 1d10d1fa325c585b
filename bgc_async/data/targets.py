"""What is to be predicted: the task, the rows that have a target, and the classes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from unicodedata import normalize

import numpy as np

from bgc_async.data.options import CLASSIFICATION, REGRESSION
from bgc_async.data.reader import Doubt
from bgc_async.data.spelling import (
    MISSING,
    NUMBER_KEY,
    label_key,
    number_text,
    quoted,
    some,
    tidy,
)
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import counted

FEW_CLASSES = 20
_ROWS_A_CLASS = 10


@dataclass(frozen=True)
class Target:
    origin: str
    name: str
    values: Array
    """Numbers with NaN for a missing value, or Python strings with an empty one."""
    place: Callable[[int], object]
    spellings: Sequence[str] = ()
    columns: tuple[str, ...] = ()
    """Of a table, if there are several."""
    declared: Sequence[str] = ()
    """The classes in their own order, if the file lists them."""

    @classmethod
    def from_array(
        cls,
        origin: str,
        values: Array,
        place: Callable[[int], object],
        spellings: Sequence[str] = (),
    ) -> "Target":
        if values.dtype.kind in "OUST":
            items = [_plain(item) for item in values.ravel().tolist()]
            if all(item is None or isinstance(item, int | float) for item in items):
                values = np.array(items, dtype=float).reshape(values.shape)
            else:
                texts = ["" if item is None else tidy(str(item)) for item in items]
                values = np.array(texts, dtype=object).reshape(values.shape)
        elif values.dtype.kind not in "biuf":
            raise InputError(f"{origin}: targets must be numbers or labels, not {values.dtype}.")
        target = cls(origin, "target", values, place, spellings)
        if values.dtype.kind == "f" and np.isinf(values).any():
            row = np.argwhere(np.isinf(values))[0, 0]
            raise InputError(f"{place(row)}: the target is infinite. Correct or remove it.")
        return target

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "O"

    @property
    def title(self) -> str:
        return f"{self.origin}: the target {quoted(self.name)}"

    def present_rows(self, notes: list[str]) -> Array:
        missing = self.values == "" if self.is_text else np.isnan(self.values)
        is_missing = np.asarray(missing.reshape(len(missing), -1).any(axis=1))
        rows = np.flatnonzero(~is_missing)
        if not len(rows):
            raise InputError(f"{self.title} is empty. Name another column with --target.")
        if absent := len(self.values) - len(rows):
            marks = [label for label in self.spellings if label.lower() in MISSING]
            told = " or ".join(["empty", *map(quoted, marks)])
            first = f"The first is {self.place(int(is_missing.argmax()))}."
            notes.append(f"{self.title} is {told} in {counted(absent, 'row')}, left out. {first}")
        return rows

    def infer_task(self, rows: Array, as_given: bool, notes: list[str]) -> str:
        values = self.values[rows]
        if self.is_text or (values.dtype.kind == "b" and values.ndim == 1):
            notes.append(f"Task: classification, as {quoted(self.name)} holds labels.")
            return CLASSIFICATION
        if as_given:
            labels = values.ndim == 1 and values.dtype.kind in "iu"
            reason = f"is {values.dtype} of shape {values.shape}"
        elif values.size > len(values):
            labels, reason = False, f"has {values[0].size} values a sample"
        else:
            distinct = np.unique(values).astype(float)
            count, whole = len(distinct), bool((distinct % 1 == 0).all())
            numbered = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == count - 1
            few = count <= 2 or count <= min(FEW_CLASSES, len(values) / 2)
            labels = whole and (few or (numbered and len(values) >= _ROWS_A_CLASS * count))
            reason = f"holds {counted(count, 'different ' + 'whole ' * whole + 'number')}"
        task, other = (CLASSIFICATION, REGRESSION) if labels else (REGRESSION, CLASSIFICATION)
        notes.append(f"Task: {task}, as {quoted(self.name)} {reason}. Else pass --task {other}.")
        return task

    def one_label_each(self) -> "Target":
        flat = self.values.reshape(len(self.values), -1)
        if flat.shape[1] == 1:
            return replace(self, values=flat[:, 0])
        if self.is_text or not (np.isin(flat, (0, 1)).all() and (flat.sum(axis=1) == 1).all()):
            raise InputError(
                f"{self.title} has shape {self.values.shape}. Classification takes one label, "
                "or one one-hot row, for each sample."
            )
        return replace(self, values=flat.argmax(axis=1))

    def labels(self, rows: Array) -> list[str]:
        values = self.values[rows]
        if self.is_text or values.dtype.kind == "b":
            return list(map(str, values.tolist()))
        distinct, codes = np.unique(values, return_inverse=True)
        written = {label_key(s): s for s in self.spellings if re.fullmatch(r"[-+]?[0-9]+", s)}
        texts = [written.get(text, text) for text in map(number_text, distinct.tolist())]
        return [texts[code] for code in codes.tolist()]

    def classes(self, rows: Array, notes: list[str]) -> tuple[str, ...]:
        classes = distinct_labels(self.labels(rows), self.title, notes, Doubt)
        if len(classes) > 1 and self.declared:
            return tuple(self.declared)
        if len(classes) < 2:
            raise InputError(
                f"{self.title} has one class only, {quoted(classes[0])}. "
                "Add rows of another class, or name another column with --target."
            )
        if self.is_text and len(classes) > max(FEW_CLASSES, 0.9 * len(rows)):
            raise InputError(
                f"{self.title} has {len(classes):,} labels in {len(rows):,} rows, like a name or "
                "free text. Name another column with --target."
            )
        return classes

    def codes(self, rows: Array, classes: Sequence[str], notes: list[str]) -> Array:
        labels = self.labels(rows)
        codes, bare = positions(labels, classes), [label.removesuffix(".") for label in classes]
        if len(strange := np.flatnonzero(codes < 0)) and len(set(bare)) == len(bare):
            codes[strange] = positions([labels[k].removesuffix(".") for k in strange], bare)
            label, code = labels[strange[0]], codes[strange[0]]
            told = f"{quoted(label)} counts as {quoted(classes[code])}"
            notes.append(f"{self.title} differs from training by a full stop: {told}.")
        if (codes < 0).any():
            first = int(codes.argmin())
            raise InputError(
                f"{self.place(rows[first])}: {quoted(labels[first])} in {quoted(self.name)} is not "
                f"a class of the training data ({some(classes)}). Correct it, or pass --drop-rows."
            )
        return codes

    def numbers(self) -> Array:
        if self.is_text:
            raise InputError(
                f"{self.title} holds text, and regression needs numbers. "
                "Pass --task classification, or name another column with --target."
            )
        return self.values.reshape(len(self.values), -1)


def spelled(label: str) -> str:
    """Equal for 1, +1 and 1.0, and for TRUE and True. Other labels differ if their text does."""
    is_plain = re.fullmatch(r"(?i)[-+]?(0|[1-9][0-9]*)(\.0*)?|true|false", label)
    return label_key(label) if is_plain else label


def distinct_labels(
    labels: Sequence[str], title: str, notes: list[str], kind: type[str] = str
) -> tuple[str, ...]:
    """One spelling of each label: numbers in order of size, then words."""
    groups: dict[str, list[str]] = {}
    for label in sorted(set(labels) - {""}, key=lambda label: (len(label), label)):
        groups.setdefault(spelled(label), []).append(label)
    if merged := next((group for group in groups.values() if len(group) > 1), None):
        notes.append(f"{title} has {some(merged)}, which count as one value.")
    alike: dict[str, list[str]] = {}
    for key in groups:
        alike.setdefault(normalize("NFKC", key).casefold().rstrip("."), []).append(key)
    if twins := next((group for group in alike.values() if len(group) > 1), None):
        notes.append(
            f"{title} has {some(twins)}, which count as different. If not, spell them the same."
        )
    if missing := [key for key in groups if key.lower() in MISSING]:
        count = sum(label in missing for label in labels)
        told = f"{title} has {some(missing)} in {counted(count, 'row')}, taken as a value."
        notes.append(kind(f"{told} If it means missing, pass --missing {quoted(missing[0])}."))

    def order(key: str) -> tuple[float, str]:
        return float(key) if re.fullmatch(NUMBER_KEY, key) else np.inf, key

    return tuple(groups[key][0] for key in sorted(groups, key=order))


def positions(labels: Sequence[str], known: Sequence[str]) -> Array:
    """The index of each label among the known ones, or −1. Another file may write 0.5 for 0.50."""
    exact = {spelled(label): position for position, label in enumerate(known)}
    alike = {label_key(label): position for position, label in enumerate(known)}
    found = {one: exact.get(spelled(one), alike.get(label_key(one), -1)) for one in set(labels)}
    return np.fromiter(map(found.__getitem__, labels), np.int64, len(labels))


def _plain(item: object) -> object:
    if isinstance(item, np.generic):
        item = item.item()
    if isinstance(item, bytes):
        return item.decode(errors="backslashreplace")
    if isinstance(item, bool):
        return str(item)
    is_missing = not isinstance(item, str) and str(item) in ("nan", "<NA>")
    return None if is_missing else item
