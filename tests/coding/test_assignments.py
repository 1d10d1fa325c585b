import re

import numpy as np
import pytest

from bgc_async import InputError
from bgc_async.coding.assignments import (
    GENERATORS,
    check_sizes,
    cyclic,
    fractional,
    random,
    regular,
    shares_of,
)


@pytest.mark.parametrize("name", GENERATORS)
def test_every_generator_is_regular_and_balanced(name):
    for workers in range(1, 13):
        for replication in range(1, workers + 1):
            if name != "fractional" or workers % replication == 0:
                matrix = regular(GENERATORS[name](workers, replication, 5))
                assert set(matrix.sum(axis=0)) == {replication}
                loads = set(matrix.sum(axis=1) * workers)
                # Pools of two sizes come only near to even; test_balancing.py holds how near.
                is_uneven = name == "balanced" and workers % replication
                assert is_uneven or loads == {replication * matrix.shape[1]}


def test_the_layouts_are_the_usual_ones():
    assert cyclic(4, 2).tolist() == [[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [1, 0, 0, 1]]
    assert fractional(4, 2).tolist() == [[1, 0], [1, 0], [0, 1], [0, 1]]


def test_a_random_assignment_follows_its_seed():
    assert np.array_equal(random(9, 4, seed=1), random(9, 4, seed=1))
    assert not np.array_equal(random(9, 4, seed=1), random(9, 4, seed=2))


def test_fractional_repetition_names_the_nearest_sizes():
    with pytest.raises(InputError, match="--workers 6 or 9"):
        fractional(7, 3)


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ([[1, 0], [1]], "differ in length"),
        ([1, 0, 1], "shape"),
        ([[]], "shape"),
        ([[1, 2], [1, 0]], "other than 0 and 1"),
        ([[1.0, np.nan]], "other than 0 and 1"),
        ([["1", "0"]], "other than 0 and 1"),
        ([[1, 1, 1], [1, 0, 1]], "column 1 .* has 1 holders"),
        ([[1, 1], [0, 0]], "worker 1 holds nothing"),
    ],
)
def test_a_bad_matrix_is_refused_with_its_cause(assignment, cause):
    with pytest.raises(InputError, match=cause):
        regular(assignment)


@pytest.mark.parametrize("sizes", [(3, 3, 1), (4, 1, 9), (5, 9, 2), (0, 0, 1), (1001, 2, 1)])
def test_the_sizes_that_a_refusal_suggests_work(sizes):
    with pytest.raises(InputError) as caught:
        check_sizes(*sizes)
    given = dict(zip(("workers", "tolerate", "redundancy"), sizes, strict=True))
    for advice in str(caught.value).partition("Use ")[2].split(", or "):
        changes = {name: int(value) for name, value in re.findall(r"--(\w+) (\d+)", advice)}
        check_sizes(**given | changes)


@pytest.mark.parametrize(("units", "shares"), [(7, 7), (10, 3), (1437, 7)])
def test_shares_are_equal_runs_in_order(units, shares):
    numbers = shares_of(np.arange(units), units, shares).tolist()
    assert numbers == sorted(numbers)
    assert {numbers.count(s) for s in range(shares)} <= {units // shares, -(-units // shares)}
