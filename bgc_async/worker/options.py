"""What a worker is told by whoever starts it."""

import time
from collections.abc import Collection
from dataclasses import dataclass

from ..adversaries.view import Adversary
from ..host.clock import Clock
from ..models.definitions import Definition
from ..models.executor_pool import Recipe
from ..models.provenance import Source
from ..samples import Samples


@dataclass(frozen=True)
class WorkerOptions:
    """The main node's protocol sees none of it."""

    model: Definition | None = None
    """It is built in the worker's own process, which must have been started for that."""
    adversary: Adversary | None = None
    coalition: Collection[int] = ()
    all_samples: Samples | None = None
    """For an omniscient adversary."""
    threads: int | None = None
    spare_cores: int = 1
    """Without `threads`, a model of the user's own takes as many of these as is worth while."""
    recipe: Recipe | None = None
    """In place of `model`, for executors in processes of their own."""
    source: Source = Source()  # noqa: RUF009
    """Of the `model`, for the statements that it signs."""
    scratch: str | None = None
    """If it is given, the model runs in a sandbox, and can write only to this folder."""
    main_process: int | None = None
    """The id of the main node's process, if that started it and so is trusted."""
    clock: Clock = time.monotonic
