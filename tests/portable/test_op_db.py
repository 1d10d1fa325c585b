"""The samples and the error inputs with which PyTorch tests its own operators."""

from collections import Counter
from contextlib import nullcontext, suppress

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from bgc_async.errors import UnportableError
from bgc_async.portable.mode import portable

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.usefixtures("one_thread"),
]
MOST_SAMPLES = 60
"""Of one operator. A few have thousands."""


@pytest.fixture(scope="module")
def op_db():
    """Imported late, since it takes seconds. The import also freezes PyTorch's switches."""
    pytest.importorskip("expecttest")
    with torch.backends.__allow_nonbracketed_mutation(), torch.random.fork_rng():
        from torch.testing._internal.common_methods_invocations import op_db

        yield op_db


class NoticingDraws(TorchDispatchMode):
    has_drawn = False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.has_drawn |= torch.Tag.nondeterministic_seeded in op.tags
        return op(*args, **kwargs or {})


def tracked(tree):
    leaves = tree_leaves(tree)
    return [x for x in leaves if torch.is_tensor(x) and x.requires_grad and not x.is_sparse]


def outcome(op, sample, mode):
    """The result, and then the gradients unless there are none or they are not covered."""
    first, args, kwargs = given = tree_map_only(
        torch.Tensor,
        lambda x: x.detach().clone().requires_grad_(x.requires_grad),
        (sample.input, sample.args, sample.kwargs),
    )
    with mode:
        found = [op(first, *args, **kwargs)]
        if (outputs := tracked(found)) and (inputs := tracked(given)):
            upstream = [
                (torch.arange(x.numel()) % 7 - 2).view(x.shape).to(x.dtype) for x in outputs
            ]
            with suppress(UnportableError):
                found.append(torch.autograd.grad(outputs, inputs, upstream, allow_unused=True))
    return found


def assert_close(found, expected, rtol=1e-3, atol=3e-4):
    torch.testing.assert_close(found, expected, rtol=rtol, atol=atol, equal_nan=True)


def assert_near(found, expected):
    """PyTorch's own kernels may round to 8 bits at every step."""
    dense = (x for x in tree_leaves(expected) if torch.is_tensor(x) and not x.is_sparse)
    sizes = [float(x.double().nan_to_num(0, 0, 0).abs().max()) for x in dense if x.numel()]
    assert_close(found, expected, 0.05, 0.05 * max([1, *sizes]))


def compare(op, sample, check=assert_close):
    try:
        expected = outcome(op, sample, nullcontext())
    except Exception:
        return "PyTorch fails"
    try:
        found = outcome(op, sample, portable())
    except UnportableError:
        return "refused"
    expected = expected[: len(found)]
    try:
        check(found, expected)
    except AssertionError:
        outcome(op, sample, draws := NoticingDraws())
        if not (draws.has_drawn or "empty" in op.name):
            raise
        # Random numbers and fresh memory can agree only in shape and dtype.
        torch.testing.assert_close(
            *tree_map_only(torch.Tensor, torch.zeros_like, (found, expected))
        )
        return "same shape"
    return "close"


def test_each_sample_is_close_to_pytorchs_or_refused_by_name(op_db):
    counts, wrong = Counter(), []
    for op in (op for op in op_db if torch.float32 in op.supported_dtypes("cpu")):
        samples = list(op.sample_inputs("cpu", torch.float32, requires_grad=op.supports_autograd))
        for sample in samples[:: len(samples) // MOST_SAMPLES + 1]:
            try:
                counts[compare(op, sample)] += 1
            except Exception as error:
                wrong.append(f"{op.full_name} on {sample.summary()}: {error}")
    print(dict(counts))
    assert not wrong, "\n".join(wrong)
    assert counts["close"] > counts.total() / 2


def is_refused(op, sample, mode):
    try:
        with mode:
            op(sample.input, *sample.args, **sample.kwargs)
    except Exception:
        return True
    return False


def test_each_error_input_is_refused(op_db):
    mistakes = [
        (op, one.sample_input)
        for op in op_db
        if op.error_inputs_func
        for one in op.error_inputs("cpu")
        if is_refused(op, one.sample_input, nullcontext())
    ]
    assert mistakes
    assert [op.full_name for op, sample in mistakes if not is_refused(op, sample, portable())] == []


def test_bfloat16_has_pytorchs_dtypes_and_nearly_its_values(op_db):
    counts, wrong = Counter(), []
    for op in (op for op in op_db if torch.bfloat16 in op.supported_dtypes("cpu")):
        # The norms' statistics stay in float32, and in 8 bits many values tie.
        # grid_sample rounds its coordinates at each step, and differs by more.
        if any(
            word in op.name for word in ("native_", "_batch_norm", "sort", "topk", "grid_sample")
        ):
            continue
        is_tracked = op.supports_autograd and torch.bfloat16 in op.supported_backward_dtypes("cpu")
        samples = list(op.sample_inputs("cpu", torch.bfloat16, requires_grad=is_tracked))
        for sample in samples[:: len(samples) // 4 + 1]:
            try:
                counts[compare(op, sample, assert_near)] += 1
            except Exception as error:
                wrong.append(f"{op.full_name} on {sample.summary()}: {error}")
    print(dict(counts))
    assert not wrong, "\n".join(wrong)
    assert counts["close"] > counts.total() / 2
