import itertools
import random

import numpy as np
import pytest

from bgc_async.coding.assignments import fractional, regular
from bgc_async.coding.balancing import balance
from bgc_async.coding.code import Code


def loads(matrix, units):
    return matrix[:, np.arange(units) * matrix.shape[1] // units].sum(axis=1)


def test_like_workers_that_divide_evenly_get_the_fractional_assignment():
    assert (balance([1] * 6, 3) == fractional(6, 3)).all()
    assert (balance([1] * 6, 3, units=4) == fractional(6, 3)).all()


def test_pools_are_of_like_speed_with_data_in_proportion():
    matrix = balance([4, 1, 2, 4, 2, 1], 2)
    assert Code(matrix).pools == ((0, 3), (1, 5), (2, 4))
    assert loads(matrix, 70).tolist() == [10, 40, 20, 10, 20, 40]


@pytest.mark.parametrize("workers", [*range(1, 12), 1000])
def test_like_workers_get_like_loads_in_the_most_pools(workers):
    for copies in range(1, workers + 1) if workers < 20 else (3, 30):
        matrix = balance([1] * workers, copies)
        assert len(Code(matrix).pools) == workers // copies
        assert matrix.mean(axis=1).max() <= 1.03 * copies / workers


def test_any_speeds_give_a_regular_matrix_that_no_other_split_of_its_pools_beats():
    for seed in range(300):
        rng = random.Random(seed)
        workers = rng.randint(1, 9)
        copies, units = rng.randint(1, workers), rng.choice([1, 2, 4, 7, 1000, None])
        slowness = [rng.choice([1 / 16, 1, 1, 2, 3, 8]) for _ in range(workers)]
        code = Code(regular(balance(slowness, copies, units)))
        assert (code.replication, len(code.pools)) == (copies, workers // copies)
        if units and units < 8 and workers % copies == 0 and len(code.pools) < 5:
            each = [max(slowness[worker] for worker in pool) for pool in code.pools]
            splits = itertools.product(range(units + 1), repeat=len(each))
            best = min(max(np.multiply(s, each)) for s in splits if sum(s) == units)
            assert max(loads(code.matrix, units) * slowness) == best, seed
