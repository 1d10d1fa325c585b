"""The main node checks itself before it accuses a worker over a model of the user's own.

An honest worker is convicted whenever a unit depends on something besides its step's bytes. Such a
model contradicts itself sooner or later, and then the run stops with nobody accused.

It computes the disputed unit on a fresh copy of the model, and again on its own, up to 256 times in
half a second. It also repeats a unit from when the workers joined. A model that strays too rarely
for that to show can still get an honest worker convicted.
"""

from contextlib import closing

import numpy as np

from ..coding.code import Batch
from ..digests import full_digest, vector_digest
from ..errors import PluginError, TooManyFaultsError
from ..host.clock import Clock
from ..models.calibration import UNREPEATABLE
from ..models.executor import AnyInput, Executor
from ..models.fingerprints import Fingerprint
from ..models.units import StepUnits, Units
from ..protocol.answers import Encoder
from ..protocol.events import Conviction
from ..protocol.workers import Query
from .job.job import Job

_MOST_REPEATS, _REPEAT_SECONDS = 256, 0.5
"""Enough to catch a model that strays in one pass of fifty, if it is small."""


class SelfCheck:
    """Remembers the probe, and a whole unit, as they came out when the workers were set up."""

    def __init__(self, job: Job, probe: Fingerprint, whole: Units, clock: Clock) -> None:
        self._job, self._clock, self._fingerprints = job, clock, [probe]
        self._constants = job.executor.traits.constants
        if probe.units.sizes.sum() < whole.sizes.sum():
            self._fingerprints.append(
                Fingerprint.take(job.executor, probe.input, whole, clock, is_brief=False)
            )

    def has_moved(self) -> bool:
        executor = self._job.executor
        if executor.traits.constants is not self._constants:
            return False
        return not all(one.holds(executor) for one in self._fingerprints)

    def confirm(
        self, step_input: AnyInput, step_units: StepUnits, batch: Batch, conviction: Conviction
    ) -> None:
        if conviction.reason != "malformed":
            with closing(self._job.fresh_executor()) as fresh:
                self._confirm(fresh, step_input, step_units, batch, conviction)

    def _confirm(
        self,
        fresh: Executor,
        step_input: AnyInput,
        step_units: StepUnits,
        batch: Batch,
        conviction: Conviction,
    ) -> None:
        model, unit, worker = self._job.executor, conviction.unit, conviction.worker
        units = batch.held(worker) if unit is None else np.array([unit])

        afresh = fresh.task.cached(
            fresh.computer(step_input, step_units), step_input.layout.dimension
        )
        first, deadline = vector_digest(afresh(units).sum()), self._clock() + _REPEAT_SECONDS
        for _ in range(_MOST_REPEATS):
            if vector_digest(model.computer(step_input, step_units)(units).sum()) != first:
                raise unrepeatable(batch.step, "two different gradients for one micro-batch")
            if self._clock() > deadline:
                break
        if self.has_moved():
            raise unrepeatable(
                batch.step, "another gradient for a micro-batch than when the workers joined"
            )

        span = (0, batch.units) if unit is None else (unit, unit + 1)
        within = Batch(batch.step, batch.code, batch.shares[slice(*span)])
        encoder = Encoder(within, worker, lambda at: afresh(at + span[0]))
        answer = encoder.answer(Query(step_units.step, 0, within.units, conviction.coordinate))
        truth = full_digest([answer]).hex() if conviction.digest else int(answer[0])
        is_right = truth in (conviction.claimed, conviction.digest)
        if is_right or conviction.expected not in (None, truth):
            sign = f"a value that does not bear out the case against worker {worker}"
            if conviction.reason in ("vote", "decoder"):
                raise TooManyFaultsError(
                    f"more than {self._job.settings.tolerate} workers are faulty, or else "
                    f"{unrepeatable(batch.step, sign)}"
                )
            raise unrepeatable(batch.step, sign)


def unrepeatable(step: int, sign: str) -> PluginError:
    return PluginError(
        f"in step {step}, the model gave the main node {sign}. A liar cannot be told from an "
        f"honest worker then, so nobody is accused. {UNREPEATABLE}"
    )
