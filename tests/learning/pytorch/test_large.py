"""A large module is tried on a row or two. That must find what whole trials do."""

import pytest

import bgc_async
from bgc_async.learning import isolation
from tests.support import events
from tests.torch_support import (
    CLUSTER,
    F,
    assert_same_bits,
    classify,
    nn,
    protected_run,
    rows,
    torch,
)

LARGE_FROM = "bgc_async.learning.backends.pytorch.backend._LARGE_FROM"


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


@pytest.mark.parametrize("name", JOBS)
def test_it_trains_the_same_model(monkeypatch, name):
    build, loss, batch = JOBS[name]
    thorough, _ = protected_run(build, loss, [batch] * 3, single=True)
    monkeypatch.setattr(LARGE_FROM, 0)
    sparing, cluster = protected_run(build, loss, [batch] * 3, **CLUSTER)
    assert_same_bits(sparing, thorough)
    assert all(step["responses"] for step in events(cluster.run_dir, "step"))


def test_the_start_takes_few_rows(monkeypatch, tmp_path):
    def noting(module, batch):
        with (tmp_path / "rows").open("a") as file:
            file.write("." * len(batch[0]))
        return classify(module, batch)

    monkeypatch.setattr(LARGE_FROM, 0)
    # This thread may still be running as the first trial begins, which would have that repeated.
    monkeypatch.setattr(isolation, "_cpu_times", lambda trusted: {})
    with bgc_async.protect(plain(), noting, micro_batch=16, single=True) as cluster:
        cluster.backward(rows(64))
    # The weight of a row, the first scale and its repeats take a unit each, and the rest 7 rows.
    assert (tmp_path / "rows").stat().st_size <= 64 + 5 * 16 + 7


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_changed_variable_is_noticed_though_the_first_row_hides_it(monkeypatch, is_restarted):
    def weighted(module, batch):
        return F.cross_entropy(module(batch[0]), batch[1], weights)

    monkeypatch.setattr(LARGE_FROM, 0)
    batch, weights = (rows()[0], torch.arange(24) % 2), torch.ones(2)
    module, earlier = protected_run(plain, weighted, [batch], single=True)
    with bgc_async.protect(module, weighted, micro_batch=4, **CLUSTER) as cluster:
        if is_restarted:
            cluster.load_state_dict(earlier.state_dict())
        cluster.backward(batch)
        weights[1] = 3
        with pytest.raises(bgc_async.InputError, match="depends on weights, which changed"):
            cluster.backward(batch)
