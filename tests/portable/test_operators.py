"""Each operator beside PyTorch's float64."""

import pytest

from bgc_async.errors import UnportableError
from bgc_async.models.pytorch.determinism import deterministic
from tests.portable.operators import (
    CASES,
    DRAWS,
    POINTWISE,
    outcome,
    tensors_in,
    values,
)
from tests.torch_support import F, torch

EPSILON = 2.0**-23
# PyTorch passes over a NaN in these, and leaves the mean of an empty batch unset in those.
KEEPS_NAN, UNSET = {"bags", "margin"}, {"margin", "many labels"}


def portably(function, *arguments):
    with deterministic(0, is_portable=True):
        return function(*arguments)


def error(ours, exact):
    assert ours.shape == exact.shape
    finite = exact.isfinite()
    assert torch.equal(ours.isfinite(), finite)
    return float(
        (ours - exact)[finite].double().norm() / exact[finite].double().norm().clamp(1e-30)
    )


@pytest.mark.parametrize("name", CASES)
def test_it_is_about_as_accurate_as_float32_and_strides_change_no_bit(name):
    exact, plain = (tensors_in(outcome(name, "plain", d)) for d in (torch.float64, torch.float32))
    ours, strided = (tensors_in(portably(outcome, name, form)) for form in ("plain", "strided"))
    for one, theirs, truth in zip(ours, plain, exact, strict=True):
        assert error(one, truth) <= 3 * error(theirs, truth) + 2 * EPSILON
    torch.testing.assert_close(strided, ours, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", CASES)
def test_infinities_and_nan_come_out_where_pytorch_has_them(name):
    try:
        expected = outcome(name, "special", torch.float64)[0]
    except (RuntimeError, ValueError):
        expected = None
    ours = portably(outcome, name, "special")[0]
    for one, truth in zip(ours, expected or (), strict=bool(expected)):
        truth = truth.to(one.dtype)
        if name in POINTWISE:
            torch.testing.assert_close(one, truth, equal_nan=True)
        lost = one.isnan() & (name in KEEPS_NAN)
        assert torch.equal(one.isfinite(), truth.isfinite() & ~lost)
    assert expected or not ours[0].isfinite().all()


@pytest.mark.filterwarnings("ignore:.*degrees of freedom")
@pytest.mark.parametrize("name", [name for name in CASES if name not in UNSET])
def test_an_empty_batch_gives_what_pytorch_gives(name):
    try:
        expected = outcome(name, "empty")
    except (RuntimeError, IndexError, AssertionError):
        with pytest.raises((RuntimeError, IndexError, AssertionError)):
            portably(outcome, name, "empty")
    else:
        torch.testing.assert_close(portably(outcome, name, "empty"), expected, equal_nan=True)


@pytest.mark.parametrize("shape", [(9, 4), (5, 5), (3, 7), (0, 2)])
def test_qr_and_histograms_which_have_no_gradient(shape):
    x = values(shape, 0)
    for function in (lambda x: tuple(torch.linalg.qr(x)), torch.histc, lambda x: x.histc(5, -1, 1)):
        torch.testing.assert_close(portably(function, x), function(x.double()), check_dtype=False)


@pytest.mark.parametrize("name", DRAWS)
def test_draws_follow_the_seed_and_pytorchs_distribution(name):
    torch.manual_seed(0)
    ours, theirs = (x.ravel().sort()[0] for x in (portably(DRAWS[name]), DRAWS[name]()))
    below = [torch.searchsorted(x, theirs, right=True) / len(x) for x in (ours, theirs)]
    assert (below[0] - below[1]).abs().max() < 0.04
    first, second = portably(lambda: (DRAWS[name](), DRAWS[name]()))
    assert torch.equal(first, portably(DRAWS[name]))
    assert not torch.equal(first, second)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (torch.linalg.inv, "aten.linalg_inv"),
        (torch.fft.rfft, "aten._fft_r2c"),
        (torch.lgamma, "aten.lgamma"),
        (lambda x: x.double().exp(), "torch.float64"),
        (lambda x: x.to_sparse() @ x, "sparse"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(function, named):
    with pytest.raises(UnportableError, match=named):
        portably(function, torch.eye(3))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ x,
        lambda x: F.conv1d(x, torch.ones(1, 3, 2)),
        lambda x: F.layer_norm(x, (2,)),
        lambda x: F.batch_norm(x, torch.zeros(2), torch.ones(2)),
        lambda x: x.index_add(0, torch.tensor([0, 2]), x),
        lambda x: x.scatter_add(1, torch.tensor([[5]]), x),
        lambda x: F.cross_entropy(x, torch.tensor([0, 5])),
    ],
)
def test_sizes_that_do_not_fit_raise_before_a_kernel_reads_them(function):
    with pytest.raises((RuntimeError, IndexError)):
        portably(function, torch.ones(2, 5))
