"""A module in eval(), on test samples or new ones."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ...samples import Array
from ..results import NO_SCORES, Scores, blaming_the_model, weighted_mean
from ..units import Units
from .batches import count_rows
from .calling import scores_of
from .fitting import PREDICT_ROWS
from .runner import Runner
from .trees import to_array
from .weighing import BY_WEIGHT, SUMMED, weight_of


@contextmanager
def _evaluating(runner: Runner) -> Iterator[nn.Module]:
    with (
        blaming_the_model(" in evaluation"),
        runner.replica.borrowed(),
        runner.seeded(runner.spec["seed"]) as module,
    ):
        yield module.eval()


def predict(runner: Runner, features: Array) -> Array | None:
    with _evaluating(runner) as module, torch.no_grad():
        outputs = [
            scores_of(module(runner.inputs.features(features[start : start + PREDICT_ROWS])))
            for start in range(0, len(features), PREDICT_ROWS)
        ]
        tensors = [output for output in outputs if output is not None and output.ndim]
        return to_array(torch.cat(tensors)) if tensors else None


def scores(runner: Runner, batches: Iterable[Units]) -> Scores:
    """The accuracy if each row has one label and a score for each class, or else the loss."""
    losses, hits, weighing = [], [], runner.rules.weighing
    for units in batches:
        with _evaluating(runner):
            rows = count_rows(batch := runner.batch(units))
            done = runner.forward(batch)
            weight = weight_of(done.loss) if done.weight is None else done.weight
            loss = done.loss.item() / (rows if weighing == SUMMED else 1)
            losses.append((loss, rows if weight is None or weighing != BY_WEIGHT else weight))
            output, labels = scores_of(done.output), done.targets
            if output is not None and _are_labels(labels, output):
                right = (output.argmax(1) == labels)[(labels >= 0) & (labels < output.shape[1])]
                hits.append((right.double().mean().item(), len(right)))
    if hits and "call" in runner.spec:
        return {"test_accuracy": weighted_mean(hits), "test_rmse": None}
    return {**NO_SCORES, "test_loss": weighted_mean(losses)}


def _are_labels(labels: object, output: Tensor) -> bool:
    return (
        isinstance(labels, Tensor)
        and not labels.is_floating_point()
        and output.ndim == 2
        and output.shape[1] > 1
        and labels.shape == output.shape[:1]
    )
