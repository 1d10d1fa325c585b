"""Plain PyTorch as the oracle. Importing this skips a test module if PyTorch is missing."""

import copy

import pytest

import bgc_async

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
