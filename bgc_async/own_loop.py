"""Verified gradients for a training loop of the user's own."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from .errors import InputError
from .record.history import COSTS
from .run.main_node import MainNode
from .run.opening import open_run
from .samples import Array
from .text import listed

_LOOP_OPTIONS = {"steps", "lr", "optimizer", "scheduler", "resume", "checkpoint_every"}


@dataclass(frozen=True, eq=False)
class VerifiedGradient:
    gradient: Array
    """Flat float64: the mean over the batch."""
    loss: float


class Cluster:
    """Running workers. `open_cluster` makes one."""

    def __init__(self, node: MainNode) -> None:
        self._node, self._turn = node, asyncio.Lock()
        self._step = 0

    @property
    def convicted(self) -> list[int]:
        return sorted(self._node.journal.history.convicted)

    @property
    def run_dir(self) -> str:
        return str(self._node.folder.path)

    def initial_parameters(self) -> Any:
        """A flat array, or for a PyTorch model a copy of the module."""
        return self._node.job.model.initial()

    async def gradient(self, parameters: Any) -> VerifiedGradient:
        """The exact gradient of the next batch.

        Given a module, it also sets each `.grad` and updates the buffers.
        """
        node, model = self._node, self._node.job.model
        async with self._turn:
            encoded, units = model.encode(parameters), node.job.units(self._step)
            total = await node.total(self._step, encoded, units)
            self._step += 1
            reading = await node.background(
                lambda: model.read(total.values, total.samples, parameters)
            )
        if reading.saturated:
            node.journal.notice_once("saturated", "most samples are clipped: training may diverge.")
        return VerifiedGradient(reading.gradient, reading.loss)

    async def evaluate(self, parameters: Any) -> dict[str, float | None]:
        """`test_accuracy` and `test_rmse`, of which one is None."""
        scores = await self._node.background(lambda: self._node.job.evaluate(parameters))
        self._node.journal.write("evaluation", step=max(0, self._step - 1), **scores)
        return scores


@asynccontextmanager
async def open_cluster(data: object = None, **options: Any) -> AsyncIterator[Cluster]:
    """Start workers, and stop them on leaving. Takes the options of `train`, but for the loop's."""
    if stray := sorted(_LOOP_OPTIONS.intersection(options)):
        raise InputError(f"your own loop decides {listed(stray)}. Leave that out.")
    async with open_run(data, options, own_loop=True) as run:
        await run.muster()
        yield Cluster(run.node)
        history = run.node.journal.history
        run.node.journal.write(
            "run_finished",
            steps=history.steps,
            convicted=sorted(history.convicted),
            **{name: history.costs[name] for name in COSTS},
        )
