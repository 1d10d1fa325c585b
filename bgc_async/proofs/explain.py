"""A conviction as one sentence."""

import math
from collections.abc import Sequence

import numpy as np

from ..coding import field
from ..store.log import Record
from ..text import printable, told_apart, worker_in

BY_DIGEST = "digest", "spot-check"
"""The reasons for which a response is judged as a whole."""
IMPLAUSIBLE = "a field element, no plausible gradient"
_BUILT_IN_LIMIT = 2**43
"""The largest feature times the largest error, on the grid."""
_FLOATING_LIMIT = 2**55
"""At least 2^16 times the values that set the scale."""
REASONS = {
    "computation": "lied about a partial gradient that the main node then computed",
    "non-holder": "claimed a value for a unit that it does not hold",
    "vote": "was contradicted by more holders of a unit than can be faulty",
    "decoder": "sent a response that a quorum of the others contradicts",
    "stand-in": "fell silent in a tournament, and its response was false",
    "digest": "sent the digest of a false response, and withheld the vector",
    "malformed": "sent a malformed reply",
    "spot-check": "sent a response that a spot check showed to be false",
}


def name_coordinate(layout: Record, coordinate: int) -> tuple[str, float]:
    """The parameter behind a coordinate, and the integer that stands for 1.0 in it."""
    for name, shape, scale in layout["blocks"]:
        if coordinate < math.prod(shape):
            index = ",".join(map(str, np.unravel_index(coordinate, shape)))
            return printable(f"{name}[{index}]" if shape else name, 100), scale
        coordinate -= math.prod(shape)
    raise ValueError("the coordinate is outside the model")


class Wording:
    """How the units and the values of a model, by its spec, are spoken of."""

    def __init__(self, spec: Record) -> None:
        self._is_built_in = spec["kind"] == "network"
        self.unit = (
            "island" if "local" in spec else "sample" if self._is_built_in else "micro-batch"
        )

    def values(
        self,
        symbols: Sequence[int],
        scale: float,
        coefficient: int = 1,
        units: int = 1,
        least: int = 6,
    ) -> list[str]:
        """As numbers that can be told apart, unless no gradient of so many units is that large."""
        limit = _BUILT_IN_LIMIT * units if self._is_built_in else _FLOATING_LIMIT
        elements = [symbol * field.inverse(coefficient) % field.MODULUS for symbol in symbols]
        numbers = told_apart([field.signed(element) / scale for element in elements], least)
        return [
            number if abs(field.signed(element)) <= limit else f"{element} ({IMPLAUSIBLE})"
            for element, number in zip(elements, numbers, strict=True)
        ]


def explain(
    layout: Record, wording: Wording, conviction: Record, coefficient: int, expected: int | None
) -> str:
    """`coefficient` is the worker's W for the unit, and `expected` the right symbol if known."""
    opening = f"In step {conviction['step']}, {worker_in(conviction)}"
    if conviction["reason"] == "malformed":
        return f"{opening} {printable(conviction['detail'])}, which no honest worker does."
    if conviction["reason"] in BY_DIGEST:
        return f"{opening} {REASONS[conviction['reason']]}."
    name, scale = name_coordinate(layout, conviction["coordinate"])
    claimed = int(conviction["claimed"])
    if "unit" not in conviction:
        source = "the other workers' responses imply"
        if conviction["reason"] == "stand-in":
            opening, source = f"{opening} fell silent after it", "the main node computed"
        return f"{opening} sent the coded symbol {claimed} for {name}, where {source} {expected}."
    sample = f"{wording.unit} {conviction['training_unit']}"
    if "row" in conviction:
        sample += f" (data row {conviction['row']})"
    if not coefficient:
        return (
            f"{opening} claimed the symbol {claimed} for {name} from {sample}, "
            "which it does not hold; the true symbol is 0."
        )
    if expected is None:
        (said,) = wording.values([claimed], scale, coefficient)
        truth = "too many of its holders contradict that"
    else:
        source = "its other holders say" if conviction["reason"] == "vote" else "the true value is"
        said, true = wording.values([claimed, expected], scale, coefficient)
        truth = f"{source} {true}"
    return f"{opening} claimed {said} for {name} on {sample}; {truth}."
