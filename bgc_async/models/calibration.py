"""Trying a model before its first step."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import monotonic

from ..digests import vector_digest
from ..errors import InputError, PluginError
from .arithmetic import magnitude
from .fingerprints import digest_of
from .model import AnyModel
from .results import UnitResult, diverged, is_finite, on_host
from .units import StepUnits

_REPEATS, _REPEAT_SECONDS = 3, 0.5
UNREPEATABLE = (
    "Draw random numbers only from the global generators of PyTorch, NumPy or Python, or from the "
    "given seed, and keep all state in the module."
)


def calibrate(
    model: AnyModel,
    first_unit: Callable[[], tuple[object, UnitResult]],
    first: StepUnits,
    units_a_step: int,
) -> None:
    """Fit the encoding to the first unit, and refuse a model that does not repeat its numbers.

    `first_unit` gives the backend's state and that unit's result, and may try the model too.
    """
    unit, run = first.take([0]), partial(model.run, step=first.step, is_trial=True)
    try:
        state, result = first_unit()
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
    segments = [list(map(on_host, part)) for part in replace(result, metrics=()).segments()]
    if result.weight and not all(is_finite(piece) for part in segments for piece in part):
        raise diverged("the model gives NaN or infinity before the first step")
    sizes = [max(map(magnitude, part), default=0) if result.weight else 1.0 for part in segments]
    model.encoding.fit(sizes, units_a_step)
    step_input = model.pack(state)
    model.encoding.foresee(step_input.layout, result)
    expected, deadline = digest_of(result), monotonic() + _REPEAT_SECONDS

    def rounded(one: UnitResult) -> str:
        return vector_digest(step_input.layout.rounded(one))

    for _ in range(_REPEATS):
        digest = digest_of(again := run(step_input.state, unit))
        if digest != expected and rounded(again) != rounded(run(step_input.state, unit)):
            raise InputError(
                "the model is not deterministic: one micro-batch gave two different gradients, so "
                f"honest workers would contradict each other. {UNREPEATABLE}"
            )
        if monotonic() > deadline:
            break
