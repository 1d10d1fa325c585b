"""The steps of a loop that the user drives. A call that fails can be made again."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..models.executor import AnyInput, AnySum
from ..models.hosted import HostedLearner
from ..models.results import MeanGradient
from ..models.units import StepUnits
from ..store.history import COSTS
from ..text import listed
from .job.settings import LOCAL_OPTIONS
from .session import MainNode
from .opening import open_run
from .reminders import reminding

if TYPE_CHECKING:
    from ..models.pytorch import own_module

LOOP_OPTIONS = {"steps", "lr", "optimizer", "scheduler", "resume", "checkpoint_every"}
LOOP_OPTIONS |= {"local_steps", *LOCAL_OPTIONS}


class UserLoop:
    def __init__(self, node: MainNode) -> None:
        self.node, self._turn = node, asyncio.Lock()
        self._own: own_module.OwnModule | None = None
        job = node.job
        if isinstance(job.learner, HostedLearner) and job.executor.traits.kernels:
            from ..models.pytorch.own_module import OwnModule

            self._own = OwnModule(job.learner, job.definition)

    def initial(self) -> object:
        learner = self.node.job.learner
        if self._own:
            return self._own.initial()
        return (
            learner.invoke("initial") if isinstance(learner, HostedLearner) else learner.initial()
        )

    def receive(self, total: AnySum, parameters: Any) -> MeanGradient:
        return self._own.receive(total, parameters) if self._own else total.mean()

    def plain(self, parameters: object, units: StepUnits) -> object:
        """The parameters as the learner takes them."""
        if self._own:
            return self._own.follow(parameters, units, self.node.workers.may_renew)
        return parameters

    def check_open(self) -> None:
        if self.node.background.is_closed:
            raise InputError("the workers have been stopped. Call this inside the `with` block.")

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[int]:
        """Gives the next step's number. The main node computes only within a turn."""
        node = self.node
        async with self._turn:
            self.check_open()
            try:
                yield node.journal.history.steps
            finally:
                await node.background(lambda: None)

    async def wait_for_workers(self) -> None:
        """Wait for the workers now, on the job's own first parameters."""
        node, job = self.node, self.node.job
        async with self.turn():
            first = await node.background(job.learner.initial)
            step_units = await node.background(lambda: job.draw(0))
            step_input = await node.background(lambda: job.learner.step_input(first))
            await node.workers.set_up(step_units, step_input)

    async def total(
        self, parameters: object, step_units: StepUnits, is_alone: bool = False
    ) -> AnySum:
        which = f"step {step_units.step}" if step_units.step else "the first step"
        with reminding(self.node.journal.show, f"preparing {which}"):
            step_input = await self.node.background(lambda: self._follow(parameters, step_units))
        return await self.node.total(step_units, step_input, is_alone)

    def _follow(self, parameters: object, step_units: StepUnits) -> AnyInput:
        return self.node.job.learner.follow(self.plain(parameters, step_units), step_units)


class ClusterHandle:
    """What a user's loop holds. It can still be read after the workers have stopped."""

    def __init__(self, steps: UserLoop) -> None:
        self._steps, self._node = steps, steps.node

    @property
    def convicted(self) -> list[int]:
        """The workers that were shown to be faulty so far, sorted."""
        return sorted(self._node.journal.history.convicted)

    @property
    def doubt(self) -> str | None:
        """Why the gradients so far may be false, once more than s workers have been convicted."""
        doubt = self._node.journal.history.doubt
        return doubt.text if doubt else None

    @property
    def run_dir(self) -> str:
        """The run's folder."""
        return str(self._node.folder.path)


@asynccontextmanager
async def open_user_loop(
    data: object, options: Mapping[str, object], decided: set[str]
) -> AsyncIterator[UserLoop]:
    if stray := sorted(decided.intersection(options)):
        raise InputError(f"your own loop decides {listed(stray)}. Leave that out.")
    if options.get("compress"):
        raise InputError(
            "compress needs local steps, and your own loop asks for each exact gradient. Leave it "
            "out, or use train() with local_steps."
        )
    async with open_run(data, options, own_loop=True) as run:
        yield UserLoop(run.node)
        history = run.node.journal.history
        run.node.journal.write(
            "run_finished",
            steps=history.steps,
            convicted=sorted(history.convicted),
            **{name: history.costs[name] for name in COSTS},
            spot_checks=history.spot_checks,
        )
