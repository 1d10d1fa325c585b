"""The built-in models against PyTorch's autograd in float64, and against Python integers."""

import numpy as np
import pytest

from bgc_async.coding.field import MODULUS, SIGNED_LIMIT
from bgc_async.models.building import build_model
from bgc_async.models.executor import VerifiedSum
from bgc_async.models.network.network import MAX_BATCH, Network, network_spec
from bgc_async.models.optimizers import OPTIMIZERS
from bgc_async.models.units import whole
from bgc_async.samples import Samples

SHAPES = [([20, 3], 0), ([20, 5], 5), ([20, 16, 5], 5), ([20, 16, 12, 8, 5], 5), ([20, 16, 2], 0)]


def case(widths, classes, count=64, size=1.0):
    rng = np.random.default_rng(len(widths))

    def on_grid(values):
        return np.rint(values * 2**16) / 2**16

    features = on_grid(size * rng.normal(size=(count, widths[0]))).clip(-128, 128).astype("f4")
    targets = on_grid(rng.normal(size=(count, widths[-1]))).astype("f4")
    targets = rng.integers(classes, size=count) if classes else targets
    network = Network(network_spec(widths, classes, count, 0, features))
    parameters = on_grid(size * rng.normal(scale=0.3, size=network.gradient_size)).clip(-256, 256)
    return network, parameters, whole(Samples(features, targets), 1)


@pytest.mark.parametrize(("widths", "classes"), SHAPES)
def test_gradient_is_within_1e_4_of_autograd(widths, classes):
    torch = pytest.importorskip("torch")
    network, parameters, units = case(widths, classes)
    flat = torch.tensor(parameters, requires_grad=True)
    values, targets = (
        torch.tensor(units.samples.features).double(),
        torch.tensor(units.samples.targets),
    )
    for index, (weights, biases) in enumerate(network.layers(flat)):
        values = (values.relu() if index else values) @ weights + biases
    if classes:
        loss = torch.nn.functional.cross_entropy(values, targets)
    else:
        loss = ((values - targets) ** 2).sum(dim=1).mean() / 2
    loss.backward()
    model = build_model(network.spec)
    given = model.pack(network.snapped(parameters))
    mean = VerifiedSum(model.partials(given, units, 0).sum(), units.as_step(0), given).mean()
    assert np.linalg.norm(mean.gradient - flat.grad.numpy()) < 1e-4 * flat.grad.norm().item()
    assert mean.loss == pytest.approx(loss.item(), rel=1e-4)


@pytest.mark.parametrize(("widths", "classes"), SHAPES)
@pytest.mark.parametrize("size", [1.0, 500.0])
def test_samples_add_up_to_the_batch_exactly(widths, classes, size):
    network, parameters, units = case(widths, classes, count=1500 if size > 1 else 40, size=size)
    state = network.snapped(parameters)
    batch = network.exact_partials(state, units)
    each = np.array([network.exact_partials(state, unit).sum() for unit in units.each()])
    assert batch.sum().tolist() == each.astype(object).sum(axis=0).tolist()
    assert (each == np.array([batch.column(c) for c in range(batch.dimension)]).T).all()
    assert (batch.sum()[-1] > 0) == (size > 1)
    for choices in ([1, 21, MODULUS - 6], [3, 2**19], [MODULUS // 3, MODULUS // 7]):
        weights = np.random.default_rng(0).choice(np.array(choices, np.uint64), len(each))
        expected = weights.astype(object) @ each.astype(object) % MODULUS
        assert batch.weighted(weights).tolist() == expected.tolist()


@pytest.mark.parametrize("batch", [1, 131_071, 131_072, MAX_BATCH])
def test_no_batch_can_pass_the_field(batch):
    limit = network_spec([2, 2], 2, batch, 0, np.ones(1))["error_limit"]
    assert limit >= 1
    assert batch * 128 * limit * 2**32 <= SIGNED_LIMIT


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimisers_follow_pytorchs(name):
    torch = pytest.importorskip("torch")
    ours, theirs = np.ones(20_000), torch.ones(20_000, dtype=torch.float64)
    optimizer = OPTIMIZERS[name](ours, 0.01)
    oracle = (
        torch.optim.Adam([theirs], 0.01)
        if name == "adam"
        else torch.optim.SGD([theirs], 0.01, momentum=0.9 * (name == "momentum"))
    )
    for gradient in np.random.default_rng(0).normal(size=(20, 20_000)):
        optimizer.descend(gradient)
        theirs.grad = torch.tensor(gradient)
        oracle.step()
    assert np.abs(ours - theirs.numpy()).max() < 1e-12
