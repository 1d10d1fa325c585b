"""Trying a model of the user's own before its first step."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..digests import vector_digest
from ..errors import InputError, PluginError
from .arithmetic import magnitude
from .encoding import RoundedPartials
from .model import AnyModel
from .results import diverged
from .units import StepUnits

UNREPEATABLE = (
    "Draw random numbers only from the global generators of PyTorch, NumPy or Python, or from the "
    "given seed, and keep all state in the module."
)


def calibrate(
    model: AnyModel, prepare: Callable[[], object], first: StepUnits, units_a_step: int
) -> None:
    """Fit the encoding to the first unit, and refuse a model that does not repeat its numbers.

    `prepare` gives the backend's state, and may try the model too.
    """
    unit, run = first.take([0]), partial(model.run, step=first.step, is_trial=True)
    try:
        result = run(state := prepare(), unit)
    except PluginError as error:
        shown = ""
        if not unit.is_streamed:
            features = model.task.micro_batches(first).take([0]).to_samples().features
            shown = f" ({features.dtype} features of shape {features.shape})"
        raise InputError(
            f"{error}, on the first micro-batch{shown}. Check that the model and its loss fit "
            "the data."
        ) from error
    # Metrics share the loss's scale, and do not set it.
    segments = replace(result, metrics=()).segments()
    if result.weight and not all(np.isfinite(piece).all() for part in segments for piece in part):
        raise diverged("the model gives NaN or infinity before the first step")
    sizes = [max(map(magnitude, part), default=0) if result.weight else 1.0 for part in segments]
    model.encoding.fit(sizes, units_a_step)
    step_input = model.pack(state)
    trial = RoundedPartials(step_input.layout, unit, partial(run, step_input.state))
    if len({vector_digest(trial.sum()) for _ in range(3)}) > 1:
        raise InputError(
            "the model is not deterministic: one micro-batch gave two different gradients, so "
            f"honest workers would contradict each other. {UNREPEATABLE}"
        )
