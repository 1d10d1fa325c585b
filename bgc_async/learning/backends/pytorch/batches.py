"""Cutting a batch into the micro-batches that are streamed to the workers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....errors import InputError
from ....samples import Array
from ....text import listed, printable
from ...packing import pack, unpack
from ...results import Arrays
from ...units import StreamedUnits, spans, unit_sizes
from .trees import Fields, flatten, rebuild

TARGET_KEYS = ("labels", "label", "targets", "target", "y")


def _leaves(batch: object, path: str = "batch") -> Iterator[tuple[str, Any]]:
    """The tensors and arrays that have rows."""
    if isinstance(batch, Tensor | np.ndarray):
        if batch.ndim:
            yield path, batch
    elif isinstance(batch, Mapping | list | tuple):
        for key, item in batch.items() if isinstance(batch, Mapping) else enumerate(batch):
            yield from _leaves(item, f"{path}[{key!r}]")


def count_rows(batch: object) -> int:
    leaves = dict(_leaves(batch))
    lengths = {len(leaf): path for path, leaf in reversed(leaves.items())}
    if len(lengths) > 1:
        found = listed(f"{printable(path, 60)} has {rows}" for rows, path in lengths.items())
        raise InputError(
            f"a batch is cut along its first dimension, which its tensors must share: {found}. "
            "Expand what all rows have in common, or make it a buffer of the module."
        )
    if not any(lengths):
        raise InputError(
            f"the batch, a {type(batch).__name__}, has no rows. Give a tensor, or tuples, lists "
            "and dicts of tensors whose first dimension is the batch."
        )
    for path in (path for path, leaf in leaves.items() if getattr(leaf, "grad_fn", None)):
        raise InputError(
            f"{printable(path, 60)} was computed from trainable tensors, and no gradient flows "
            "back into a batch. Detach it, or compute it in the loss from a part of the module."
        )
    return next(iter(lengths))


def _zipped(batches: Sequence[Any], rows: int, combine: Callable[[Sequence[Any]], Any]) -> Any:
    """Batches of one form, with each part that has rows combined. The first has `rows` of them."""
    first = batches[0]
    if isinstance(first, Tensor | np.ndarray):
        return combine(batches) if first.ndim else first
    if isinstance(first, Mapping):
        items = {key: _zipped([batch[key] for batch in batches], rows, combine) for key in first}
        return items if isinstance(first, dict) and not isinstance(first, Fields) else Fields(items)
    if not isinstance(first, list | tuple):
        return first
    # Text, such as file names, is collated into a list with one item a row.
    if len(first) == rows and not any(_leaves(first)):
        return combine(batches)
    parts = [_zipped(group, rows, combine) for group in zip(*batches, strict=True)]
    return getattr(first, "_make", type(first))(parts)


def part(batch: Any, start: int, stop: int, rows: int) -> Any:
    return _zipped([batch], rows, lambda group: group[0][start:stop])


def joined(batches: Sequence[Any]) -> Any:
    def join(group: Sequence[Any]) -> Any:
        if isinstance(group[0], Tensor | np.ndarray):
            return torch.cat(list(group)) if isinstance(group[0], Tensor) else np.concatenate(group)
        return [item for items in group for item in items]

    return _zipped(batches, count_rows(batches[0]), join)


def to_micro_batches(batch: object, micro_batch: int) -> StreamedUnits:
    rows = count_rows(batch)
    sizes = unit_sizes(rows, micro_batch)
    packed = [_packed(part(batch, *span, rows)) for span in spans(sizes)]
    return StreamedUnits(np.arange(len(sizes)), sizes, packed)


def _packed(batch: Any) -> Array:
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
