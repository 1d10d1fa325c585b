"""What each redundancy costs, by Theorem 1 and the leaf vote, and what each assignment moves."""

import math
from dataclasses import dataclass

from ..coding.assignments import GENERATORS, check_sizes
from ..coding.code import Code
from ..errors import InputError
from ..main_node.job.settings import OPTIONS

RESPONSE_BYTES = 8
PARAMETER_BYTES = 4
ALL_REDUCE_BYTES = 8
"""A worker's traffic for each parameter, up and down, in one float32 all-reduce."""
_PATCH_BYTES, _SUM_BYTES, _WEIGHTED_BYTES = 3.5 / 8, 5 / 8, 7 / 8
"""Under --compress, a little above what is measured: down, and up from a pool of ρ or of more."""
_CODING_SECONDS = 2e-7
MAX_COUNT = 10**15
BUSY_SHARE = 0.9
_ROUND_TRIP_SECONDS = 0.1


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
    """Of the cyclic assignment."""


@dataclass(frozen=True)
class Traffic:
    """A clean step of one assignment at the main node, without framing and digests."""

    assignment: str
    vectors: int
    """The stripes that come in add up to so many."""
    bytes_per_step: int | None
    link_seconds: float | None
    local_steps: int | None
    """The least H at which workers compute for `BUSY_SHARE` of their time."""
    upload_bytes: int | None = None
    """Of the worker that sends the most."""
    saving: float | None = None
    """How many times fewer bytes that H moves than a float32 all-reduce in every inner step."""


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
            bytes_per_step=_bytes(workers, workers - replication + 1, dimension),
        )

    return [choice(redundancy) for redundancy in range(1, workers - tolerate + 1)]


def _bytes(workers: int, vectors: int, dimension: int | None) -> int | None:
    return dimension and dimension * (workers * PARAMETER_BYTES + vectors * RESPONSE_BYTES)


def traffic(
    workers: int,
    tolerate: int,
    redundancy: int = 1,
    dimension: int | None = None,
    link_speed: float | None = None,
    step_time: float | None = None,
    uplink_speed: float | None = None,
    compress: bool = False,
) -> list[Traffic]:
    """`link_speed` is the main node's and `uplink_speed` each worker's, in Mbit/s.

    One that is not given is no limit. `step_time` is one worker's for a whole batch.
    """
    check_sizes(workers, tolerate, redundancy)
    given = {"--link-speed": link_speed, "--uplink-speed": uplink_speed, "--step-time": step_time}
    for option, value in given.items():
        if value is not None and not 1e-9 <= value <= 1e9:
            raise InputError(f"{option} must be a number above 0, and at most 10^9.")
    has_speed = bool(link_speed or uplink_speed)
    if (has_speed and not dimension) or (step_time and not has_speed):
        raise InputError(
            "suggesting --local-steps takes --dimension, --step-time, and --link-speed or "
            "--uplink-speed."
        )
    replication = tolerate + redundancy

    def of(name: str, code: Code) -> Traffic:
        vectors = sum(map(code.basis_size, code.pools))
        if not dimension:
            return Traffic(name, vectors, None, None, None)
        down = workers * dimension * (_PATCH_BYTES if compress else PARAMETER_BYTES)
        ups = {pool: dimension * _pool_bytes(code, pool, compress) for pool in code.pools}
        up, most = sum(ups.values()), max(size / len(pool) for pool, size in ups.items())
        seconds = steps = saving = None
        if has_speed:
            seconds = _seconds(down, link_speed) + _ROUND_TRIP_SECONDS
            seconds += max(_seconds(up, link_speed), _seconds(most, uplink_speed))
            seconds += compress * dimension * _CODING_SECONDS
        if seconds and step_time:
            needed = seconds * BUSY_SHARE / (1 - BUSY_SHARE)
            steps = max(1 + compress, math.ceil(needed / (step_time * replication / workers)))
            saving = steps * ALL_REDUCE_BYTES * workers * dimension / (down + up)
        return Traffic(name, vectors, round(down + up), seconds, steps, math.ceil(most), saving)

    names = [name for name in GENERATORS if name != "fractional" or not workers % replication]
    return [of(name, Code(GENERATORS[name](workers, replication, 0))) for name in names]


def _pool_bytes(code: Code, pool: tuple[int, ...], compress: bool) -> float:
    """That it sends for one coordinate."""
    copies = code.basis_size(pool)
    coded = _SUM_BYTES if copies == 1 else _WEIGHTED_BYTES
    return copies * (coded if compress else RESPONSE_BYTES)


def _seconds(size: float, megabits: float | None) -> float:
    return 8 * size / (1e6 * megabits) if megabits else 0.0
