"""Now and then the main node computes a step itself, which no number of liars can pass.

It computes the whole sum. One response from each pool would cost less, but in a pool of more than
ρ workers, ρ liars can spoil the sum and leave that response true.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..digests import full_digest
from ..errors import DivergedError, TooManyFaultsError
from ..host.files import WriteError
from ..models.executor import AnySum
from ..protocol.answers import Compute, Encoder
from ..protocol.events import Conviction
from ..store.history import History
from .attempt import Attempt
from .background import to_the_end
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
    check = _check(attempt, total)
    # Local steps can be broken off. Anything else has to be waited for, so its result is kept.
    await (check if attempt.job.settings.islands else to_the_end(check))


async def _check(attempt: Attempt, total: AnySum) -> None:
    job, journal, background = attempt.job, attempt.journal, attempt.background
    with following(job.settings, None, journal) as tick:
        truth = await background(partial(job.executor.total, total.input, total.units, tick))
        journal.write(
            "spot_check", step=total.units.step, passed=np.array_equal(truth, total.values)
        )
        if journal.history.reliance.has_failed_a_check:
            try:
                await _convict(attempt, attempt.computer(tick))
            finally:
                await attempt.settle()
            refuse_after_a_failed_check(journal.history)


async def _convict(attempt: Attempt, compute: Compute) -> None:
    journal, background = attempt.journal, attempt.background

    def is_false(worker: int) -> bool:
        response = Encoder(attempt.batch, worker, compute).response
        return full_digest([response]) != attempt.digests[worker]

    with suppress(WriteError):
        journal.log.sync()
    charges = [
        Conviction(worker, "spot-check", digest=attempt.digests[worker].hex())
        for worker in sorted(attempt.digests.keys() - journal.history.convicted)
        if await background(partial(is_false, worker))
    ]
    if not charges:
        raise unrepeatable(attempt.batch.step, "two different gradients for one batch")
    for charge in charges:
        await background(partial(attempt.confirm, charge))
    attempt.keep_evidence()
    for charge in charges:
        attempt.record(charge)


def refuse_after_a_failed_check(history: History) -> None:
    if history.header and history.reliance.has_failed_a_check and (doubt := history.reliance.doubt):
        raise TooManyFaultsError(
            f"more than {history.header['settings']['tolerate']} workers are faulty. {doubt.text} "
            "Use a higher --tolerate, or other machines."
        )
