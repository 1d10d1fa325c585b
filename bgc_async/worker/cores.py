"""How many cores a keyed worker takes for a model of the user's own, if it is not told."""

import resource
import sys

import psutil

from ..host.clock import Clock
from ..host.memory import available_memory
from ..models.model import AnyInput, AnyModel
from ..models.units import Units

WORTH_A_CORE = 0.01
"""Seconds a unit. Below it, handing work over costs about as much as it saves."""
_MARGIN, _LEAST_BYTES = 1.5, 128 << 20


class SpareCores:
    """Made once the model is built. All that the process takes after that, a helper takes too."""

    def __init__(self, cores: int, clock: Clock) -> None:
        self._cores, self._clock = cores, clock
        self._at_rest = int(psutil.Process().memory_info().rss)

    def affordable(self, model: AnyModel, step_input: AnyInput, unit: Units, step: int) -> int:
        """Going by one trial of this unit."""
        started = self._clock()
        model.run(step_input.state, unit, step, is_trial=True)
        if (self._clock() - started) * model.task.trials_a_unit < WORTH_A_CORE:
            return 1
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        # Its sum is held both there and here.
        sums = 2 * 8 * step_input.layout.dimension
        each = peak * (1 if sys.platform == "darwin" else 1024) - self._at_rest + sums
        return min(self._cores, 1 + int(available_memory() / (_MARGIN * max(each, _LEAST_BYTES))))
