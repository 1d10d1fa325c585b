"""Comparing what groups of workers claim, and locating errors among their symbols."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from . import field
from .code import Code, vanishing
from .combinations import Combination, Response, combined, first_nonzero
from .field import MODULUS, Integers


@dataclass(frozen=True, eq=False)
class Comparison:
    total: Combination
    """What the groups decode to. It means nothing unless they agree."""
    coordinate: int
    """The first at which they contradict each other, or −1."""

    @property
    def agree(self) -> bool:
        return self.coordinate < 0

    @property
    def gradient(self) -> Integers:
        return self.total.signed()


def compare_responses(code: Code, responses: Mapping[int, Response]) -> Comparison:
    """The first r responses are common to all groups, and each further one completes a group."""
    workers = list(responses)
    common, others = workers[: code.common], workers[code.common :]
    first, *rest = (code.decoding_weights([*common, other]) for other in others)
    checks = (
        combined((group.get(w, 0) - first.get(w, 0), responses[w]) for w in group | first)
        for group in rest
    )
    total = combined(((weight, responses[w]) for w, weight in first.items()), code.scale)
    return Comparison(total, first_nonzero(checks))


def locate_errors(code: Code, symbols: Mapping[int, int], radius: int) -> dict[int, int] | None:
    """The right symbols of the at most `radius` workers whose own are wrong, or None.

    Workers without a symbol are erasures. There must be r + 1 + 2·radius symbols.
    """
    erased = set(code.workers).difference(symbols)
    terms = {worker: symbol * vanishing(worker, erased) for worker, symbol in symbols.items()}
    # Points are moved off zero, which has no inverse and so cannot be a root of the locator.
    syndromes = [
        sum(term * pow(worker + 1, power, MODULUS) for worker, term in terms.items()) % MODULUS
        for power in range(len(symbols) - code.common - 1)
    ]
    locator = _shortest_recurrence(syndromes)
    wrong = [worker for worker in symbols if _evaluate(locator, worker + 1) == 0]
    if len(wrong) != len(locator) - 1 or len(wrong) > radius:
        return None
    basis = [worker for worker in symbols if worker not in wrong][: code.common + 1]
    return {worker: _interpolate(code, basis, symbols, worker) for worker in wrong}


def _interpolate(code: Code, basis: list[int], symbols: Mapping[int, int], worker: int) -> int:
    weights, divisor = code.derivation(worker, basis, code.workers)
    known = sum(weight * symbols[member] for weight, member in zip(weights, basis, strict=True))
    return known * field.inverse(divisor) % MODULUS


def _evaluate(coefficients: Sequence[int], point: int) -> int:
    value = 0
    for coefficient in coefficients:
        value = (value * point + coefficient) % MODULUS
    return value


def _shortest_recurrence(sequence: Sequence[int]) -> list[int]:
    """Berlekamp–Massey: the characteristic polynomial, highest power first."""
    current, previous = [1] + [0] * len(sequence), [1] + [0] * len(sequence)
    length, gap, previous_miss = 0, 1, 1
    for index in range(len(sequence)):
        miss = sum(current[i] * sequence[index - i] for i in range(length + 1)) % MODULUS
        if miss:
            ratio = miss * field.inverse(previous_miss)
            shifted = [0] * gap + previous
            mended = [(c - ratio * s) % MODULUS for c, s in zip(current, shifted, strict=False)]
            if 2 * length <= index:
                length, previous, previous_miss, gap = index + 1 - length, current, miss, 0
            current = mended
        gap += 1
    return current[: length + 1]
