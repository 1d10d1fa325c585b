"""Any loss has plain PyTorch's gradient, with or without `compute_loss`."""

import copy
import random

import pytest

from bgc_async import protect
from tests.support import events, mostly_long
from tests.torch_support import CLUSTER, F, WithLoss, distance, gradients, nn, notices, torch

pytestmark = pytest.mark.usefixtures("one_thread")
FORMS = "the loop", "cluster.loss", "the model's own"


def network(*widths):
    first, middle, last = widths or (8, 16, 3)
    return nn.Sequential(nn.Linear(first, middle), nn.Tanh(), nn.Linear(middle, last))


def assert_is_plain(form, module, compute_loss, batches, **options):
    """Step by step, while the module learns."""
    plain, is_own = copy.deepcopy(module), form == "the model's own"
    model = WithLoss(module, compute_loss) if is_own else module
    given = compute_loss if form == "cluster.loss" else None
    optimizers = [torch.optim.SGD(one.parameters(), 1e-3) for one in (module, plain)]
    with protect(model, given, **{"micro_batch": 2, "single": True} | options) as cluster:
        for batch in batches:
            own = model(*batch) if is_own else None if given else compute_loss(module, batch)
            loss, expected = cluster.loss(batch) if given else own, compute_loss(plain, batch)
            torch.testing.assert_close(loss, expected, rtol=1e-4, atol=1e-6)
            loss.backward(), expected.backward()
            assert distance(gradients(module), gradients(plain)) < 1e-5
            for optimizer in optimizers:
                optimizer.step(), optimizer.zero_grad()
    assert events(cluster.run_dir, "step")
    assert not notices(cluster)


def dice(m, b):
    return 1 - 2 * ((p := m(b[0]).sigmoid()) * b[1]).sum() / (p.sum() + b[1].sum())


def two_means(m, b):
    logits = m(b[0])
    tags = F.cross_entropy(logits.flatten(0, 1), b[1].flatten())
    return tags + F.cross_entropy(logits[:, 0], b[2])


def boxes(m, b):
    out, found = m(b[0]), b[1] == 0
    loss = F.binary_cross_entropy_with_logits(out[:, 0], found.float())
    return loss + (F.smooth_l1_loss(out[found, 1:], b[0][found, :2]) if found.any() else 0)


def in_turns(m, b):
    if b[2] == "classify":
        return F.cross_entropy(m(b[0]), b[1])
    return F.mse_loss(m(b[0]), b[0][:, :3], reduction="sum")


def gradient_penalty(m, b):
    (slope,) = torch.autograd.grad(
        m(x := b[0].clone().requires_grad_()).sum(), x, create_graph=True
    )
    return m(b[0]).mean() + (slope.norm(dim=1) - 1).square().mean()


def x(*shape):
    return torch.randn(shape or (8, 8))


def labels():
    return torch.randint(3, (8,))


def padded():
    return torch.randint(3, (8, 6)).masked_fill(torch.arange(6) > torch.arange(8)[:, None], -100)


def speech():
    lengths = torch.randint(1, 5, (8,))
    return x(8, 12, 8), torch.randint(1, 3, (int(lengths.sum()),)), torch.full((8,), 12), lengths


LOSSES = {
    "in-batch negatives": (
        network,
        lambda m, b: F.cross_entropy(m(b[0]) @ m(b[1]).T, torch.arange(len(b[0]))),
        lambda: (x(), x()),
    ),
    "batch Dice": (network, dice, lambda: (x(), (x(8, 3) > 0).float())),
    "RMSE": (network, lambda m, b: F.mse_loss(m(b[0]), b[1]).sqrt(), lambda: (x(), x(8, 3))),
    "mixup": (
        network,
        lambda m, b: F.mse_loss(
            m(0.7 * b[0] + 0.3 * b[0].flip(0)), 0.7 * b[1] + 0.3 * b[1].flip(0)
        ),
        lambda: (x(), x(8, 3)),
    ),
    "one module feeds another": (
        lambda: nn.ModuleDict({"g": network(8, 16, 8), "d": network()}),
        lambda m, b: (m.d(m.g(b[0])).mean() - m.d(b[0]).mean() + 1).square(),
        lambda: (x(),),
    ),
    "a module feeds itself": (
        lambda: network(8, 16, 8),
        lambda m, b: m(m(b[0])).square().mean(),
        lambda: (x(),),
    ),
    "two divisors": (network, two_means, lambda: (x(8, 6, 8), padded(), labels())),
    "positive rows": (network, boxes, lambda: (x(), labels())),
    "a sum and a penalty": (
        network,
        lambda m, b: m(b[0]).square().sum() + m[0].weight.square().sum(),
        lambda: (x(),),
    ),
    "tasks that take turns": (
        network,
        in_turns,
        lambda: (x(), labels(), random.choice(["classify", "regress"])),
    ),
    "joined CTC targets": (
        network,
        lambda m, b: F.ctc_loss(m(b[0]).log_softmax(-1).transpose(0, 1), *b[1:]),
        speech,
    ),
    "a shared mask": (
        lambda: nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True),
        lambda m, b: (m(*b) - b[0].roll(-1, 1)).square().mean(),
        lambda: (x(8, 8, 8), nn.Transformer.generate_square_subsequent_mask(8)),
    ),
    "two loaders": (
        network,
        lambda m, b: F.cross_entropy(m(b[0]), b[1]) + m(b[2]).square().mean(),
        lambda: (x(), labels(), x(24, 8)),
    ),
    "time first": (
        lambda: nn.LSTM(8, 4),
        lambda m, b: (out := m(b[0]))[0].square().mean() + out[1][1].sum(),
        lambda: (x(5, 8, 8),),
    ),
    "a gradient penalty": (network, gradient_penalty, lambda: (x(),)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", LOSSES)
def test_it_is_pytorchs(name, form):
    torch.manual_seed(0), random.seed(0)
    build, compute_loss, draw = LOSSES[name]
    assert_is_plain(form, build(), compute_loss, [draw() for _ in range(4)])


ROW_WISE = [torch.tanh, lambda h: h.softmax(1), lambda h: h * h.roll(1, 1), lambda h: 2 * h + 1]
ROW_MIXING = [
    lambda h: h - 0.5 * h.mean(0),
    lambda h: h + h.flip(0).sin(),
    lambda h: h.softmax(0),
    lambda h: (h @ h.T).softmax(1) @ h,
    lambda h: h.cumsum(0) / 4,
    lambda h: h / h.detach().abs().max(),
]
REDUCTIONS = [
    lambda h, y: F.cross_entropy(h, y),
    lambda h, y: F.cross_entropy(h, y, reduction="sum"),
    lambda h, y: F.cross_entropy(h, y, torch.tensor([1.0, 5, 0.2, 2]), label_smoothing=0.1),
    lambda h, y: h[:, 0].square().mean(),
    lambda h, y: h[:, 1].exp().mean().log(),
    lambda h, y: (h[:, 2] * (y > 0)).sum() / (y > 0).sum().clamp(min=1),
    lambda h, y: h[:, 3].max(),
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", mostly_long(range(12), 0, 1, 2))
@pytest.mark.slow
def test_random_losses_of_row_wise_and_row_mixing_operations(seed, form):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    before, between, after = (rng.choice(ROW_WISE * 3 + ROW_MIXING) for _ in range(3))
    terms = [(rng.choice([1, 0.3, 1e-3]), f) for f in rng.sample(REDUCTIONS, rng.choice([1, 1, 2]))]

    def compute_loss(module, batch):
        hidden = after(module[1](between(module[0](before(batch[0])))))
        return sum(factor * reduce(hidden, batch[1]) for factor, reduce in terms)

    def batch(step):
        """The first has nothing that would show a divisor."""
        targets = torch.randint(4, (count := rng.randint(5, 14),)) if step else torch.ones(8).long()
        targets[1:][torch.rand(len(targets) - 1) < 0.2 * step] = -100
        return x(count if step else 8, 8).double(), targets

    module = nn.ModuleList([network(8, 8, 8), network(8, 8, 4)]).double()
    batches = list(map(batch, range(4)))
    assert_is_plain(form, module, compute_loss, batches, micro_batch=rng.randint(1, 4))


def test_a_summed_loss_that_draws_noise_is_the_whole_batchs():
    def compute_loss(module, batch):
        mean, log_variance = module[0](batch).chunk(2, -1)
        latent = mean + torch.randn_like(mean) * (log_variance / 2).exp()
        return F.mse_loss(module[1](latent), batch, reduction="sum") + mean.square().sum()

    module, batch = nn.ModuleList([nn.Linear(8, 4), nn.Linear(2, 8)]), x(64, 8)
    torch.manual_seed(1)
    expected = compute_loss(module, batch)
    torch.manual_seed(1)
    with protect(module, compute_loss, micro_batch=8, single=True) as cluster:
        torch.testing.assert_close(cluster.loss(batch), expected)


def test_a_grad_scalers_scale_arrives_in_time_and_an_overflow_skips_the_step():
    def step(module, scale):
        scaler, optimizer = torch.amp.GradScaler("cpu", scale), torch.optim.SGD(module.parameters())
        module.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = F.mse_loss(module(images), targets)
        scaler.scale(loss).backward()
        scaler.step(optimizer), scaler.update()
        return scaler.get_scale()

    torch.manual_seed(0)
    module = nn.Sequential(nn.Conv2d(3, 4, 1), nn.ReLU(), nn.Conv2d(4, 3, 1))
    plain, images = copy.deepcopy(module), torch.rand(4, 3, 128, 128)
    targets = module(images).detach() + 0.01 * torch.randn_like(images) + 0.003
    with protect(module, micro_batch=2, **CLUSTER) as cluster:
        for scale in 2.0**30, 2.0**50, 2.0**16:
            assert step(module, scale) == step(plain, scale) == scale / (1 + (scale > 2**16))
    assert distance(gradients(module), gradients(plain)) < 5e-3
    assert cluster.convicted == []


@pytest.mark.parametrize("is_own", [False, True])
@pytest.mark.slow
def test_a_batch_that_is_nan_empty_or_unlabelled_is_as_in_pytorch(is_own):
    def compute_loss(module, batch):
        return F.cross_entropy(module(batch[0]), batch[1])

    plain, (features, y) = copy.deepcopy(module := network()), (x(), labels())
    model = WithLoss(module, compute_loss) if is_own else module
    odd = [(features * torch.nan, y), (features[:0], y[:0]), (features, y * 0 - 100)]
    with protect(model, micro_batch=2, single=True) as cluster:
        for batch in [*odd, (features, y)] * 2:
            module.zero_grad(), plain.zero_grad()
            loss, expected = (
                model(*batch) if is_own else compute_loss(module, batch),
                compute_loss(plain, batch),
            )
            loss.backward(), expected.backward()
            ours, theirs = (loss, gradients(module)), (expected, gradients(plain))
            torch.testing.assert_close(ours, theirs, equal_nan=True)
    assert events(cluster.run_dir, "step")[-1]["units"] == 4
