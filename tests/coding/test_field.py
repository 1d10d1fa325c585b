"""Field arithmetic against Python integers."""

import numpy as np
import pytest

from bgc_async.coding import combinations, field, kernels

Q = 2**61 - 1
EDGES = [0, 1, 2, 2**30, 2**31 - 1, 2**31, 2**32, 2**60 - 1, 2**60, Q - 2, Q - 1]


def elements(rng, *shape):
    values = rng.integers(Q, size=shape, dtype=np.uint64)
    edges = rng.choice(np.array(EDGES, dtype=np.uint64), size=shape)
    return np.where(rng.random(shape) < 0.5, edges, values)


def exact(array):
    return np.asarray(array).astype(object)


def test_elementwise_operations():
    rng = np.random.default_rng(0)
    a, b = elements(rng, 2, 5000)
    assert (exact(field.add(a, b)) == (exact(a) + exact(b)) % Q).all()
    assert (exact(field.multiply(a, b)) == exact(a) * exact(b) % Q).all()


def test_signed_round_trip():
    values = np.array([0, 1, -1, 2**60 - 1, -(2**60) + 1])
    assert field.from_signed(values).tolist() == [v % Q for v in values.tolist()]
    assert field.to_signed(field.from_signed(values)).tolist() == values.tolist()


@pytest.mark.parametrize("rows", [1, 2, 7, 8, 300, 5000])
@pytest.mark.parametrize("small", [True, False])
def test_combine(rows, small):
    rng = np.random.default_rng(rows)
    weights = rng.integers(-999, 999, (3, rows)) if small else elements(rng, 3, rows)
    vectors = elements(rng, rows, 70)
    expected = exact(weights) @ exact(vectors) % Q
    assert (exact(field.combine(weights.tolist(), vectors)) == expected).all()
    assert (exact(field.combine(weights.tolist(), list(vectors))) == expected).all()


@pytest.mark.parametrize("rows", [1, 3, 4, 15, 16])
@pytest.mark.parametrize("bits", [*range(25, 32), 60])
def test_combine_at_the_largest_limbs(rows, bits):
    for weight in (2**bits - 1, 1 - 2**bits):
        vectors = np.array([EDGES] * rows, dtype=np.uint64)
        expected = [weight * rows * edge % Q for edge in EDGES]
        assert field.combine([[weight] * rows], vectors)[0].tolist() == expected
        combiner = kernels.Combiner([weight] * rows, 1, list(vectors))
        assert combiner.fill(np.empty(len(EDGES), np.int64), 0, False).tolist() == expected


@pytest.mark.parametrize("compiled_from", [0, 2**60], ids=["compiled", "numpy"])
@pytest.mark.parametrize("length", [1, 511, 512, 1300])
def test_combinations(compiled_from, length, monkeypatch):
    monkeypatch.setattr(combinations, "COMPILED_FROM", compiled_from)
    monkeypatch.setattr(combinations, "_RUN", 600)
    rng = np.random.default_rng(length)
    a, b = elements(rng, 2, length)
    rows = [a, b, field.add(a, b), a.copy()]
    divisor, *weights = elements(rng, 5).tolist()
    total = combinations.Combination(weights, rows, divisor)
    expected = pow(divisor, -1, Q) * (exact(weights) @ exact(rows)) % Q
    assert total.signed().tolist() == [v - Q if v > Q // 2 else v for v in expected]
    assert [v for run in total.runs() for v in run.tolist()] == expected.tolist()
    nested = combinations.combined([(3, total), (-1, a)], 2)
    assert 2 * nested[length - 1] % Q == (3 * expected[-1] - int(a[-1])) % Q

    checks = [combinations.Combination(w, rows) for w in ([1, 1, -1, 0], [5, 0, 0, -5], [0] * 4)]
    assert combinations.first_nonzero(checks) == -1
    rows[2][-1] = (int(rows[2][-1]) + 1) % Q
    assert combinations.first_nonzero(checks) == length - 1
    rows[3][length // 2] = (int(rows[3][length // 2]) + 1) % Q
    assert combinations.first_nonzero(checks) == length // 2


@pytest.mark.parametrize("factor", [0, 1, -1, 2, -2, 2**60, -(2**60), 2**61, 3, -12345])
def test_scaling(factor):
    values = [0, 1, 2, 2**31, 2**60, field.MODULUS - 1]
    scaled = field.scale(np.array(values, np.uint64), factor)
    assert scaled.tolist() == [value * factor % field.MODULUS for value in values]
