"""Weights that are large enough to be shared, and gradients that are rounded as they come."""

import copy

import pytest

from bgc_async import InputError, protect
from tests.support import events
from tests.torch_support import F, assert_same_bits, distance, gradients, nn, torch

pytestmark = pytest.mark.usefixtures("one_thread")
WORDS, WIDTH = 8200, 128
WORKERS = {"workers": 4, "tolerate": 1}


class Tied(nn.Module):
    """Its bias has an odd size, and sorts before the rest."""

    def __init__(self, middle=lambda self, hidden: self.layer(hidden), **embedding):
        super().__init__()
        torch.manual_seed(0)
        self.bias, self.middle = nn.Parameter(torch.zeros(3)), middle
        self.layer, self.words = nn.Linear(WIDTH, WIDTH), nn.Embedding(WORDS, WIDTH, **embedding)

    def forward(self, ids):
        hidden = self.middle(self, self.words(ids)).tanh()
        return F.linear(hidden, self.words.weight)[:, :64] * (1 + self.bias.sum())


def in_two_checkpoints(self, hidden):
    from torch.utils.checkpoint import checkpoint

    for _ in range(2):
        hidden = checkpoint(self.layer, hidden, use_reentrant=True)
    return hidden


def one_call(module, ids):
    return F.cross_entropy(module(ids), ids % 64)


def two_calls(module, ids):
    return (module(ids) * module(ids + 1)).mean()


def fit(module, loss, twin=None, **options):
    """The `twin` gets each step's weights, and must get the same gradient unprotected."""
    optimizer = torch.optim.SGD(module.parameters(), 0.01)
    with protect(module, micro_batch=2, spot_check=0, **options) as cluster:
        for step in range(4):
            ids = torch.arange(8) * 7 + step
            optimizer.zero_grad()
            if twin:
                twin.zero_grad()
                twin.load_state_dict(module.state_dict())
                loss(twin, ids).backward()
            loss(module, ids).backward()
            assert not twin or distance(gradients(module), gradients(twin)) < 1e-5
            optimizer.step()
    return cluster


@pytest.mark.parametrize(
    ("build", "loss"),
    [
        (Tied, one_call),
        (Tied, two_calls),
        (lambda: Tied(in_two_checkpoints), one_call),
        (lambda: Tied(sparse=True), one_call),
    ],
    ids=["tied", "two calls", "checkpoints", "sparse"],
)
def test_workers_that_map_the_weights_give_the_plain_gradient_and_the_bits_of_one(build, loss):
    alone, module = build(), build()
    fit(alone, loss, twin=build(), single=True)
    cluster = fit(module, loss, **WORKERS, attacks={1: "nudge,start=5"})
    assert_same_bits(module, alone)
    assert cluster.convicted == [1]
    assert max(step["bytes_out"] for step in events(cluster.run_dir, "step")) < WORDS * WIDTH


class Decaying(Tied):
    """Only a rare row has it write to a weight, and in a way that no version counts."""

    def forward(self, ids):
        if (ids == 31).any():
            self.words.weight.data[-1] /= 2
        return super().forward(ids)


@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_write_to_a_mapped_weight_is_seen(is_frozen):
    module = Decaying()
    module.words.requires_grad_(not is_frozen)
    expected = module.words.weight[-1].detach() / 2
    cluster = fit(module, one_call, twin=copy.deepcopy(module), **WORKERS)
    assert torch.equal(module.words.weight[-1], expected)
    assert cluster.convicted == []


def test_a_module_that_cannot_fit_is_refused_before_any_process_starts(monkeypatch):
    monkeypatch.setattr("bgc_async.host.fork_server.Process.__init__", None)
    module = nn.Linear(10**6, 10**6, device="meta")
    with (
        pytest.raises(
            InputError, match=r"1,000,001,000,000 parameters needs at least 64,000\.1 GB"
        ),
        protect(module, **WORKERS),
    ):
        pass
