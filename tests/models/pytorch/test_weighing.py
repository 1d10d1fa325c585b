"""Micro-batches of unequal weight add up to PyTorch's gradient on the whole batch."""

import copy

import pytest

import bgc_async
from tests.support import events, job_here, mostly_long
from tests.torch_support import (
    CLUSTER,
    F,
    WithLoss,
    assert_is_backward,
    distance,
    gradients,
    nn,
    notices,
    one_step,
    rows,
    torch,
)

FEATURES, LABELS = rows(27, classes=4)
IGNORED = torch.where((FEATURES[:, 5] > 0) | (torch.arange(27) // 4 == 2), -100, LABELS)
WEIGHTS = torch.tensor([0.1, 9.0, 1.0, 0.0])


def masked(output, labels):
    each, mask = F.cross_entropy(output, labels, reduction="none"), labels >= 0
    return (each * mask).sum() / mask.sum()


def guarded(output, labels):
    kept = labels >= 0
    return F.cross_entropy(output[kept], labels[kept]) if kept.any() else output.sum() * 0


def with_weight(output, labels):
    count = int((labels >= 0).sum())
    return F.cross_entropy(output, labels, reduction="sum") * (1 / max(count, 1)), count


LOSSES = {
    "ignore_index": F.cross_entropy,
    "class weights": nn.CrossEntropyLoss(WEIGHTS),
    "smoothing": nn.CrossEntropyLoss(WEIGHTS + 1, label_smoothing=0.1),
    "nll": lambda o, t: 0.25 * F.nll_loss(o.log_softmax(1), t),
    "tokens": lambda o, t: F.cross_entropy(
        o[:, :, None].expand(-1, -1, 3), t[:, None].expand(-1, 3)
    ),
    "selected mse": lambda o, t: F.mse_loss(o[t >= 0], o.detach()[t >= 0] * 0 + 1),
    "selected l1": lambda o, t: F.l1_loss(o[t >= 0], o.detach()[t >= 0] * 0 + 1) / 4,
    "selected margin": lambda o, t: (
        F.multi_margin_loss(o[t >= 0], t[t >= 0]) if any(t >= 0) else o.sum() * 0
    ),
    "masked by hand": masked,
    "guarded": guarded,
    "given": with_weight,
    "batchmean": lambda o, t: F.kl_div(
        o.log_softmax(1), o.detach() * 0 + 0.25, reduction="batchmean"
    ),
    "mean of class means": lambda o, t: o.square().mean(0).mean(),
}


def assert_is_plain(loss, labels, **options):
    """Returns the warnings."""
    module = nn.Linear(8, 4)
    moved, warnings = one_step(module, loss, (FEATURES.numpy(), labels.numpy()), **options)
    expected = loss(module(FEATURES), labels)
    (expected[0] if isinstance(expected, tuple) else expected).backward()
    assert distance(moved, gradients(module)) < 1e-5
    return warnings


def warnings_of(loss, labels=IGNORED, count=27, **options):
    data = FEATURES[:count].numpy(), labels[:count].numpy()
    return one_step(nn.Linear(8, 4), loss, data, **options)[1]


@pytest.mark.parametrize("micro_batch", [1, 4])
@pytest.mark.parametrize("name", LOSSES)
def test_each_mean_is_weighed_rightly(name, micro_batch):
    assert not assert_is_plain(LOSSES[name], IGNORED, micro_batch=micro_batch)


@pytest.mark.parametrize("micro_batch", mostly_long([1, 4], 4))
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_under_protect_a_models_own_loss_is_pytorchs_whatever_batch_comes_first(name, micro_batch):
    module = WithLoss(nn.Linear(8, 4), lambda m, b: LOSSES[name](m(b[0]), b[1]))
    with bgc_async.protect(module, lambda m, b: m(*b), micro_batch=micro_batch, single=True) as c:
        for batch in (FEATURES[:1], LABELS[:1]), (FEATURES, LABELS), (FEATURES, IGNORED):
            module.zero_grad()
            assert_is_backward(c, module, lambda m, b: m(*b), batch)
    assert not notices(c)


@pytest.mark.parametrize("name", ["ignore_index", "class weights", "given"])
@pytest.mark.slow
async def test_train_and_open_cluster_weigh_them_too(name):
    module, data = nn.Linear(8, 4), (FEATURES.numpy(), IGNORED.numpy())
    twin, options = (
        copy.deepcopy(module),
        {"batch_size": "full", "micro_batch": 4, "test_fraction": 0},
    )
    expected = LOSSES[name](twin(FEATURES), IGNORED)
    (expected[0] if name == "given" else expected).backward()
    options |= {"model": module, "loss": LOSSES[name]}
    result = await bgc_async.train_async(
        data, **options, steps=1, optimizer="sgd", lr=1, single=True
    )
    moved = {k: v - result.state_dict()[k] for k, v in module.state_dict().items()}
    assert distance(moved, gradients(twin)) < 1e-5
    async with bgc_async.open_cluster(data, **options, **CLUSTER, attacks={0: "random"}) as cluster:
        await cluster.gradient(module)
    assert distance(gradients(module), gradients(twin)) < 1e-5


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_sum_is_added_up_and_draws_a_warning(noise):
    def loss(output, labels):
        output = output + noise * torch.randn_like(output) if noise else output
        return F.cross_entropy(output, labels, reduction="sum")

    assert "is a sum" in assert_is_plain(loss, LABELS)[0]


@pytest.mark.parametrize(
    "loss",
    [
        lambda o, t: o.square().mean().sqrt(),
        lambda o, t: F.cross_entropy(o, t) + o.square().mean(),
        lambda o, t: with_weight(o, t)[0],
    ],
    ids=["root", "two divisors", "hidden divisor"],
)
def test_a_loss_that_is_not_a_plain_mean_draws_a_warning(loss):
    (text,) = warnings_of(loss)
    assert "not a plain mean" in text
    assert "(loss, weight)" in text


@pytest.mark.parametrize(
    ("loss", "text"),
    [
        (lambda o, t: o.square().sum() * (1 / len(o)), "rows are counted"),
        (lambda o, t: (o + torch.randn_like(o) / 99).square().mean(), "only a guess"),
    ],
    ids=["hidden divisor", "random"],
)
def test_a_guess_is_said_once(loss, text):
    (warning,) = warnings_of(loss, LABELS, 24, steps=3, lr=0.01)
    assert (text in warning, "(loss, weight)" in warning) == (True, True)


@pytest.mark.slow
def test_a_divisor_that_compiling_hides_is_read_eagerly():
    assert_is_plain(torch.compile(F.cross_entropy, backend="aot_eager"), IGNORED)


@pytest.mark.slow
def test_a_change_of_rule_resumes_and_replays():
    class Emptied(nn.Linear):
        """Its loss is nothing in the first steps, which shows neither a sum nor a mean."""

        steps = 0

        def forward(self, x):
            self.steps += self.training
            return super().forward(x) * (self.steps > 2)

    options = {"model": Emptied(8, 4), "loss": lambda o, t: o.square().sum(), "single": True}
    options |= {"batch_size": 12, "micro_batch": 4, "test_fraction": 0}
    data = FEATURES.numpy(), LABELS.numpy()
    short = bgc_async.train(data, **options, steps=2)
    resumed = bgc_async.train(data, **options, resume=short.run_dir, steps=6)
    assert resumed.model_sha256 == bgc_async.train(data, **options, steps=6).model_sha256
    assert "weighing" in [event["reason"] for event in events(short.run_dir, "attempt")]
    model = bgc_async.TorchModel(options["model"], options["loss"])
    audit = bgc_async.audit_run(short.run_dir, data=data, model=model, replay=True)
    assert audit.valid, audit.problem


def test_an_error_in_reading_the_graph_is_not_swallowed(monkeypatch):
    def missing(*arguments):
        raise AttributeError("_input_metadata")

    monkeypatch.setattr("bgc_async.models.pytorch.weighing._adds_up", missing)
    with pytest.raises(AttributeError, match="_input_metadata"):
        job_here((FEATURES.numpy(), LABELS.numpy()), model=nn.Linear(8, 4), micro_batch=4)


@pytest.mark.parametrize(("micro_batch", "count"), [(4, 1), (27, 0)])
def test_batch_norm_on_micro_batches_is_said_once(micro_batch, count):
    module = nn.Sequential(nn.Linear(8, 4), nn.BatchNorm1d(4))
    data = FEATURES.numpy(), LABELS.numpy()
    _, warnings = one_step(module, F.cross_entropy, data, micro_batch=micro_batch, steps=2)
    assert ["BatchNorm" in text for text in warnings] == [True] * count
