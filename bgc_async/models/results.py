"""What comes out of a unit and of a step."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..coding.field import Integers
from ..errors import BgcError, DivergedError, PluginError
from ..samples import Array
from ..text import describe

_RUN = 1 << 15

Arrays = dict[str, Array]
Piece = Any
"""A flat part of a gradient: an array, or a tensor that is still on its device."""
Scores = dict[str, float | None]
"""`test_accuracy` and `test_rmse`, and `test_loss` for a model that has neither."""
NO_SCORES: Mapping[str, None] = {"test_accuracy": None, "test_rmse": None}


@dataclass(frozen=True)
class UnitResult:
    """One unit's mean gradient in flat pieces, its mean loss, and what else it changed."""

    gradient: Sequence[Piece]
    loss: float
    rows: int
    weight: float
    """Its share in the step's mean. For a mean over rows, that is `rows`."""
    changes: Sequence[Array] = ()
    """To state other than the parameters, such as BatchNorm's running statistics."""
    used: Sequence[bool] = ()
    """For each piece of the gradient, whether the loss depends on it."""
    has_untracked: bool = False
    """Whether it changed state, or gave a metric, that the vector has no room for."""
    metrics: Sequence[float] = ()
    """Those of `metric_terms`, for each metric in turn."""
    payload: Array = field(default_factory=lambda: np.zeros(0, np.uint8))
    """Bytes that are passed on as they are, and not added up."""
    slot: int = 0
    early_sizes: Sequence[float] = ()
    """Of the pieces that went into an `EarlySum`, and are not in the `gradient`."""

    def segments(self) -> tuple[Sequence[Piece], ...]:
        means = [np.array([self.loss, *self.metrics])]
        return self.gradient, self.changes, means, [np.array([self.weight])]


def on_host(piece: Piece) -> Array:
    array: Array = piece if isinstance(piece, np.ndarray) else piece.cpu().numpy()
    return array


METRIC_TERMS = 3


def metric_terms(value: float | None, factor: float) -> tuple[float, float, float]:
    """A unit may leave a metric out, and one that is NaN must not spoil the step."""
    if value is None or not math.isfinite(value):
        return 0.0, 0.0, factor * (value is not None)
    return factor * value, factor, 0.0


@dataclass(frozen=True, eq=False)
class MeanGradient:
    """A step's sum, read as means. The gradient is `integers` times `factor`."""

    integers: Integers
    factor: float
    loss: float
    changes: Array
    used: Sequence[bool] = ()
    is_saturated: bool = False
    """Whether most samples were clipped somewhere."""

    @property
    def gradient(self) -> Array:
        return self.integers * self.factor


def runs(length: int) -> Iterator[slice]:
    """Slices of a long array whose temporaries stay in the cache."""
    return (slice(start, start + _RUN) for start in range(0, length, _RUN))


def is_finite(floats: Array) -> bool:
    return all(np.isfinite(floats[run]).all() for run in runs(len(floats)))


def diverged(sign: str) -> DivergedError:
    return DivergedError(f"training diverged: {sign}. No worker is accused. Try a lower --lr.")


@contextmanager
def blaming_the_model(when: str = "") -> Iterator[None]:
    try:
        yield
    except BgcError:
        raise
    except Exception as error:
        raise PluginError(f"the model raised {describe(error)}{when}") from error


def weighted_mean(terms: Iterable[tuple[float, float]]) -> float | None:
    """Of pairs of a mean and its weight. None if they weigh nothing."""
    kept = [(mean, weight) for mean, weight in terms if weight]
    total = math.fsum(weight for _, weight in kept)
    return sum(mean * weight for mean, weight in kept) / total if kept else None
