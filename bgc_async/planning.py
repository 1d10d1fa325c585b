"""What each choice of redundancy costs, from the bounds of Theorem 1 and the leaf vote."""

from dataclasses import dataclass

from .coding.assignments import check_sizes
from .errors import InputError
from .job.settings import OPTIONS

RESPONSE_BYTES = 8
PARAMETER_BYTES = 4
MAX_COUNT = 10**15


@dataclass(frozen=True)
class Choice:
    """One value of u. A field is None if it needs p or d and that was not given.

    The worst cases are for a whole run without silence, because convictions last. They can all
    fall in one step.
    """

    redundancy: int
    replication: int
    load: float
    """The fraction of the data that a worker computes."""
    units_per_worker: int | None
    free_stragglers: int
    tournaments: int
    local_computations: int
    tournament_symbols: int | None
    round_trips: int | None
    """Of the worst step: one for the responses, and one for each match and vote."""
    bytes_per_step: int | None
    """Parameters out and responses in at the main node, without framing and tournaments."""


def plan(
    workers: int,
    tolerate: int,
    units: int | None = None,
    dimension: int | None = None,
    leaf: str = "compute",
) -> list[Choice]:
    """The choices from u = 1 to u = n − s, at which every worker holds all the data."""
    check_sizes(workers, tolerate, 1)
    for option, count in {"--units": units, "--dimension": dimension}.items():
        if count is not None and not 1 <= count <= MAX_COUNT:
            raise InputError(f"{option} must be from 1 to 10^15. Leave it out if it is not known.")
    OPTIONS["leaf"].check(leaf)
    vote, levels = leaf == "vote", ((units or 1) - 1).bit_length()

    def choice(redundancy: int) -> Choice:
        replication = tolerate + redundancy
        tournaments = max(0, tolerate + 1 - redundancy)
        players = workers - replication + 2
        voters = max(0, replication - 2) if vote else 0
        return Choice(
            redundancy=redundancy,
            replication=replication,
            load=replication / workers,
            units_per_worker=units and -(-units * replication // workers),
            free_stragglers=redundancy - 1,
            tournaments=tournaments,
            local_computations=tolerate // redundancy if vote else tournaments,
            tournament_symbols=units and tournaments * (players * levels + voters),
            round_trips=units and 1 + tournaments * (levels + bool(voters)),
            bytes_per_step=dimension and workers * dimension * (RESPONSE_BYTES + PARAMETER_BYTES),
        )

    return [choice(redundancy) for redundancy in range(1, workers - tolerate + 1)]
