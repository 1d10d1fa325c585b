"""Plain PyTorch as the oracle. Importing this skips a test module if PyTorch is missing."""

import copy
from contextlib import contextmanager

import pytest

import bgc_async
from tests.support import events

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional

CLUSTER = {"workers": 3, "tolerate": 1}


def rows(count=24, width=8, classes=2, seed=0):
    generator = torch.Generator().manual_seed(seed)
    features = torch.randn(count, width, generator=generator)
    return features, features[:, :classes].argmax(1)


def classify(module, batch):
    return F.cross_entropy(module(batch[0]), batch[1])


def gradients(module):
    return {name: p.grad for name, p in module.named_parameters()}


def distance(ours, theirs):
    """Relative, over all tensors of two mappings. None must stand where None does."""
    assert {k for k, v in ours.items() if v is None} == {k for k, v in theirs.items() if v is None}
    a, b = (
        torch.cat([v.to_dense().double().ravel() for v in one.values() if v is not None])
        for one in (ours, theirs)
    )
    return float((a - b).norm() / b.norm().clamp(min=1e-300))


def assert_is_backward(cluster, module, compute_loss, batch, tolerance=1e-5, twin=None):
    """One call leaves the module as a forward and a backward pass leave its twin."""
    if twin is None:
        twin = copy.deepcopy(module)
        for ours, theirs in zip(module.parameters(), twin.parameters(), strict=True):
            theirs.grad = None if ours.grad is None else ours.grad.clone()
    expected = compute_loss(twin, batch)
    expected = expected[0] if isinstance(expected, tuple) else expected
    expected.backward()
    assert cluster.backward(batch).item() == pytest.approx(expected.item(), rel=tolerance)
    assert distance(gradients(module), gradients(twin)) < tolerance
    return twin


def protected_run(build, compute_loss, batches, **options):
    """A plain training loop. Returns the module and the cluster."""
    torch.manual_seed(0)
    module = build()
    optimizer = torch.optim.Adam(module.parameters(), 0.05)
    with bgc_async.protect(module, compute_loss, **{"micro_batch": 4} | options) as cluster:
        for batch in batches:
            optimizer.zero_grad()
            cluster.backward(batch)
            optimizer.step()
    return module, cluster


def assert_same_bits(ours, theirs):
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)


def notices(cluster, is_warning=True):
    return [e["text"] for e in events(cluster.run_dir, "notice") if e["is_warning"] == is_warning]


def division(cluster):
    """The message on how the work was divided."""
    (text,) = (e["text"] for e in events(cluster.run_dir, "notice") if e["kind"] == "division")
    return text


def one_step(module, loss, data, **options):
    """What one step of `train` with plain SGD takes for the gradient, and the run's warnings."""
    usual = {"steps": 1, "batch_size": "full", "micro_batch": 4, "optimizer": "sgd", "lr": 1}
    usual |= {"test_fraction": 0, "single": True}
    result = bgc_async.train(data, model=module, loss=loss, **usual | options)
    state = result.state_dict()
    return {
        name: p.detach() - state[name] for name, p in module.named_parameters()
    }, result.warnings


class WithLoss(nn.Module):
    """A model that returns its own loss."""

    def __init__(self, module, compute_loss):
        super().__init__()
        self.module, self.compute_loss = module, compute_loss

    def forward(self, *batch):
        loss = self.compute_loss(self.module, batch)
        return loss[0] if isinstance(loss, tuple) else loss


@contextmanager
def flops_here():
    """Gives a function that counts those of the user's own thread."""
    from torch.utils.flop_counter import FlopCounterMode

    with FlopCounterMode(display=False) as counter:
        yield counter.get_total_flops
