"""A fingerprint is a digest of one unit, which shows whether two machines compute alike.

A joining worker is probed: it must give the main node's fingerprint, or it is turned away. The
weights are perturbed for it, since a zero among the first weights can hide a difference. Unless the
run is portable, a worker with a PyTorch model also needs the same PyTorch version, CPU vector
units, and oneDNN and MKL settings.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..digests import full_digest, shortened
from ..host.clock import Clock
from ..samples import Array
from .executor import AnyInput, Executor
from .results import Piece, UnitResult, on_host, runs
from .units import Units

FAILED = "failed: "
"""Opens a probe on which the model raised."""
_IDLE = "idle:"
"""Opens one with no finite loss, which shows little."""


def is_telling(digest: str) -> bool:
    return not digest.startswith((FAILED, _IDLE))


def digest_of(result: UnitResult) -> str:
    """Of the floats themselves, which a scale that does not suit them would hide."""
    is_idle = not (result.weight and result.loss and math.isfinite(result.loss))
    floats = canonical(chain(*result.segments()))
    return _IDLE * is_idle + shortened(full_digest(chain(floats, [result.payload])))


def canonical(pieces: Iterable[Piece]) -> Iterator[Array]:
    """CPUs differ in the sign of a zero and of a NaN, which no later step can see."""
    for piece in map(on_host, pieces):
        for run in runs(len(piece)):
            is_nan = np.isnan(floats := piece[run] + 0)
            yield np.where(is_nan, np.nan, floats) if is_nan.any() else floats


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A unit as it once came out at the main node."""

    input: AnyInput
    units: Units
    digest: str
    seconds: float
    trials_a_unit: float
    """How many times as long a whole unit takes."""

    @property
    def unit_seconds(self) -> float:
        return self.seconds * self.trials_a_unit / max(1, len(self.units.numbers))

    @classmethod
    def take(
        cls, executor: Executor, step_input: AnyInput, whole: Units, clock: Clock, is_brief: bool
    ) -> "Fingerprint":
        """If it `is_brief`, a large model takes only one row, unless that shows too little."""
        short = executor.shortened(whole) if is_brief and not executor.task.inner_steps else None
        for units in filter(None, [short, whole]):
            started = clock()
            if is_telling(digest := executor.fingerprint(step_input, units)):
                break
        trials = executor.task.trials_a_unit * whole.sizes.sum() / units.sizes.sum()
        return cls(step_input, units, digest, clock() - started, trials)

    def holds(self, executor: Executor) -> bool:
        return executor.fingerprint(self.input, self.units) == self.digest
