"""Verified gradients for a training loop of the user's own, on data that the workers hold."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from .run.user_loop import LOOP_OPTIONS, ClusterHandle, open_user_loop
from .samples import Array


@dataclass(frozen=True, eq=False)
class VerifiedGradient:
    gradient: Array
    """Flat float64: the mean over the batch."""
    loss: float


class Cluster(ClusterHandle):
    """Running workers. `open_cluster` makes one."""

    def initial_parameters(self) -> Any:
        """A flat array, or for a PyTorch model a copy of the module."""
        return self._node.job.learner.initial()

    async def gradient(self, parameters: Any) -> VerifiedGradient:
        """The exact gradient of the next batch.

        Given a module, it also sets each `.grad` and updates the buffers.
        """
        node = self._node
        async with self._steps.turn() as step:
            total = await self._steps.total(
                parameters, await node.background(lambda: node.job.draw(step))
            )
        mean = node.job.learner.receive(total, parameters)
        if mean.is_saturated:
            node.journal.notice_once("saturated", "most samples are clipped: training may diverge.")
        return VerifiedGradient(mean.gradient, mean.loss)

    async def evaluate(self, parameters: Any) -> dict[str, float | None]:
        """`test_accuracy` and `test_rmse`, and `test_loss` for a model that has neither."""
        node = self._node
        async with self._steps.turn() as step:
            scores = await node.background(lambda: node.job.evaluate(parameters))
        node.journal.write("evaluation", step=max(0, step - 1), **scores)
        return scores


@asynccontextmanager
async def open_cluster(data: object = None, **options: Any) -> AsyncIterator[Cluster]:
    """Start workers, and stop them on leaving. Takes the options of `train`, but for the loop's."""
    async with open_user_loop(data, options, LOOP_OPTIONS) as steps:
        await steps.wait_for_workers()
        yield Cluster(steps)
