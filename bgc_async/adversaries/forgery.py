"""Base classes that turn a false gradient into a lie which holds up through a tournament."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..coding import field
from ..coding.code import Indices
from ..coding.field import MODULUS, Vector
from ..protocol.workers import Query
from ..samples import Array, Samples
from .view import View

_MOST_KEPT = 1 << 24
_LARGEST_ERROR = 2.0**56


class Forgery(ABC):
    """Answers every query as if some partial gradients had other values.

    Its responses are therefore consistent throughout a tournament. A method that you override may
    be called several times in a step, and must return the same each time, so take random numbers
    from `view.random`.

    Examples:
        >>> import numpy as np
        >>> class AddOne(bgc_async.adversaries.Forgery):
        ...     def errors(self, view, dimension):
        ...         yield view.held(view.worker)[0], np.ones(dimension, dtype=np.uint64)
        >>> bgc_async.simulate([[5]], [[1], [1]], tolerate=1, attacks={0: AddOne()}).convicted
        [0]
    """

    @abstractmethod
    def errors(self, view: View, dimension: int) -> Iterator[tuple[int, Vector]]:
        """Pairs of a unit, and `dimension` field elements to add to its partial gradient."""

    def weight(self, view: View, unit: int) -> int:
        """The factor with which a unit's error enters this worker's answers."""
        return view.coefficient(view.worker, unit)

    def respond(self, query: Query, honest: Vector, view: View) -> Vector:
        if query.coordinate is None:
            view.notes["dimension"] = len(honest)
            return field.accumulate(honest, (term[1:] for term in self._terms(view)))
        shifts = view.remember(
            ("shifts", query.coordinate),
            lambda: [(unit, w * int(e[query.coordinate])) for unit, w, e in self._terms(view)],
        )
        return shifted(honest, 0, sum(s for unit, s in shifts if query.start <= unit < query.stop))

    def _terms(self, view: View) -> Iterable[tuple[int, int, Vector]]:
        """Each unit with its weight and error, kept for the step unless they might be too many."""
        dimension = view.notes["dimension"]
        terms = ((unit, self.weight(view, unit), e) for unit, e in self.errors(view, dimension))
        if view.units * dimension > _MOST_KEPT:
            return terms
        return view.remember("terms", lambda: list(terms))


def shifted(values: Vector, index: int, amount: int) -> Vector:
    """`values`, after adding `amount` to one of them in place."""
    values[index] = (int(values[index]) + amount) % MODULUS
    return values


def error_at(coordinates: int | slice, dimension: int) -> Vector:
    """The least error there is, one grid step, in each of some coordinates."""
    error = np.zeros(dimension, dtype=np.uint64)
    error[coordinates] = 1
    return error


def phantom_weight(view: View, holders: Iterable[int]) -> int:
    """This worker's coefficient for an imagined unit, held by it and the first of `holders`.

    A group whose share of those ρ workers all add their coefficient decodes a total one too high.
    """
    candidates = dict.fromkeys(w for w in (view.worker, *holders) if w in view.workers)
    others = list(candidates)[1 : view.replication]
    group = [worker for worker in view.workers if worker not in others]
    return field.inverse(view.decoding_weights(group)[view.worker])


@dataclass(frozen=True)
class Share:
    """The units of one step that fall in one column of the assignment. In `simulate`, one unit.

    Examples:
        def forge(self, gradient, share):
            mean, deviation = share.statistics()
            return mean - deviation
    """

    number: int
    """Its column in the assignment."""
    units: Indices
    """Its units in this step."""
    view: View
    """The worker's `View`."""

    def gradient(self) -> Array:
        """The true mean gradient, as floats."""
        total = self.view.gradient(self.units)[: self.view.parameters]
        return total / (self.view.scale * len(self.units))

    def everyone(self) -> list["Share"]:
        """All shares for an omniscient adversary, else those that this worker holds."""
        return _visible_shares(self.view)

    def statistics(self) -> tuple[Array, Array]:
        """The mean and standard deviation of the gradients of `everyone()`, once a step."""
        return self.view.remember("statistics", lambda: _statistics(self.everyone()))


def _statistics(shares: list[Share]) -> tuple[Array, Array]:
    # Sums are taken about the first gradient, so that a small spread is not lost to rounding.
    first = shares[0].gradient()
    total, squares = np.zeros_like(first), np.zeros_like(first)
    for share in shares[1:]:
        offset = share.gradient() - first
        total += offset
        squares += offset * offset
    mean = total / len(shares)
    return first + mean, np.sqrt(np.maximum(squares / len(shares) - mean * mean, 0))


def _visible_shares(view: View) -> list[Share]:
    return view.remember("shares", lambda: [Share(*item, view) for item in view.shares().items()])


def held_shares(view: View) -> list[Share]:
    return [share for share in _visible_shares(view) if view.worker in view.holders(share.units[0])]


class GradientAttack(Forgery):
    """An attack written on ordinary float gradients, one share of the data at a time.

    A change that is smaller than the fixed-point grid is rounded away, and then there is no lie.
    One above 2^56 steps of the grid is clipped.

    Examples:
        >>> class Double(bgc_async.adversaries.GradientAttack):
        ...     def forge(self, gradient, share):
        ...         return 2 * gradient
        >>> bgc_async.simulate([[5]], [[1], [1]], tolerate=1, attacks={0: Double()}).convicted
        [0]
    """

    @abstractmethod
    def forge(self, gradient: Array, share: Share) -> Array:
        """The mean gradient to claim for `share`, given the true one."""

    def errors(self, view: View, dimension: int) -> Iterator[tuple[int, Vector]]:
        for share in held_shares(view):
            true = share.gradient()
            with np.errstate(all="ignore"):
                change = (self.forge(true.copy(), share) - true) * view.scale * len(share.units)
            error = np.zeros(dimension, dtype=np.int64)
            # fmin also turns NaN into the limit.
            change = np.fmax(np.fmin(change, _LARGEST_ERROR), -_LARGEST_ERROR)
            error[: view.parameters] = np.rint(change)
            yield int(share.units[0]), field.from_signed(error)


class SampleAttack(Forgery):
    """An attack that computes honestly on altered samples. `simulate` has no samples to alter.

    Examples:
        >>> class Blank(bgc_async.adversaries.SampleAttack):
        ...     def forge(self, features, targets, share):
        ...         return 0 * features, targets
        >>> bgc_async.train(steps=2, workers=3, tolerate=1, attacks={0: Blank()}).convicted
        [0]
    """

    @abstractmethod
    def forge(self, features: Array, targets: Array, share: Share) -> tuple[Array, Array]:
        """The features and targets to use in place of the true ones, which must stay unchanged.

        Under `protect` or with a Dataset, they are the batch's first tensor and its labels.
        """

    def errors(self, view: View, dimension: int) -> Iterator[tuple[int, Vector]]:
        for share in held_shares(view):

            def edit(samples: Samples, share: Share = share) -> Samples:
                return Samples(*self.forge(samples.features, samples.targets, share))

            error = view.gradient(share.units, edit) - view.gradient(share.units)
            yield int(share.units[0]), field.from_signed(error)
