"""Verified gradients for a training loop of the user's own, on data that the workers hold."""

from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Never

from numpy.typing import ArrayLike

from ..adversaries import Adversary
from ..main_node.user_loop import LOOP_OPTIONS, ClusterHandle, open_user_loop
from ..models.definitions import Definition
from ..options import ColumnNames, PathLike, given_options
from ..samples import Array
from ..store.log import Record

if TYPE_CHECKING:
    from distributed import Client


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
        return self._node.job.learner.initial()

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
        mean = node.job.learner.receive(total, parameters)
        if mean.is_saturated:
            node.journal.notice_once("saturated", "most samples are clipped: training may diverge.")
        return VerifiedGradient(mean.gradient, mean.loss)

    async def evaluate(self, parameters: object) -> dict[str, float | None]:
        """`test_accuracy` and `test_rmse`, and `test_loss` for a model that has neither."""
        node = self._node
        async with self._steps.turn() as step:
            scores = await node.background(lambda: node.job.evaluate(parameters))
        node.journal.write("evaluation", step=max(0, step - 1), **scores)
        return scores


@asynccontextmanager
async def open_cluster(
    data: object = None,
    *,
    test_data: object = None,
    target: ColumnNames | None = None,
    task: str | None = None,
    test_fraction: float | None = None,
    drop: ColumnNames | None = None,
    categorical: ColumnNames | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    raw_features: bool | None = None,
    model: Definition | None = None,
    loss: Callable[..., object] | None = None,
    collate_fn: Callable[[list[Any]], object] | None = None,
    batch_size: int | str | None = None,
    micro_batch: int | None = None,
    seed: int | None = None,
    portable: bool | None = None,
    workers: int | None = None,
    tolerate: int | None = None,
    redundancy: int | None = None,
    assignment: PathLike | ArrayLike | None = None,
    attacks: Mapping[int, Adversary | str] | None = None,
    leaf: str | None = None,
    timeout: float | None = None,
    spot_check: float | None = None,
    threads: int | None = None,
    rebalance: bool | None = None,
    single: bool | None = None,
    listen: str | None = None,
    key: PathLike | None = None,
    authorized: PathLike | None = None,
    dask: "str | Client | None" = None,
    out: PathLike | None = None,
    on_event: Callable[[Record], None] | None = None,
    **unknown: Never,
) -> AsyncIterator[Cluster]:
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
    async with open_user_loop(data, given_options(locals(), "data"), LOOP_OPTIONS) as steps:
        await steps.wait_for_workers()
        yield Cluster(steps)
