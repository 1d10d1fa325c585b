"""Sources that are already arrays: from Python, .npy and .npz files, and IDX folders."""

import math
import re
import struct
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bgc_async.data.files import read_bytes, reading, require_memory
from bgc_async.data.spelling import label_key, name_key, number_text, quoted, some
from bgc_async.errors import InputError
from bgc_async.samples import Array
from bgc_async.text import describe, printable

_FEATURE_KEYS = ("x", "features", "data", "images", "inputs", "arr0")
_TARGET_KEYS = ("y", "targets", "target", "labels", "label", "arr1")
_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


@dataclass(frozen=True)
class Block:
    """Numeric features without names, one sample along the first axis."""

    origin: str
    features: Array
    targets: Array | None = None
    test: "Block | None" = None
    sparse: bool = False
    """From LIBSVM text: column k holds index k, and indices past the last column are zero."""
    spellings: list[str] = field(default_factory=list)
    """The labels as the file wrote them."""

    def __post_init__(self) -> None:
        if self.features.dtype.kind not in "biuf":
            raise InputError(
                f"{self.origin}: features must be real numbers, not {self.features.dtype}. "
                "Pass a data frame or a CSV file for text columns."
            )
        if self.features.ndim == 0 or self.features.size == 0:
            raise InputError(f"{self.origin}: there are no samples, or they have no features.")
        if self.targets is not None:
            require_one_each(self.targets, len(self), self.origin)

    def __len__(self) -> int:
        return len(self.features)

    def place(self, row: int) -> str:
        return f"{self.origin}, sample {row} (from 0)"


def require_one_each(targets: Array, count: int, origin: str) -> None:
    if targets.shape[:1] != (count,) or targets.size == 0:
        raise InputError(
            f"{origin}: {count:,} samples, but targets of shape {targets.shape}. "
            "Give one target for each sample, along the first axis."
        )


def as_array(values: object, what: str) -> Array:
    """Anything that NumPy understands, a tensor or a SciPy sparse matrix."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
    if hasattr(values, "toarray") and hasattr(values, "shape"):
        require_memory(12 * math.prod(values.shape), f"The dense form of the {what}")
        values = values.toarray()
    if np.ma.is_masked(values):
        values = np.where(np.ma.getmaskarray(np.ma.asarray(values)), np.nan, np.asarray(values))
    try:
        return np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The {what} are not an array ({describe(error)}). Give every sample the same shape."
        ) from None


def as_targets(values: object, as_labels: bool, missing: Collection[str]) -> Array:
    """With `as_labels`, those that are declared categorical become text."""
    targets, kind = (
        as_array(values, "targets"),
        getattr(values, "dtype", getattr(values, "type", "")),
    )
    is_declared = as_labels and re.match("(?i)categor|enum|dictionary", str(kind))
    if not (is_declared or missing):
        return targets
    gaps = {"nan", "None", "<NA>", *map(label_key, missing)}

    def plain(item: object) -> object:
        text = number_text(item) if isinstance(item, float) else str(item)
        is_gap = label_key(text) in gaps and (text in missing or not isinstance(item, str))
        return None if is_gap else text if is_declared else item

    return np.array([*map(plain, targets.ravel().tolist())], object).reshape(targets.shape)


def read_digits() -> Block:
    block = read_npz(Path(__file__).with_name("digits") / "digits.npz", ())
    return replace(block, origin="The digits")


def read_npy(path: Path) -> Array:
    require_memory(2 * path.stat().st_size, printable(path))
    return np.array(np.load(path, mmap_mode="r"))  # Mapping checks the header against the size.


def read_npz(path: Path, targets: tuple[str, ...]) -> Block:
    origin, target = printable(path), next(iter(targets), None)
    if len(targets) > 1:
        raise InputError(f"{origin} takes one --target. Stack the targets in one array.")
    with np.load(path) as stored:
        names = {name_key(name): name for name in stored.files}

        def find(keys: tuple[str, ...], *parts: str) -> Array | None:
            spelled = (n for part in parts for key in keys for n in (key + part, part + key))
            name = next((names[n] for n in spelled if n in names), None)
            try:
                return None if name is None else np.asarray(stored[name])
            except ValueError as error:
                raise InputError(
                    f"{origin}: {quoted(name)} cannot be read ({describe(error)}). "
                    "Save arrays of numbers or of str, not of objects."
                ) from None

        target_keys = (name_key(target), *_TARGET_KEYS) if target else _TARGET_KEYS
        if target and find(target_keys[:1], "", "train") is None:
            raise InputError(f"{origin} has no array {quoted(target)}, only {some(stored.files)}.")
        features, held_out = find(_FEATURE_KEYS, "train", ""), find(_FEATURE_KEYS, "test")
        test = None if held_out is None else Block(origin, held_out, find(target_keys, "test"))
        if features is not None:
            return Block(origin, features, find(target_keys, "train", ""), test)
        if test is None:
            raise InputError(
                f"{origin} holds {some(stored.files) or 'nothing'}. Name the arrays X and y: "
                "numpy.savez(path, X=..., y=...), with X_test and y_test for a test set."
            )
        return test


def read_idx_folder(folder: Path) -> Block:
    files = sorted(path for path in folder.iterdir() if path.is_file())

    def find(part: str, kind: str) -> list[Path]:
        pattern = rf"(?i)(?!\.)(.*[-_])?({part})[-_]{kind}[-_.]idx\d[-_]ubyte(\.gz)?"
        found = [path for path in files if re.fullmatch(pattern, path.name)]
        if len({path.name.removesuffix(".gz") for path in found}) > 1:
            raise InputError(
                f"{printable(folder)} holds several data sets: "
                f"{some([path.name for path in found])}. Give each a folder of its own."
            )
        return found

    def block(part: str, test: Block | None = None) -> Block:
        images, labels = find(part, "images"), find(part, "labels")
        if not (images and labels):
            name = f"{part.split('|')[0]}-{'labels-idx1' if images else 'images-idx3'}-ubyte"
            raise InputError(
                f"{printable(folder)} is a folder without {name}[.gz]. "
                "Name a folder of MNIST-style IDX files, or a data file."
            )
        return Block(printable(images[0]), _read_idx(images[0]), _read_idx(labels[0]), test)

    has_test = find("t10k|test", "images") or find("t10k|test", "labels")
    return block("train", block("t10k|test") if has_test else None)


def _read_idx(path: Path) -> Array:
    with reading(path) as origin:
        data = read_bytes(path, growth=5)
    if len(data) > 4 and data[:2] == b"\0\0" and data[2] in _IDX_TYPES and 0 < data[3] <= 8:
        dtype, start = np.dtype(_IDX_TYPES[data[2]]), 4 + 4 * data[3]
        shape = struct.unpack(f">{data[3]}I", data[4:start].ljust(start - 4, b"\0"))
        if len(data) == start + math.prod(shape) * dtype.itemsize:
            return np.frombuffer(data, dtype, offset=start).reshape(shape)
    raise InputError(f"{origin} is not a complete IDX file. Download or copy it again.")
