"""The fixed-point scale follows the run."""

import numpy as np
import pytest

import bgc_async
from bgc_async.models.encodings.rounding import EarlySum, GradientSum, add_rounded
from tests.support import events, job_here

Q = 2**61 - 1
FEATURES = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
CLUSTER = {"workers": 3, "tolerate": 1, "micro_batch": 4, "batch_size": "full", "test_fraction": 0}


class Scaled:
    """The gradient is the first parameter times the mean of the features."""

    def initial(self, seed):
        return np.ones(3)

    def gradient(self, parameters, features, targets, seed):
        return parameters[0], parameters[0] * features.astype(float).mean(0)


async def test_a_gradient_function_is_followed_up_and_back_with_a_liar_in_each_attempt():
    options = CLUSTER | {"workers": 4, "tolerate": 2, "attacks": {0: "nudge,start=1"}}
    async with bgc_async.open_cluster((FEATURES, FEATURES[:, 0]), model=Scaled(), **options) as c:
        for size in (1.0, 1e40, 1e7, 1.0):
            verified = await c.gradient(np.full(3, size))
            expected = size * FEATURES.astype(float).mean(0)
            np.testing.assert_allclose(verified.gradient, expected, rtol=1e-5)
            assert verified.loss == pytest.approx(size, rel=1e-5)
    assert {event["step"] for event in events(c.run_dir, "attempt")} == {1, 2, 3}
    assert [event["step"] for event in events(c.run_dir, "step")] == [0, 1, 2, 3]
    audit = bgc_async.audit_run(c.run_dir, data=(FEATURES, FEATURES[:, 0]), model=Scaled())
    assert (audit.valid, audit.convicted) == (True, [0]), audit.problem


@pytest.mark.parametrize("size", [1.0, 2.0**19])
@pytest.mark.parametrize("weights", [[1, -2, 1, 3], [2**16, -(2**16), 5, 2**16], [2**60, 7, -1, 0]])
def test_a_response_is_the_weighted_sum_in_python_integers(weights, size):
    options = {"model": Scaled(), "micro_batch": 8, "test_fraction": 0}
    job = job_here((FEATURES, FEATURES[:, 0]), **options)
    partials = job.executor.partials(job.learner.step_input(np.full(3, size)), job.held, 0)
    units = np.array([partials.sum(np.array([unit])) for unit in range(4)]).astype(object)
    response = partials.weighted(np.array([weight % Q for weight in weights], dtype=np.uint64))
    assert response.tolist() == (np.array(weights, dtype=object) @ units % Q).tolist()


def test_a_module_is_followed_over_sixty_orders_of_magnitude():
    from tests.torch_support import assert_is_backward, nn, torch

    def compute_loss(module, batch):
        return (module(batch[0]).square() * batch[1]).mean()

    module = nn.Linear(3, 1)
    with bgc_async.protect(module, compute_loss, micro_batch=4, single=True) as cluster:
        for size in (1, 1e-30, 1e30, 0, 1e-5, 1e-8, 1e-11, 1):
            module.zero_grad()
            batch = torch.tensor(FEATURES), torch.full((32, 1), size)
            assert_is_backward(cluster, module, compute_loss, batch)


@pytest.mark.parametrize("kind", ["small start", "outlier"])
@pytest.mark.slow
def test_a_healthy_run_is_not_taken_for_a_diverging_one(kind):
    from tests.torch_support import nn, torch

    torch.manual_seed(0)
    targets, module = FEATURES[:, :1].copy(), nn.Linear(3, 1)
    if kind == "outlier":
        targets[20] = 1e8
    else:
        module = nn.Sequential(*(nn.Linear(3, width, bias=False) for width in (3, 3, 3, 1)))
        for parameter in module.parameters():
            nn.init.normal_(parameter, std=1e-4)
    data, options = (FEATURES, targets), CLUSTER | {"model": module, "batch_size": 8, "lr": 0.02}
    short = bgc_async.train(data, **options, steps=20, attacks={2: "collude,start=15"})
    result = bgc_async.train(data, model=module, resume=short.run_dir, steps=30)
    assert events(result.run_dir, "attempt")
    assert (
        result.model_sha256 == bgc_async.train(data, **options, steps=30, single=True).model_sha256
    )
    audit = bgc_async.audit_run(result.run_dir, data=data, model=module, replay=True)
    assert (audit.valid, audit.convicted) == (True, [2]), audit.problem


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_equals_pythons_and_leaves_out_what_does_not_fit(dtype, is_compiled):
    rng = np.random.default_rng(0)
    piece = np.append(rng.normal(size=99) * 10.0 ** rng.integers(-9, 4, 99), [0.5, -1.5, 2.5])
    piece, total = piece.astype(dtype), np.arange(103)
    for factor in (1.0, 0.75 * 2**40):
        expected = [
            t - 3 * round(float(v) * factor) for t, v in zip(total[:-1], piece, strict=True)
        ]
        assert add_rounded(total, piece, factor, -3, 2.0**56, is_compiled) == abs(piece).max()
        assert total.tolist() == [*expected, 102]
    for odd in (np.nan, -np.inf, 1e30, 2.0**57):
        piece[50] = odd
        size = add_rounded(total, piece, 1.0, 5, 2.0**56, is_compiled)
        assert (repr(size), total[:-1].tolist()) == (repr(abs(float(piece[50]))), expected)


@pytest.mark.parametrize("coordinate", [None, 2])
def test_the_terms_of_one_piece_share_its_limit(coordinate):
    total = np.zeros(4, np.int64)
    early = EarlySum(GradientSum(total, coordinate), factor=4.0, times=-3, limit=100.0)
    terms = [[1.3, -10.0], [0.4, 12.0], [1.0, 5.0], [0.5, 0.5]]
    for term in terms:
        early.take(1, np.array(term))
    expected = [
        0,
        *(-3 * (round(4 * a) + round(4 * b)) for a, b in zip(*terms[:2], strict=True)),
        0,
    ]
    assert total.tolist() == (expected if coordinate is None else [0, 0, expected[2], 0])
    assert [size * 4 <= 100 for size in early.sizes] == [True, True, False, False]
