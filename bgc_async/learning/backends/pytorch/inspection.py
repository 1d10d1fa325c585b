"""Trials at the main node that find how a loss weighs its rows, and what it depends on."""

from collections.abc import Callable

import numpy as np

from ....errors import InputError
from ...definitions import TorchModel
from ...results import blaming_the_model
from ...units import StepUnits, Units
from .backend import ModuleBackend
from .runner import ModuleState, Runner
from .weighing import BY_WEIGHT, SUMMED, PassResult, choose_weighing

Warn = Callable[[str], None]

_LEAST_ROWS = 3


def inspect_loss(
    backend: ModuleBackend, state: ModuleState, first: StepUnits, warn: Warn
) -> tuple[str, float | None]:
    """How micro-batches are put together, and the weight of a row."""
    runner, definition = backend.load(state), backend.definition

    def run(batch: object) -> PassResult:
        # In eval(), dropout and BatchNorm do not tie a row to its neighbours.
        with runner.replica.borrowed() as module:
            module.eval()
            return runner.run(batch, seed=0, is_trial=True)

    with blaming_the_model():
        for position in range(len(first.numbers)):
            with runner.replica.borrowed():
                done = runner.run(runner.batch(first.take([position])), seed=0, is_trial=True)
            _check_reach(done, runner, definition, warn)
            if done.share(others_have_weights=True) != 0:
                break
    row = done.weight / done.rows if done.weight else None
    try:
        rule, adds_up = choose_weighing(run, [runner.batch(units) for units in _samples(first)])
    except Exception:
        # Some modules give no loss in eval(), or take no lone row.
        return BY_WEIGHT, row
    if rule == SUMMED:
        warn("the loss is a sum, not a mean, so the micro-batches are added rather than averaged.")
    elif not adds_up:
        warn(
            "the loss is not a plain mean over rows, so the mean of its micro-batches differs from "
            "its value on the whole batch. If it is a mean over something else, such as tokens, "
            "return (loss, weight). If it ties rows together, each micro-batch is on its own."
        )
    return rule, row


def _samples(step_units: StepUnits) -> list[Units]:
    """A few rows from each end of a step."""
    sizes = step_units.sizes
    count = int(np.searchsorted(sizes.cumsum(), _LEAST_ROWS)) + 1
    ends = {tuple(range(len(sizes))[span]) for span in (slice(count), slice(-count, None))}
    return [units for end in sorted(ends) if (units := step_units.take(list(end))).sizes.sum() > 1]


def _check_reach(done: PassResult, runner: Runner, definition: TorchModel, warn: Warn) -> None:
    """The loss must be computed from the module that it is given, which is a copy."""
    leaves = {id(node.variable) for node in done.nodes if hasattr(node, "variable")}
    if leaves.intersection(map(id, definition.module.parameters())):
        raise InputError(
            "the loss reaches your module through a variable or a lambda, rather than through the "
            "copy that it is given. Use the `module` argument, and `self` in methods."
        )
    if not done.nodes and done.weight != 0 and done.loss:
        raise InputError(
            "the loss has no gradient: it does not depend on any trainable parameter. Compute it "
            "from the module's outputs, outside torch.no_grad(), and do not detach it."
        )
    ours = set(map(id, runner.replica.module.parameters()))
    if any(
        type(leaf := getattr(node, "variable", None)).__name__ == "Parameter"
        and id(leaf) not in ours
        for node in done.nodes
    ):
        warn(
            "the loss uses trainable parameters outside the module, which are not trained. Make "
            "them part of the module, or freeze them."
        )
