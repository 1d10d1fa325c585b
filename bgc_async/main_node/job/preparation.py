"""From a request to a job, by the kind of its data."""

import os
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...errors import InputError
from ...models.hosted import open_learner
from ...models.learner import AnyLearner
from .arrays import prepare_arrays
from .job import Job, MakeLearner, place_of
from .request import Request
from .settings import is_own_batches


def prepare(request: Request, stack: ExitStack, make: MakeLearner = open_learner) -> Job:
    """The `stack` ends the job's processes."""

    def learner_for(*arguments: Any) -> AnyLearner:
        seat = int(place_of(request).partition(":")[2] or 0)
        stack.callback((learner := make(*arguments, seat=seat)).executor.close)
        return learner

    is_loop = is_own_batches(request.data)
    if not (is_loop or _is_dataset(request)):
        if request.collate_fn:
            raise InputError("collate_fn is for a Dataset, not for a file or arrays. Leave it out.")
        return prepare_arrays(request, learner_for)
    from .streamed import prepare_dataset, prepare_loop

    if is_loop:
        return prepare_loop(request, learner_for)
    return prepare_dataset(request, learner_for, stack)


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
