import math

import numpy as np
import pytest

from bgc_async.models import arithmetic
from bgc_async.models.units import batch_units, whole
from bgc_async.samples import Samples


def test_exp_and_log_match_the_c_library():
    points = np.linspace(-256, 0, 5001)
    assert np.abs(arithmetic.exp(points) / [math.exp(x) for x in points] - 1).max() < 1e-9
    points = np.geomspace(1, 1e6, 5001)
    assert np.abs(arithmetic.log(points) - [math.log(x) for x in points]).max() < 1e-9


def test_snap_rounds_to_the_nearest_grid_point():
    values = np.random.default_rng(0).normal(scale=100, size=1000)
    assert arithmetic.snap(values.copy()).tolist() == [round(v * 2**16) / 2**16 for v in values]


@pytest.mark.parametrize("inner", [1, 63, 64, 65, 3000])
def test_products_are_exact_at_the_largest_operands(inner):
    rng = np.random.default_rng(inner)
    left, right = (
        rng.integers(2**23 - 99, 2**23, (3, inner)),
        rng.integers(2**24 - 99, 2**24, (inner, 2)),
    )
    out = np.empty((3, 2), dtype=np.int64)
    arithmetic.integer_product(left / 2**16, right / 2**16, 2.0**15, out)
    assert out.tolist() == (left.astype(object) @ right.astype(object)).tolist()
    assert (arithmetic.product(left / 2**16, right / 2**16, 2.0**15) == out / 2**32).all()


def test_an_epoch_uses_each_unit_at_most_once():
    first, second = (
        [batch_units(103, 10, 7, step + start) for step in range(10)] for start in (0, 10)
    )
    assert len(set(np.concatenate(first))) == len(set(np.concatenate(second))) == 100
    assert not np.array_equal(first, second)


@pytest.mark.parametrize(
    ("samples", "last"), [(12, [8, 9, 10, 11]), (13, [8, 9, 10, 11, 12]), (14, [12, 13])]
)
def test_micro_batches_cover_the_samples(samples, last):
    shard = whole(Samples(np.arange(samples), np.arange(samples)), 4)
    ends = shard.take(shard.numbers[[0, -1]])
    assert ends.samples.features.tolist() == [0, 1, 2, 3, *last]
    assert ends.take(shard.numbers[-1:]).samples.features.tolist() == last
    with pytest.raises(LookupError):
        ends.take(np.array([1]))
