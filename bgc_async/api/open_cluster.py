"""Verified gradients for a training loop of the user's own, on data that the workers hold."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from ..main_node.job.settings import OPTIONS
from ..main_node.user_loop import LOOP_OPTIONS, ClusterHandle, open_user_loop
from ..options import naming_keywords, takes_options
from ..samples import Array


@dataclass(frozen=True, eq=False)
class VerifiedGradient:
    """What `Cluster.gradient` returns. `open_cluster` has an example."""

    gradient: Array
    """Flat float64: the mean over the batch."""
    loss: float
    """The mean over the batch, verified like the gradient."""


class Cluster(ClusterHandle):
    """Running workers. `open_cluster` makes one, and has an example."""

    def initial_parameters(self) -> Any:
        """A flat array, or for a PyTorch model a copy of the module."""
        return self._steps.initial()

    @naming_keywords
    async def gradient(self, parameters: object) -> VerifiedGradient:
        """The exact gradient of the next batch, at `parameters`.

        Given a module, it follows that as `protect` does, replaces each `.grad` and updates the
        buffers. A call that fails or is cancelled can be made again.
        """
        node = self._node
        async with self._steps.turn() as step:
            total = await self._steps.total(
                parameters, await node.background(lambda: node.job.draw(step))
            )
            mean = await node.background(lambda: self._steps.receive(total, parameters))
        if mean.is_saturated:
            node.journal.notice_once("saturated", "most samples are clipped: training may diverge.")
        return VerifiedGradient(mean.gradient, mean.loss)

    @naming_keywords
    async def evaluate(self, parameters: object) -> dict[str, float | None]:
        """`test_accuracy` and `test_rmse`, and `test_loss` for a model that has neither."""
        node = self._node
        async with self._steps.turn() as step:
            scores = await node.background(
                lambda: node.job.evaluate(self._steps.plain(parameters, node.job.draw(step)))
            )
        node.journal.write("evaluation", step=max(0, step - 1), **scores)
        return scores


@takes_options(OPTIONS, hidden={*LOOP_OPTIONS, "compress"})
@asynccontextmanager
@naming_keywords
async def open_cluster(data: object = None, **options: Any) -> AsyncIterator[Cluster]:
    """Start workers that hold the data, for a loop of your own over any model.

    It gives a `Cluster`, and stops the workers on leaving. Its arguments are those of `train`, less
    those that belong to the loop. The log can be audited, but not replayed or resumed.

    Examples:
        >>> import asyncio
        >>> async def main():
        ...     async with bgc_async.open_cluster(attacks={2: "random"}) as cluster:
        ...         parameters = cluster.initial_parameters()
        ...         for _ in range(10):
        ...             parameters -= 0.1 * (await cluster.gradient(parameters)).gradient
        ...     return cluster.convicted
        >>> asyncio.run(main())
        [2]
    """
    async with open_user_loop(data, options, LOOP_OPTIONS) as steps:
        await steps.wait_for_workers()
        yield Cluster(steps)
