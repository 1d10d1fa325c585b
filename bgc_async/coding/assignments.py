"""Who holds which share of the data: generators, and the checks that a matrix must pass."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..samples import permutation
from .balancing import balance

Matrix = NDArray[np.bool_]
"""One row a worker, one column a share."""

MAX_WORKERS = 1000


def check_sizes(workers: int, tolerate: int, redundancy: int) -> None:
    """Refuse an impossible n, s and u, naming the nearest that works."""
    if not 1 <= workers <= MAX_WORKERS:
        nearest = min(max(workers, tolerate + redundancy, 1), MAX_WORKERS)
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}. Use --workers {nearest}.")
    if tolerate < 0:
        raise InputError("--tolerate cannot be negative. Use --tolerate 0 to trust every worker.")
    if redundancy < 1:
        raise InputError("--redundancy must be at least 1, for one honest copy. Use 1.")
    if tolerate + redundancy > workers:
        fewer = f"--tolerate {workers - redundancy}"
        if redundancy > workers:
            kept = min(tolerate, workers - 1)
            fewer = f"--tolerate {kept} --redundancy {workers - kept}"
        raise InputError(
            f"tolerating {tolerate} faulty workers at redundancy {redundancy} puts each sample on "
            f"{tolerate + redundancy} workers, and there are only {workers}. "
            f"Use --workers {tolerate + redundancy}, or {fewer}."
        )


def cyclic(workers: int, replication: int, seed: int = 0) -> Matrix:
    """Worker j holds shares j to j + ρ − 1, wrapping around."""
    numbers = np.arange(workers)
    return (numbers[None, :] - numbers[:, None]) % workers < replication


def fractional(workers: int, replication: int, seed: int = 0) -> Matrix:
    """Blocks of ρ neighbouring workers hold one share each."""
    if spare := workers % replication:
        raise InputError(
            f"a fractional assignment needs a multiple of {replication} workers (tolerate plus "
            f"redundancy), not {workers}. Use --workers {workers - spare} or "
            f"{workers - spare + replication}, or --assignment cyclic."
        )
    return np.repeat(np.eye(workers // replication, dtype=np.bool_), replication, axis=0)


def random(workers: int, replication: int, seed: int = 0) -> Matrix:
    """Each share goes to the ρ least loaded workers, with ties broken at random."""
    matrix = np.zeros((workers, workers), dtype=np.bool_)
    load = np.zeros(workers, dtype=np.int64)
    for share in range(workers):
        order = permutation(workers, seed, "assignment", share)
        holders = order[np.argsort(load[order], kind="stable")[:replication]]
        matrix[holders, share] = True
        load[holders] += 1
    return matrix


def balanced(workers: int, replication: int, seed: int = 0) -> Matrix:
    """For workers of one speed."""
    return balance([1.0] * workers, replication)


GENERATORS: dict[str, Callable[[int, int, int], Matrix]] = {
    "cyclic": cyclic,
    "fractional": fractional,
    "random": random,
    "balanced": balanced,
}


def regular(assignment: ArrayLike) -> Matrix:
    """The assignment as a matrix, if every share has equally many holders and nobody is idle."""
    try:
        values = np.asarray(assignment)
    except ValueError:
        raise InputError("the assignment's rows differ in length. Give a full matrix.") from None
    if values.ndim != 2 or not values.size:
        raise InputError(
            f"the assignment has shape {values.shape}. Give a matrix with one row for each worker "
            "and one column for each share of the data."
        )
    if values.dtype.kind not in "biuf" or ((values != 0) & (values != 1)).any():
        raise InputError("the assignment holds values other than 0 and 1. Use 1 for 'holds'.")
    matrix: Matrix = values.astype(np.bool_)
    copies = matrix.sum(axis=0)
    usual = int(np.bincount(copies).argmax())
    if (odd := np.flatnonzero(copies != usual)).size:
        raise InputError(
            f"the assignment is irregular: column {odd[0]} (from 0) has {copies[odd[0]]} holders, "
            f"and most columns have {usual}. Give every column {usual or copies.max()} holders."
        )
    if (idle := np.flatnonzero(~matrix.any(axis=1))).size:
        raise InputError(
            f"worker {idle[0]} holds nothing in the assignment. Remove its row, or give it a share."
        )
    return matrix


def shares_of(units: NDArray[np.integer], total_units: int, shares: int) -> NDArray[np.int64]:
    """The share of each training unit: equal runs, in order."""
    return units.astype(np.int64) * shares // total_units
