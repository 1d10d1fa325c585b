"""Batches from a map-style Dataset, drawn at the main node.

A child process loads them from a copy of the Dataset, since augmentation needs the global
generators seeded. A Dataset that cannot be copied, or that is only tensors, is read in the user's
process.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from ...errors import InputError, PluginError
from ...host.child import Child
from ...host.parcels import Parcel
from ...text import describe
from ..seeding import seeded
from .determinism import deterministic


class Columns:
    """Arrays by name and their targets, as the samples of a Dataset."""

    def __init__(self, features: Mapping[str, Any], targets: Any) -> None:
        self._features = {name: torch.as_tensor(array) for name, array in features.items()}
        self._targets = torch.as_tensor(targets)
        if len({len(self._targets), *map(len, self._features.values())}) > 1:
            raise InputError("the arrays differ in length. Give each one row for every target.")

    def __len__(self) -> int:
        return len(self._targets)

    def __getitem__(self, row: int) -> object:
        def taken(tensor: torch.Tensor) -> torch.Tensor:
            return tensor[row].float() if tensor.dtype == torch.float64 else tensor[row]

        return {name: taken(t) for name, t in self._features.items()}, taken(self._targets)


class Batches:
    def __init__(
        self, source: Any, collate: Callable[[list[Any]], Any] | None, is_portable: bool
    ) -> None:
        self._is_portable = is_portable
        if isinstance(source, DataLoader):
            raise InputError(
                "train() draws its own batches, so that it can resume and replay them. Pass "
                "loader.dataset and collate_fn=loader.collate_fn, or keep your loop and use "
                "protect()."
            )
        if isinstance(source, tuple):
            source = Columns(*source)
        if isinstance(source, IterableDataset) or not hasattr(source, "__len__"):
            raise InputError(
                "train() needs a Dataset with __len__ and __getitem__. To train on a stream, keep "
                "your loop and use protect()."
            )
        self._source, self._collate = source, collate or default_collate
        self._child: Child | None = None
        if collate or type(source) not in (Columns, TensorDataset):
            with suppress(Exception):
                if not (parcel := Parcel((source, self._collate))).left_out:
                    child = Child([__name__, *parcel.libraries])
                    self._copy, self._child = child.keep(Parcel.open, parcel), child

    def close(self) -> None:
        if self._child:
            self._child.close()

    def __len__(self) -> int:
        return len(self._source)

    def take(self, rows: Sequence[int], seed: int) -> Any:
        """Random augmentation follows `seed`, so a resume and a replay draw the same."""
        try:
            if self._child:
                return self._child.call(_seeded_batch, self._copy, rows, seed, self._is_portable)
            return _batch(self._source, self._collate, rows)
        except Exception as error:
            raise PluginError(
                f"loading or collating a batch raised {describe(error)}. Check the Dataset, and "
                "give samples of unequal shapes a collate_fn that pads them."
            ) from error


def _batch(source: Any, collate: Callable[[list[Any]], Any], rows: Sequence[int]) -> Any:
    if callable(many := getattr(source, "__getitems__", None)):
        return collate(many(list(rows)))
    return collate([source[row] for row in rows])


def _seeded_batch(copy: tuple[Any, Any], rows: Sequence[int], seed: int, is_portable: bool) -> Any:
    # Workers are sent the batch, so an operator that is not portable affects only a replay.
    with deterministic(seed, is_portable, is_strict=False), seeded(seed):
        return _batch(*copy, rows)
