"""Now and then the main node computes a step itself, which no number of liars can pass.

It computes the whole sum. One response from each pool would cost less, but in a pool of more than
ρ workers, ρ liars can spoil the sum and leave that response true.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..digests import full_digest
from ..errors import DivergedError, TooManyFaultsError
from ..learning.model import AnySum
from ..protocol.answers import Encoder
from ..protocol.events import Conviction
from ..record.history import History
from .attempt import Attempt
from .inner_steps import following
from .self_check import unrepeatable

DEFAULT_CHANCE = 0.01


@dataclass(frozen=True)
class SpotChecks:
    chance: float
    random: Callable[[], float]
    """The system's, since workers know the run's seed."""

    def is_due(self) -> bool:
        """Asked only once the workers have answered, so no timing can warn them."""
        return self.random() < self.chance


def looks_diverged(total: AnySum) -> bool:
    try:
        return total.mean().is_saturated and total.is_checked
    except DivergedError:
        return True


async def spot_check(attempt: Attempt, total: AnySum) -> None:
    """If the sum is false, convicts those who made it so, and ends the run."""
    manager, step = attempt.workers, total.units.step
    job, journal, background = manager.job, manager.journal, manager.background
    with following(job.settings, None, journal) as tick:
        truth = await background(partial(job.model.total, total.input, total.units, tick))
        if np.array_equal(truth, total.values):
            journal.write("spot_check", step=step, passed=True)
            return
        compute = job.model.computer(total.input, total.units, tick)
        compute = job.model.task.cached(compute, len(truth))

        def is_false(worker: int) -> bool:
            response = Encoder(attempt.batch, worker, compute).response
            return full_digest([response]) != attempt.digests[worker]

        heard = sorted(attempt.digests.keys() - journal.history.convicted)
        wrong = [worker for worker in heard if await background(partial(is_false, worker))]
    if not wrong:
        raise unrepeatable(step, "two different gradients for one batch")
    charges = [Conviction(w, "spot-check", digest=attempt.digests[w].hex()) for w in wrong]
    for charge in charges:
        await background(partial(attempt.confirm, charge))
    journal.write("spot_check", step=step, passed=False, wrong=wrong)
    attempt.keep_evidence()
    for charge in charges:
        attempt.record(charge)
    refuse_if_in_doubt(journal.history)


def refuse_if_in_doubt(history: History) -> None:
    if history.header and (doubt := history.spot_checks.doubt()):
        raise TooManyFaultsError(
            f"more than {history.header['settings']['tolerate']} workers are faulty. {doubt} "
            "Train again with a higher --tolerate, or on other machines."
        )
