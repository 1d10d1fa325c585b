"""A probe is a digest on which a machine that computes other bits is unlikely to agree.

A joining worker must give the main node's digest, or it is turned away. The weights are perturbed
for it, since a zero among the first weights can hide a difference. Unless the run is portable, a
worker with a PyTorch model also needs the same PyTorch version, CPU vector units, and oneDNN and
MKL settings.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..digests import full_digest, shortened
from ..errors import PluginError
from ..samples import Array
from .model import AnyInput, AnyModel
from .results import UnitResult, runs
from .units import StepUnits, Units

FAILED = "failed: "
"""Opens a probe on which the model raised."""
_IDLE = "idle:"
"""Opens one with no finite loss, which shows little."""


def probe(model: AnyModel, step_input: AnyInput, units: Units) -> str:
    """Of a state nearby, since zeros in the first hide much. If that shows little, of both."""
    found = ""
    for state in (model.backend.perturbed(step_input.state), step_input.state):
        if state is None or not len(units.numbers):
            continue
        try:
            digest = digest_of(model.run(state, units, 0, is_trial=True))
        except PluginError as error:
            if state is step_input.state:
                return f"{FAILED}{error}"
            continue
        found = digest + found
        if _is_telling(found):
            break
    return found


def _is_telling(digest: str) -> bool:
    return not digest.startswith((FAILED, _IDLE))


def digest_of(result: UnitResult) -> str:
    """Of the floats themselves, which a scale that does not suit them would hide."""
    is_idle = not (result.weight and result.loss and math.isfinite(result.loss))
    return _IDLE * is_idle + shortened(full_digest(_canonical(result)))


def _canonical(result: UnitResult) -> Iterator[Array]:
    """CPUs differ in the sign of a zero and of a NaN, which no later step can see."""
    for piece in (piece for part in result.segments() for piece in part):
        for run in runs(len(piece)):
            is_nan = np.isnan(floats := piece[run] + 0)
            yield np.where(is_nan, np.nan, floats) if is_nan.any() else floats
    yield result.payload


@dataclass(frozen=True, eq=False)
class Anchor:
    """A whole unit as it once came out. A probe of one row may miss a change that this shows."""

    constants: Array
    state: object
    unit: Units
    step: int
    digest: str

    @classmethod
    def take(cls, model: AnyModel, state: object, unit: Units, step: int) -> "Anchor":
        try:
            digest = digest_of(model.run(state, unit, step, is_trial=True))
        except PluginError:
            digest = FAILED
        return cls(model.backend.constants, state, unit, step, digest)

    def holds(self, model: AnyModel) -> bool:
        return self.take(model, self.state, self.unit, self.step).digest == self.digest


@dataclass(frozen=True, eq=False)
class OwnProbe:
    """The main node's, which each worker must repeat."""

    input: AnyInput
    units: Units
    digest: str
    seconds: float
    trials_a_unit: float

    @property
    def unit_seconds(self) -> float:
        return self.seconds * self.trials_a_unit / max(1, len(self.units.numbers))

    @classmethod
    def take(
        cls, model: AnyModel, step_input: AnyInput, units: StepUnits, clock: Callable[[], float]
    ) -> "OwnProbe":
        for trial in (trials := model.task.trials(units)):
            started = clock()
            if _is_telling(digest := probe(model, step_input, trial)):
                break
        share = trial.sizes.sum() / trials[-1].sizes.sum()
        return cls(step_input, trial, digest, clock() - started, model.task.trials_a_unit / share)
