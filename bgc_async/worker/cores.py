"""How many cores a remote worker takes for a model of the user's own, if it is not told."""

import resource
import sys

import psutil

from ..host.clock import Clock
from ..host.memory import available_memory
from ..models.executor import AnyInput
from ..models.executor_pool import ExecutorPool
from ..models.model import AnyModel
from ..models.units import Units

WORTH_A_CORE = 0.01
"""Seconds a unit. Below it, handing work over costs about as much as it saves."""
_MARGIN, _LEAST_BYTES = 1.5, 128 << 20


def affordable_cores(
    pool: ExecutorPool, step_input: AnyInput, unit: Units, cores: int, clock: Clock
) -> int:
    """Going by one trial of this unit."""
    started = clock()
    needed = pool.call(_bytes_of_a_trial, step_input, unit)
    if (clock() - started) * pool.task.trials_a_unit < WORTH_A_CORE:
        return 1
    # Its sum is held both there and here.
    each = max(int(needed) + 2 * 8 * step_input.layout.dimension, _LEAST_BYTES)
    return min(cores, 1 + int(available_memory() / (_MARGIN * each)))


def _bytes_of_a_trial(model: AnyModel, step_input: AnyInput, unit: Units) -> int:
    """The most that this process has had, less what it shares with other executors."""
    model.run(step_input.state, unit, 0, is_trial=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    shared = getattr(psutil.Process().memory_info(), "shared", 0)
    return int(peak * (1 if sys.platform == "darwin" else 1024) - shared)
