"""Mistakes that PyTorch refuses, and the trial that finds them."""

import pytest

from bgc_async.errors import UnportableError
from bgc_async.portable.mode import portable
from tests.portable.operators import values
from tests.torch_support import F, torch

X, LABELS = values((4, 3), 0), torch.tensor([0, 1, 2, 1])


def ctc(time=4, label=1):
    return F.ctc_loss(X.log_softmax(1)[:, None], torch.tensor([[label]]), [time], [1])


# A function, an argument that is right, and one that is wrong.
MISTAKES = {
    "target": (lambda t: F.binary_cross_entropy(X.sigmoid(), torch.full_like(X, t)), 1, 2),
    "float labels": (lambda dtype: F.cross_entropy(X, LABELS.to(dtype)), torch.long, torch.float),
    "class weights": (lambda n: F.cross_entropy(X, LABELS, torch.ones(n)), 3, 5),
    "length": (ctc, 4, 9),
    "offsets": (lambda first: F.embedding_bag(LABELS, X, torch.tensor([first, 2])), 0, 1),
    "probabilities": (lambda p: torch.multinomial(torch.full((3,), p), 1, True), 1.0, 0.0),
    "deviations": (lambda std: torch.normal(X, torch.full_like(X, std)), 1, -1),
    "bounds": (lambda high: X.clone().uniform_(0, high), 1.0, -1.0),
    "margin": (lambda p: F.multi_margin_loss(X, LABELS, p), 2, 3),
    "label": (lambda label: F.multi_margin_loss(X, torch.full((4,), label)), 2, -1),
    "delta": (lambda delta: F.huber_loss(X, -X, delta=delta), 1.0, -1.0),
    "repeated dimension": (lambda dim: X.sum((0, dim)), 1, 0),
    "in place": (lambda rows: X[:rows].clone().sub_(X), 4, 1),
    "overlap": (lambda at: (x := torch.ones(8))[:4].sub_(x[at : at + 4]), 4, 1),
    "lists": (lambda n: torch._foreach_add([X], [X] * n), 1, 2),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_gets_pytorchs_error_even_after_a_right_call(name):
    function, right, wrong = MISTAKES[name]
    with pytest.raises((RuntimeError, ValueError, IndexError)) as expected:
        function(wrong)
    with portable():
        function(right)
        with pytest.raises(expected.type) as found:
            function(wrong)
    assert str(found.value) == str(expected.value)


def test_the_trial_changes_no_target_statistic_or_generator():
    def run():
        # No other test has this shape, so the first run is tried and the second is not.
        x, mean, variance = values((13, 17), 1), torch.zeros(17), torch.ones(17)
        own = torch.Generator().manual_seed(1)
        torch.manual_seed(2)
        with portable():
            F.batch_norm(torch.sub(x.exp_(), 1, out=x), mean, variance, training=True)
            return x, mean, variance, torch.rand(13, 17), torch.randn(13, 17, generator=own)

    torch.testing.assert_close(run(), run(), rtol=0, atol=0)


@pytest.mark.parametrize(
    "function",
    [
        lambda: ctc(label=10**12),
        lambda: ctc(label=-1),
        lambda: F.embedding_bag(LABELS, X, torch.tensor([0, 10**12, 2]), mode="max"),
        lambda: torch.native_batch_norm(X, None, None, X[0, :0], X[0, :0], True, 0.1, 1e-5),
    ],
)
def test_what_pytorch_would_read_out_of_bounds_is_refused(function):
    with (
        portable(),
        pytest.raises(RuntimeError, match=r"not a class|within the indices|of 3 elements"),
    ):
        function()


def test_batches_of_nothing_give_nothing():
    with portable():
        bags = F.embedding_bag(LABELS, X, LABELS[:0], mode="sum", per_sample_weights=X[:, 0])
        assert bags.shape == (0, 3)
        bags = F.embedding_bag(LABELS, X, LABELS[:1], mode="max", include_last_offset=True)
        assert bags.shape == (0, 3)
        assert torch.multinomial(X[:0], 2, True).shape == (0, 2)


def test_a_tensor_with_no_memory_is_refused():
    freed = X.clone()
    freed.untyped_storage().resize_(0)
    with portable(), pytest.raises(UnportableError, match="no memory"):
        freed.exp()
