"""Batches from a map-style Dataset, drawn at the main node."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset, default_collate

from ...errors import InputError, PluginError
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

    def __len__(self) -> int:
        return len(self._source)

    def take(self, rows: Sequence[int], seed: int) -> Any:
        """Random augmentation follows `seed`, so a resume and a replay draw the same."""
        try:
            # Workers are sent the batch, so an operator that is not portable affects only a replay.
            with deterministic(seed, self._is_portable, is_strict=False), seeded(seed):
                if callable(many := getattr(self._source, "__getitems__", None)):
                    return self._collate(many(list(rows)))
                return self._collate([self._source[row] for row in rows])
        except Exception as error:
            raise PluginError(
                f"loading or collating a batch raised {describe(error)}. Check the Dataset, and "
                "give samples of unequal shapes a collate_fn that pads them."
            ) from error
