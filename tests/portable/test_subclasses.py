"""Tensors whose values are not plainly at their address."""

import pytest
from torch.utils._pytree import tree_map_only

from bgc_async.errors import UnportableError
from bgc_async.portable.mode import portable
from tests.portable.operators import values
from tests.torch_support import F, torch


class Wrapper(torch.Tensor):
    """It has no memory, and what is computed from it is wrapped too."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        self = cls._make_wrapper_subclass(cls, inner.shape, inner.stride(), dtype=inner.dtype)
        self.inner = inner
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        args, kwargs = tree_map_only(cls, lambda x: x.inner, (args, kwargs or {}))
        return tree_map_only(torch.Tensor, cls, op(*args, **kwargs))


class Tagged(torch.Tensor):
    """It has only `__torch_function__`."""


class Bypassing(torch.Tensor):
    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return super().__torch_dispatch__(op, types, args, kwargs or {})


FORMS = {
    "wrapper": Wrapper,
    "nested wrapper": lambda x: Wrapper(Wrapper(x)),
    "tagged": lambda x: x.as_subclass(Tagged),
    "negative bit": lambda x: torch.complex(x, x).conj().imag,
    "expanded": lambda x: x[:1].expand(x.shape),
}
USES = {
    "product": lambda x, w: F.linear(x, w).tanh(),
    "norm": lambda x, w: F.layer_norm(x * w.softmax(1), (5,), w[0]),
    "list": lambda x, w: torch._foreach_add([x, x], [x, w], alpha=0.3)[1] * x,
    "keyword": lambda x, w: F.cross_entropy(x, torch.arange(5), weight=w[0].exp()),
}


def plain(x):
    return plain(x.inner) if isinstance(x, Wrapper) else x.as_subclass(torch.Tensor)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("form", FORMS)
def test_it_gives_the_bits_of_a_plain_tensor(form, use):
    def outcome(weight):
        x = values((5, 5), 0).requires_grad_()
        with portable():
            result = USES[use](x, weight)
            return plain(result), plain(*torch.autograd.grad(result.sum(), x))

    weight = FORMS[form](values((5, 5), 1))
    expected = outcome(torch.tensor(plain(weight).tolist()))
    torch.testing.assert_close(outcome(weight), expected, rtol=0, atol=0)


def test_a_subclass_that_goes_past_the_mode_is_refused():
    x = torch.Tensor._make_subclass(Bypassing, torch.ones(3))
    with portable(), pytest.raises(UnportableError, match="on a Bypassing"):
        x.exp()


def test_zeros_that_have_no_memory_count_as_zeros():
    zeros = torch._efficientzerotensor(3, 3)
    with portable():
        assert torch.equal(zeros.exp() @ torch.eye(3) + zeros @ zeros, torch.ones(3, 3))


def test_writing_a_diagonal_of_an_expanded_tensor_changes_no_other_place():
    with portable():
        found = torch.zeros(3).expand(3, 3).diagonal_scatter(torch.ones(3))
    assert torch.equal(found, torch.eye(3))
