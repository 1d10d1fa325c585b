"""Micro-batches of unequal weight add up to PyTorch's gradient on the whole batch."""

import copy

import pytest

import bgc_async
from tests.support import events
from tests.torch_support import (
    CLUSTER,
    F,
    assert_is_backward,
    classify,
    distance,
    gradients,
    nn,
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


def warnings_of(compute_loss):
    module = nn.Linear(8, 4)
    with bgc_async.protect(module, compute_loss, micro_batch=4, single=True) as cluster:
        cluster.backward((FEATURES, IGNORED))
    return [event["text"] for event in events(cluster.run_dir, "notice")]


@pytest.mark.parametrize("micro_batch", [1, 4])
@pytest.mark.parametrize("name", LOSSES)
def test_each_mean_is_weighed_rightly(name, micro_batch):
    def compute_loss(module, batch):
        return LOSSES[name](module(batch[0]), batch[1])

    module = nn.Linear(8, 4)
    with bgc_async.protect(module, compute_loss, micro_batch=micro_batch, single=True) as cluster:
        assert_is_backward(cluster, module, compute_loss, (FEATURES, IGNORED))
    assert not events(cluster.run_dir, "notice")


@pytest.mark.parametrize("name", ["ignore_index", "class weights", "given"])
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


def test_a_penalty_on_the_parameters_does_not_set_the_weight():
    def compute_loss(module, batch):
        penalty = F.mse_loss(module.weight, torch.zeros(4, 8)) + module.bias.abs().mean()
        return penalty + F.cross_entropy(module(batch[0]), batch[1])

    module = nn.Linear(8, 4)
    with bgc_async.protect(module, compute_loss, micro_batch=4, single=True) as cluster:
        assert_is_backward(cluster, module, compute_loss, (FEATURES, IGNORED))


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_sum_is_added_up_and_draws_a_warning(noise):
    def compute_loss(module, batch):
        output = module(batch[0])
        return F.cross_entropy(
            output + noise * torch.randn_like(output) if noise else output,
            batch[1],
            reduction="sum",
        )

    module = nn.Linear(8, 4)
    with bgc_async.protect(module, compute_loss, micro_batch=4, single=True) as cluster:
        assert_is_backward(cluster, module, compute_loss, (FEATURES, LABELS))
    assert "is a sum" in events(cluster.run_dir, "notice")[0]["text"]


@pytest.mark.parametrize(
    "loss",
    [
        lambda o, t: o.square().mean().sqrt(),
        lambda o, t: F.cross_entropy(o @ o.T, torch.arange(len(o))),
        lambda o, t: F.cross_entropy(o, t) + o.square().mean(),
        lambda o, t: with_weight(o, t)[0],
    ],
    ids=["root", "contrastive", "two divisors", "hidden divisor"],
)
def test_a_loss_that_is_not_a_plain_mean_draws_a_warning(loss):
    (text,) = warnings_of(lambda module, batch: loss(module(batch[0]), batch[1]))
    assert "not a plain mean" in text
    assert "(loss, weight)" in text


def test_a_batch_with_nothing_to_learn_gives_nan_and_zeros_as_pytorch_does():
    module = nn.Linear(8, 4)
    with bgc_async.protect(module, lambda m, b: F.cross_entropy(m(b[0]), b[1]), single=True) as c:
        assert c.backward((FEATURES, LABELS * 0 - 100)).isnan()
    assert not module.weight.grad.any()


def over_a_fixed_count(module, batch):
    return F.cross_entropy(module(batch[0]), batch[1], reduction="sum") / 100


FIRST_BATCHES = {
    "one row": (FEATURES[:1], LABELS[:1]),
    "no labels": (FEATURES[:8], LABELS[:8] * 0 - 100),
    "no label in the first row": (FEATURES[:4], torch.tensor([-100, 1, 2, 3])),
    "labels in one micro-batch": (FEATURES[:8], torch.where(torch.arange(8) == 5, 1, -100)),
}


@pytest.mark.parametrize("name", FIRST_BATCHES)
@pytest.mark.parametrize(
    "compute_loss", [over_a_fixed_count, lambda m, b: guarded(m(b[0]), b[1])], ids=["sum", "mean"]
)
def test_the_first_batch_does_not_decide_for_good(name, compute_loss):
    module = nn.Linear(8, 4)
    with bgc_async.protect(module, compute_loss, micro_batch=2, single=True) as cluster:
        for batch in (FIRST_BATCHES[name], (FEATURES, IGNORED), (FEATURES, LABELS)):
            module.zero_grad()
            assert_is_backward(cluster, module, compute_loss, batch)
    assert bgc_async.audit_run(cluster.run_dir).valid


def test_two_divisors_are_noticed_when_padding_first_comes():
    def compute_loss(module, batch):
        return F.cross_entropy(output := module(batch[0]), batch[1]) + output.square().mean()

    with bgc_async.protect(nn.Linear(8, 4), compute_loss, micro_batch=4, single=True) as cluster:
        for labels in [LABELS] * 6 + [IGNORED]:
            cluster.backward((FEATURES, labels))
    (notice,) = events(cluster.run_dir, "notice")
    assert (notice["step"], "not a plain mean" in notice["text"]) == (6, True)


@pytest.mark.parametrize(
    ("loss", "text"),
    [
        (lambda o, t: o.square().sum() * (1 / len(o)), "rows are counted"),
        (lambda o, t: (o + torch.randn_like(o) / 99).square().mean(), "only a guess"),
        (lambda o, t: o.view(4, 4).square().mean(), "cannot be tried in parts"),
    ],
    ids=["hidden divisor", "random", "fixed size"],
)
def test_a_guess_is_said_once(loss, text):
    def compute_loss(module, batch):
        return loss(module(batch[0]), batch[1])

    with bgc_async.protect(nn.Linear(8, 4), compute_loss, micro_batch=4, single=True) as cluster:
        for _ in range(3):
            cluster.backward((FEATURES[:24], LABELS[:24]))
    (notice,) = events(cluster.run_dir, "notice")
    assert (text in notice["text"], "(loss, weight)" in notice["text"]) == (True, True)


@pytest.mark.slow
def test_a_divisor_that_compiling_hides_is_read_eagerly():
    criterion = torch.compile(F.cross_entropy, backend="aot_eager")

    def compute_loss(module, batch):
        return criterion(module(batch[0]), batch[1])

    module = nn.Linear(8, 4)
    with bgc_async.protect(module, compute_loss, micro_batch=4, single=True) as cluster:
        for labels in (LABELS, IGNORED):
            assert_is_backward(cluster, module, compute_loss, (FEATURES, labels))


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

    monkeypatch.setattr("bgc_async.learning.backends.pytorch.weighing._adds_up", missing)
    with pytest.raises(AttributeError, match="_input_metadata"):
        warnings_of(over_a_fixed_count)


@pytest.mark.parametrize(("micro_batch", "count"), [(4, 1), (27, 0)])
def test_batch_norm_on_micro_batches_is_said_once(micro_batch, count):
    module = nn.Sequential(nn.Linear(8, 4), nn.BatchNorm1d(4))
    with bgc_async.protect(module, classify, micro_batch=micro_batch, single=True) as cluster:
        for _ in range(2):
            cluster.backward((FEATURES, LABELS))
    assert ["BatchNorm" in e["text"] for e in events(cluster.run_dir, "notice")] == [True] * count
