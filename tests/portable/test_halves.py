"""Half precision, beside the float32 kernels and beside PyTorch's own."""

import pytest
import torch
from torch.nn import functional as F

from bgc_async.models.pytorch.determinism import deterministic
from bgc_async.portable.mode import portable
from tests.portable.digests import GROUPS, expected
from tests.portable.models import HALF_MODELS
from tests.portable.operators import values
from tests.torch_support import distance, gradients

FUNCTIONS = {
    "product": lambda x: x @ x.T,
    "softmax": lambda x: x.softmax(1),
    "sum": lambda x: x.sum(0),
    "tanh": torch.tanh,
    "layer norm": lambda x: F.layer_norm(x, [9], x[0], x[1]),
    "convolution": lambda x: F.conv1d(x[None], x[None, :, :3]),
}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_the_float32_result_rounded_once(name, dtype):
    x = values((6, 9), 0).to(dtype)
    with portable():
        found, wide = FUNCTIONS[name](x), FUNCTIONS[name](x.float())
    torch.testing.assert_close(found, wide.to(dtype), rtol=0, atol=0)


def test_running_statistics_are_updated():
    ours, theirs = (torch.nn.BatchNorm1d(9).bfloat16() for _ in range(2))
    theirs(x := values((6, 9), 0).bfloat16())
    with portable():
        ours(x)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize("name", HALF_MODELS)
def test_a_models_gradient_is_near_pytorchs(name):
    found = []
    for is_portable in (False, True):
        torch.manual_seed(0)
        module = HALF_MODELS[name]()
        for part in module.modules():
            if isinstance(part, torch.nn.Dropout | torch.nn.MultiheadAttention):
                part.eval()
        with deterministic(0, is_portable):
            F.cross_entropy(module(values((20, 64), 0)), torch.arange(20) % 10).backward()
        found.append(gradients(module))
    assert distance(*found) < 0.05


def test_the_pinned_digests():
    names, train = GROUPS["halves"]
    assert {name: train(name) for name in names} == expected("halves")
