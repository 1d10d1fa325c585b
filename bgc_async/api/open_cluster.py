"""Verified gradients for a training loop of the user's own, on data that the workers hold."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from ..main_node.job.settings import OPTIONS
from ..main_node.session import Session
from ..models.hosted import HostedLearner
from ..models.units import StepUnits
from ..options import naming_keywords, takes_options
from ..samples import Array
from .handle import LOOP_OPTIONS, ClusterHandle, open_for_a_loop

if TYPE_CHECKING:
    from ..models.pytorch import own_module


@dataclass(frozen=True, eq=False)
class VerifiedGradient:
    """What `Cluster.gradient` returns. `open_cluster` has an example."""

    gradient: Array
    """Flat float64: the mean over the batch."""
    loss: float
    """The mean over the batch, verified like the gradient."""


class Cluster(ClusterHandle):
    """Running workers. `open_cluster` makes one, and has an example."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._job, self._learner = session.job, session.job.learner
        self._module: own_module.OwnModule | None = None
        if isinstance(self._learner, HostedLearner) and self._job.executor.traits.kernels:
            from ..models.pytorch.own_module import OwnModule

            self._module = OwnModule(self._learner, self._job.definition)

    def _followed(self, parameters: object, units: StepUnits) -> object:
        """The parameters as the learner takes them."""
        if self._module:
            return self._module.follow(parameters, units, self._session.workers.may_renew)
        return parameters

    def initial_parameters(self) -> Any:
        """A flat array, or for a PyTorch model a copy of the module."""
        if self._module:
            return self._module.initial()
        if isinstance(self._learner, HostedLearner):
            return self._learner.invoke("initial")
        return self._learner.initial()

    @naming_keywords
    async def gradient(self, parameters: Any) -> VerifiedGradient:
        """The exact gradient of the next batch, at `parameters`.

        If you pass a module, this sets each `.grad` and updates the buffers. A call that fails or
        is cancelled can be repeated.
        """
        session = self._session
        async with session.turn() as step:
            units = await session.background(partial(self._job.draw, step))
            step_input = await session.prepared(
                step, lambda: self._learner.follow(self._followed(parameters, units), units)
            )
            mean = (total := await session.step(units, step_input)).mean()
            if self._module:
                await session.background(partial(self._module.receive, total, parameters))
        if mean.is_saturated:
            session.journal.notice_once(
                "saturated", "most samples are clipped: training may diverge."
            )
        return VerifiedGradient(mean.gradient, mean.loss)

    @naming_keywords
    async def evaluate(self, parameters: object) -> dict[str, float | None]:
        """`test_accuracy` and `test_rmse`, and `test_loss` for a model that has neither."""
        session, job = self._session, self._job
        async with session.turn() as step:
            scores = await session.background(
                lambda: job.evaluate(self._followed(parameters, job.draw(step)))
            )
        session.journal.write("evaluation", step=max(0, step - 1), **scores)
        return scores


@takes_options(OPTIONS, hidden={*LOOP_OPTIONS, "compress"})
@asynccontextmanager
@naming_keywords
async def open_cluster(data: object = None, **options: Any) -> AsyncIterator[Cluster]:
    """Start workers that hold the data, so that you can write your own loop for any model.

    Use it in `async with`, which gives a `Cluster` and stops the workers at the end. Its arguments
    are those of `train`, except the ones that control the loop. The log can be audited, but not
    replayed or resumed.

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
    async with open_for_a_loop(data, options, LOOP_OPTIONS) as session:
        job, background = session.job, session.background
        first = await background(lambda: job.learner.step_input(job.learner.initial()))
        await session.workers.set_up(await background(partial(job.draw, 0)), first)
        yield Cluster(session)
