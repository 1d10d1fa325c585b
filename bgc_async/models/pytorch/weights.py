"""Digests of a module's final weights for the log, and whether a saved file has those weights.

Each tensor has a digest of its own, since a file may hold only some, under shorter names: the
Trainer leaves out tied weights, and PEFT saves only the adapter.
"""

import hashlib
import importlib
import json
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...digests import full_digest, shortened
from ...errors import InputError
from ...text import describe, printable
from .memory import is_dense, mirrored
from .values import label_of


def _digest(tensor: Tensor) -> str:
    label = np.frombuffer(json.dumps(label_of(tensor)).encode(), np.uint8)
    return shortened(full_digest([label, mirrored(tensor)]))


def final_weights(module: nn.Module) -> dict[str, object]:
    every = chain(
        module.named_parameters(remove_duplicate=False), module.named_buffers("", True, False)
    )
    tensors = {name: one for name, one in every if is_dense(one)}
    weights = {name: _digest(one) for name, one in tensors.items()}
    whole = hashlib.sha256(json.dumps(weights, sort_keys=True).encode()).hexdigest()
    trained = [name for name, one in tensors.items() if one.requires_grad]
    return {"weights_sha256": whole, "weights": weights, "trained": trained}


def difference(finished: Mapping[str, Any], path: Path) -> str | None:
    """From the log's last event. It completes "the file ..."."""
    found = [_difference(finished, state) for state in _state_dicts(_load(path))]
    return None if None in found else next(iter(found), "holds no state_dict")


def _load(path: Path) -> object:
    shards = sorted(path.glob("*.safetensors")) if path.is_dir() else [path]
    try:
        if shards and shards[0].suffix == ".safetensors":
            load = importlib.import_module("safetensors.torch").load_file
            return {name: one for shard in shards for name, one in load(shard).items()}
        return torch.load(path, "cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"cannot read weights from {printable(path)} ({describe(error)}). Give a state_dict "
            "from torch.save, a .safetensors file, or a folder of those."
        ) from error


def _state_dicts(saved: object) -> Iterator[Mapping[str, object]]:
    """A checkpoint may hold one among other things."""
    if isinstance(saved, Mapping) and any(map(is_dense, saved.values())):
        yield saved
    if isinstance(saved, Mapping | list | tuple):
        for item in saved.values() if isinstance(saved, Mapping) else saved:
            yield from _state_dicts(item)


def _difference(finished: Mapping[str, Any], state: Mapping[str, object]) -> str | None:
    logged, present = finished["weights"], set()
    for name, tensor in state.items():
        if isinstance(tensor, Tensor):
            if not (own_name := _counterpart(str(name).replace("_orig_mod.", ""), logged)):
                return f"has {printable(name)}, which the run's module lacks"
            if logged[own_name] != _digest(tensor):
                return f"has other values in {printable(name)}"
            present.add(logged[own_name])
    lacking = (name for name in finished["trained"] if logged[name] not in present)
    return next((f"lacks {printable(name)}, which was trained" for name in lacking), None)


def _counterpart(name: str, names: Mapping[str, str]) -> str | None:
    """The shortest name that has all of this one's parts, in order."""

    def has_all(other: str) -> bool:
        parts = iter(other.split("."))
        return all(part in parts for part in name.split("."))

    return name if name in names else min(filter(has_all, names), key=len, default=None)
