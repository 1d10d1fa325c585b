"""A large module is tried on a row or two. That must find what whole trials do."""

import pytest

import bgc_async
from tests.support import events
from tests.torch_support import CLUSTER, F, WithLoss, assert_is_backward, classify, nn, rows, torch


class Counting(nn.Linear):
    def forward(self, x):
        self.calls = getattr(self, "calls", 0) + 1
        return super().forward(x) * self.calls


def plain():
    return nn.Sequential(nn.Linear(8, 8), nn.Dropout(0.2), nn.Linear(8, 2))


def counting():
    module = Counting(8, 2)
    module.calls = 0
    return module


def unlabelled(where):
    features, labels = rows()
    labels[where] = -100
    return features, labels


def by_rows(module, batch):
    """The divisor that can be read is not the one that it has."""
    return classify(module, batch) * (batch[1] >= 0).float().mean()


JOBS = {
    "plain": (plain, classify, rows()),
    "batch norm": (lambda: nn.Sequential(nn.BatchNorm1d(8), plain()), classify, rows()),
    "counter": (counting, classify, rows()),
    "sum": (plain, lambda m, b: F.cross_entropy(m(b[0]), b[1], reduction="sum"), rows()),
    "a divisor that is not the rows": (plain, lambda m, b: m(b[0]).square().sum() / 9, rows(22)),
    "no label in the first row": (plain, classify, unlabelled([0])),
    "no label in a late row": (plain, classify, unlabelled([21])),
    "by rows, seen early": (plain, by_rows, unlabelled([1])),
    "by rows, seen late": (plain, by_rows, unlabelled([21])),
}


def enlarged(module):
    module.ballast = nn.Parameter(torch.zeros(2**24, dtype=torch.uint8), requires_grad=False)
    return module


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_train_gives_the_same_model(name):
    build, loss, batch = JOBS[name]
    options = {"model": build(), "loss": lambda output, y: loss(lambda x: output, (None, y))}
    options |= {"steps": 3, "batch_size": "full", "micro_batch": 4, "test_fraction": 0}
    data = batch[0].numpy(), batch[1].numpy()
    thorough = bgc_async.train(data, **options, single=True)
    enlarged(options["model"])
    sparing = bgc_async.train(data, **options, **CLUSTER)
    weights = {name: one for name, one in sparing.state_dict().items() if name != "ballast"}
    torch.testing.assert_close(weights, thorough.state_dict(), rtol=0, atol=0)
    assert all(step["responses"] for step in events(sparing.run_dir, "step"))


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_protect_gives_pytorchs_gradient(name):
    build, loss, batch = JOBS[name]
    module = enlarged(WithLoss(build(), loss).eval())
    with bgc_async.protect(module, lambda m, b: m(*b), micro_batch=4, **CLUSTER) as cluster:
        for _ in range(2):
            assert_is_backward(cluster, module, lambda m, b: m(*b), batch)
    assert all(step["responses"] for step in events(cluster.run_dir, "step"))


def test_the_start_takes_few_rows(tmp_path):
    class Noting(nn.Linear):
        def forward(self, x):
            with open(path, "a") as file:  # noqa: PTH123
                file.write("." * len(x))
            return super().forward(x)

    path = str(tmp_path / "rows")
    module = enlarged(Noting(8, 2))
    with bgc_async.protect(module, classify, micro_batch=16, single=True) as cluster:
        cluster.backward(rows(64))
    # Three rows on a new copy, on the executor's, whole, and in parts. Then two, to compare the
    # copy with the module itself. No graph is built twice.
    assert (tmp_path / "rows").stat().st_size == 64 + 4 * 3 + 2 * 2
