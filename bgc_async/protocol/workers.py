"""What the protocol asks of workers, wherever they run, and what it accepts from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..coding.combinations import Combination
from ..coding.field import MODULUS, Vector
from ..samples import Array


@dataclass(frozen=True)
class Query:
    """Asks for a worker's encoding of the units `start` to `stop` (half-open) of a step.

    `coordinate` is None for the initial response, which is the whole vector.
    """

    step: int
    start: int
    stop: int
    coordinate: int | None = None


@dataclass(frozen=True)
class Malformed:
    """An authenticated reply that no honest worker could have sent."""

    detail: str


@dataclass(frozen=True)
class Withheld:
    """An initial response of which only the digest could be had."""

    digest: bytes


Reply = Array | Malformed
Initial = Reply | Combination | Withheld
"""A combination has been validated already."""


class Workers(Protocol):
    """The workers of one step. One that is missing from a result was silent."""

    async def responses(self, workers: Sequence[int], needed: int) -> Mapping[int, Initial]:
        """Initial responses: at least `needed` unless the rest are overdue, and maybe more."""

    async def symbols(self, workers: Sequence[int], query: Query) -> Mapping[int, Reply]:
        """Replies to a query on one coordinate."""


def validate(reply: Reply, length: int) -> Vector | Malformed:
    if isinstance(reply, Malformed):
        return reply
    if reply.dtype != np.uint64:
        return Malformed(f"sent {reply.dtype.name} in place of uint64")
    if reply.shape != (length,):
        return Malformed(f"sent shape {reply.shape} in place of ({length},)")
    if (largest := int(reply.max(initial=0))) >= MODULUS:
        return Malformed(f"sent {largest}, which is outside the field")
    return reply
