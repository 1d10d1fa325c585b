"""What the protocol did, as facts from which an auditor can re-derive every verdict."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

Symbols = Mapping[int, int]
"""A field element for each of some workers."""
Reason = Literal[
    "computation", "non-holder", "vote", "decoder", "stand-in", "digest", "malformed", "spot-check"
]


@dataclass(frozen=True)
class Round:
    """The contradiction test. Each group is `common` and one of `others`."""

    unidentified: int
    common: tuple[int, ...]
    others: tuple[int, ...]
    agreed: bool


@dataclass(frozen=True)
class Dispute:
    """Two groups of `pool` whose initial responses, `symbols`, decode to different `totals`."""

    coordinate: int
    pool: tuple[int, ...]
    groups: tuple[tuple[int, ...], tuple[int, ...]]
    symbols: Symbols
    totals: tuple[int, int]


@dataclass(frozen=True)
class Match:
    """One level of the match tree. Players answered for the units `start` to `middle`."""

    start: int
    middle: int
    stop: int
    symbols: Symbols
    stood_in: Symbols
    """What the main node answered for absent players."""
    totals: tuple[int, int]
    descend: Literal["first", "second"]


@dataclass(frozen=True)
class Abandoned:
    """A match, and with it the tournament, cut short by a conviction."""

    start: int
    middle: int
    symbols: Symbols


@dataclass(frozen=True)
class Leaf:
    """What each player is committed to for one unit."""

    unit: int
    claims: Symbols


@dataclass(frozen=True)
class Vote:
    """What the unit's remaining holders sent for it."""

    unit: int
    symbols: Symbols


@dataclass(frozen=True)
class LocalComputation:
    unit: int
    coordinate: int
    value: int


@dataclass(frozen=True)
class Correction:
    """A coordinate of the responses on hand, in which the decoder located errors."""

    coordinate: int
    symbols: Symbols
    wrong: tuple[int, ...]


@dataclass(frozen=True)
class Conviction:
    """`claimed` and `expected` are symbols as the worker sends them, coefficient included."""

    worker: int
    reason: Reason
    unit: int | None = None
    coordinate: int | None = None
    claimed: int | None = None
    expected: int | None = None
    detail: str | None = None
    digest: str | None = None
    """Of a false response that is judged as a whole."""


Event = (
    Round | Dispute | Match | Abandoned | Leaf | Vote | LocalComputation | Correction | Conviction
)
Recorder = Callable[[Event], None]
