"""From a request to a job, by the kind of its data."""

import os
import sys
from collections.abc import Mapping

import numpy as np

from ...errors import InputError
from .arrays import prepare_arrays
from .job import Job
from .request import Request
from .settings import is_own_batches


def prepare(request: Request) -> Job:
    is_loop = is_own_batches(request.data)
    if not (is_loop or _is_dataset(request)):
        if request.collate_fn:
            raise InputError("collate_fn is for a Dataset, not for a file or arrays. Leave it out.")
        return prepare_arrays(request)
    from .streamed import prepare_dataset, prepare_loop

    return prepare_loop(request) if is_loop else prepare_dataset(request)


def _is_dataset(request: Request) -> bool:
    data, torch = request.data, sys.modules.get("torch")
    if not torch or data is None or isinstance(data, str | os.PathLike | Mapping):
        return False
    if isinstance(data, torch.utils.data.Dataset | torch.utils.data.DataLoader):
        return True
    if isinstance(data, tuple):
        # Named arrays with more than one value a sample, such as token ids, are not a table.
        is_named = len(data) == 2 and isinstance(data[0], Mapping)
        return is_named and any(np.ndim(column) > 1 for column in data[0].values())
    if isinstance(data, list):
        return bool(request.collate_fn or (data and isinstance(data[0], Mapping)))
    is_table = hasattr(data, "columns") or hasattr(data, "__array__") or hasattr(data, "toarray")
    return hasattr(data, "__getitem__") and not is_table
