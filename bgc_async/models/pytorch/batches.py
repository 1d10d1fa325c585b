"""Cutting a batch into the micro-batches that are streamed to the workers.

A batch is a tensor, or tuples, lists and dicts of tensors. Each micro-batch gets:

- of tensors that share their first dimension, its rows;
- of a list with one item a row, such as texts, ragged tensors or dicts of boxes, its items;
- of a list of tensors that each have as many rows as the batch, such as two views, its rows of each
  tensor;
- all numbers and text;
- the batch uncut, whatever it holds, if that has at most `micro_batch` rows.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...samples import Array
from ...text import listed, printable
from ..micro_batches import MicroBatches
from ..packing import pack, unpack
from ..results import Arrays
from ..units import StreamedUnits, Units, spans, unit_sizes
from .trees import Fields, Rows, flatten, rebuild
from .undo import reachable

TARGET_KEYS = ("labels", "label", "targets", "target", "y")


def _leaves(batch: object, path: str = "batch") -> Iterator[tuple[str, Any]]:
    """The tensors, arrays and lists that have rows."""
    if isinstance(batch, Rows) or (isinstance(batch, Tensor | np.ndarray) and batch.ndim):
        yield path, batch
    elif isinstance(batch, Mapping | list | tuple):
        for key, item in _items(batch):
            yield from _leaves(item, f"{path}[{key!r}]")


def _items(batch: Mapping[Any, Any] | Sequence[Any]) -> Iterable[tuple[Any, Any]]:
    return batch.items() if isinstance(batch, Mapping) else enumerate(batch)


def _like(batch: Any, items: list[Any]) -> Any:
    """A container of the same kind, with other items."""
    if not isinstance(batch, Mapping):
        return getattr(batch, "_make", type(batch))(items)
    is_plain = isinstance(batch, dict) and not isinstance(batch, Fields)
    return (dict if is_plain else Fields)(zip(batch, items, strict=True))


def count_rows(batch: object) -> int:
    """The first dimension that most of its tensors have."""
    lengths = Counter(len(leaf) for _, leaf in _leaves(batch))
    return max(lengths, key=lengths.__getitem__, default=0)


def can_be_cut(batch: object) -> bool:
    return len({len(leaf) for _, leaf in _leaves(batch)}) == 1


def _form(item: object) -> object:
    """Equal for items that may be the samples of one batch."""
    if isinstance(item, Tensor | np.ndarray):
        return item.dtype, item.ndim
    if isinstance(item, Mapping):
        return frozenset(item)
    return "sequence" if isinstance(item, list | tuple) else None


def _row_lists(batch: object, path: str = "batch") -> Iterator[tuple[str, Sequence[object]]]:
    """The lists that may have one item a row, the outermost first."""
    if isinstance(batch, list | tuple) and not hasattr(batch, "_make") and any(_leaves(batch)):
        is_fields = path == "batch" and isinstance(batch, tuple)
        if not is_fields and len({_form(item) for item in batch if item is not None}) == 1:
            yield path, batch
    if isinstance(batch, Mapping | list | tuple):
        for key, item in _items(batch):
            yield from _row_lists(item, f"{path}[{key!r}]")


def _marked(batch: object, paths: Collection[str], path: str = "batch") -> object:
    if not isinstance(batch, Mapping | list | tuple):
        return batch
    if path in paths:
        return Rows(batch)
    return _like(batch, [_marked(item, paths, f"{path}[{key!r}]") for key, item in _items(batch)])


def with_rows_marked(batch: object) -> object:
    """With each list that has one item a row as `Rows`.

    A list may also hold several tensors that each have rows, and is taken so if that fits, unless
    its items are dicts.
    """
    if isinstance(batch, MicroBatches) or not (lists := dict(_row_lists(batch))):
        return batch
    plain = count_rows(batch)
    sure = {
        path
        for path, items in lists.items()
        if path != "batch" and len(items) == plain and isinstance(items[0], Mapping)
    }
    readings = [sure]
    # The batch itself comes last, since a list of an input and its target looks like two rows.
    for rows in dict.fromkeys(len(items) for path, items in lists.items() if path != "batch"):
        readings.append({p for p, items in lists.items() if len(items) == rows and p != "batch"})
    for paths in (*readings, set(), lists.keys() & {"batch"}):
        if can_be_cut(marked := _marked(batch, paths) if paths else batch):
            return marked
    return batch


def _zipped(batches: Sequence[Any], rows: int, combine: Callable[[Sequence[Any]], Any]) -> Any:
    """Batches of one form, with each part that has rows combined. The first has `rows` of them."""
    first = batches[0]
    if isinstance(first, Tensor | np.ndarray):
        return combine(batches) if first.ndim else first
    if isinstance(first, Rows):
        return Rows(combine(batches))
    if not isinstance(first, Mapping | list | tuple):
        return first
    # Text, such as file names, is collated into a list with one item a row.
    if not isinstance(first, Mapping) and len(first) == rows and not any(_leaves(first)):
        return combine(batches)
    groups = ([batch[key] for batch in batches] for key, _ in _items(first))
    return _like(first, [_zipped(group, rows, combine) for group in groups])


def part(batch: Any, start: int, stop: int, rows: int) -> Any:
    return _zipped([batch], rows, lambda group: group[0][start:stop])


def joined(batches: Sequence[Any]) -> Any:
    def join(group: Sequence[Any]) -> Any:
        if isinstance(group[0], Tensor | np.ndarray):
            return torch.cat(list(group)) if isinstance(group[0], Tensor) else np.concatenate(group)
        return [item for items in group for item in items]

    return _zipped(batches, count_rows(batches[0]), join)


def checked_rows(batch: object, most_uncut: float) -> int:
    """Refuses a batch that cannot be sent, or that has more rows than that and cannot be cut."""
    if not (rows := count_rows(batch)):
        raise InputError(
            f"the batch, a {type(batch).__name__}, has no rows. Give a tensor, or tuples, lists "
            "and dicts of tensors whose first dimension is the batch."
        )
    if rows > most_uncut and not can_be_cut(batch):
        lengths = {len(leaf): path for path, leaf in reversed(list(_leaves(batch)))}
        found = listed(f"{printable(path, 60)} has {rows}" for rows, path in lengths.items())
        raise InputError(
            f"a batch is cut along its first dimension, which its tensors must share: {found}. "
            "Cut it yourself, and pass bgc_async.MicroBatches([first, second, ...]). What all rows "
            "have in common can also be expanded, or be a buffer of the module."
        )
    return rows


def to_micro_batches(batch: object, micro_batch: int) -> StreamedUnits:
    if isinstance(batch, MicroBatches) and batch:
        parts = [with_rows_marked(one) for one in batch]
        sizes = np.array([checked_rows(one, math.inf) for one in parts])
    else:
        rows = checked_rows(batch := with_rows_marked(batch), micro_batch)
        sizes = unit_sizes(rows, micro_batch)
        parts = [part(batch, *span, rows) for span in spans(sizes)] if sizes[1:].size else [batch]
    return StreamedUnits(np.arange(len(sizes)), sizes, list(map(_packed, parts)))


def first_row(unit: Units) -> Units | None:
    """Of one unit, if that can be cut."""
    if not isinstance(unit, StreamedUnits):
        return unit.head(1)
    if not can_be_cut(batch := unpack_batch(unit.packed[0])):
        return None
    packed = _packed(part(batch, 0, 1, count_rows(batch)))
    return StreamedUnits(unit.numbers, np.array([1]), [packed])


def _packed(batch: Any) -> Array:
    if any(getattr(one, "grad_fn", None) for one in reachable(batch)):
        raise InputError(
            "a tensor in the batch was computed from trainable tensors, and no gradient flows back "
            "into a batch. Detach it, or compute it in the loss from a part of the module."
        )
    arrays: Arrays = {}
    tree, targets = flatten(batch, arrays, "the batch"), len(arrays) - 1
    if isinstance(batch, Mapping):
        entries = dict(next(iter(tree.values())))
        named = [entries[key] for key in TARGET_KEYS if isinstance(entries.get(key), dict)]
        targets = int(named[0].get("tensor", targets)) if named else targets
    return pack({"tree": tree, "features": 0, "targets": targets}, list(arrays.values()))


def unpack_batch(packed: Array) -> Any:
    header, arrays = unpack(packed)
    return rebuild(header["tree"], {str(number): array for number, array in enumerate(arrays)})
