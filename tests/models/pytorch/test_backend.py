import asyncio
import copy
import random

import numpy as np
import pytest

import bgc_async
from bgc_async.models.executor import VerifiedSum
from bgc_async.samples import random_bits
from tests.support import ROOT, bgc, events, job_here, mostly_long, single_digest

torch = pytest.importorskip("torch")
nn = torch.nn
CNN = f"{ROOT}/examples/cnn.py:build"


def images(count=300):
    rng = np.random.default_rng(0)
    return rng.integers(256, size=(count, 28, 28), dtype=np.uint8), rng.integers(10, size=count)


def table():
    features = np.random.default_rng(0).normal(size=(200, 6)).astype(np.float32)
    return features, (features[:, 0] > 0).astype(int)


def small():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 2))


@pytest.mark.parametrize("factor", mostly_long([1.0, 1e-15, 1e12], 1.0, 1e-15))
@pytest.mark.slow
def test_the_cnn_gradient_is_within_1e_5_of_autograd(factor):
    def loss(output, targets):
        return factor * nn.functional.cross_entropy(output, targets)

    cnn = job_here(images(), model=CNN).learner.initial()
    job = job_here(images(), model=cnn, loss=loss, batch_size=192)
    module, draw = job.learner.initial(), job.draw(5)
    expected, means = 0, 0
    for unit in draw.numbers:
        replica, samples = copy.deepcopy(module), job.held.take(np.array([unit])).samples
        torch.manual_seed(int(random_bits(1, 0, f"unit {unit}", 5)[0]) >> 32)
        output = replica(torch.tensor(samples.features).view(-1, 1, 28, 28))
        loss(output, torch.tensor(samples.targets)).backward()
        share = len(samples) / int(draw.sizes.sum())
        expected += share * torch.cat([p.grad.double().ravel() for p in replica.parameters()])
        means += share * replica[1].running_mean
    given = job.learner.step_input(module)
    values = job.executor.partials(given, job.held.take(draw.numbers), 5).sum()
    job.learner.receive(VerifiedSum(values, draw, given), module)
    gradient = torch.cat([p.grad.double().ravel() for p in module.parameters()])
    assert len(gradient) > 400_000
    assert (gradient - expected).norm() < 1e-5 * expected.norm()
    assert torch.allclose(module[1].running_mean, means, atol=1e-6)
    assert module[1].num_batches_tracked == 1


@pytest.mark.long
def test_the_cnn_trains_under_attack_from_the_command_line(tmp_path):
    np.savez("images.npz", X=images()[0], y=images()[1])
    options = ["images.npz", "--model", CNN, "--steps", 3, "--batch-size", 96, "--micro-batch", 32]
    cluster = ["--workers", 3, "--tolerate", 1, "--attack", "1=collude"]
    for out, extra in (("a", cluster), ("b", ["--single"])):
        done = bgc("train", *options, *extra, "--out", out)
        assert done.returncode == 0, done.stderr
    (attacked,), (single,) = (events(out, "run_finished") for out in "ab")
    assert (attacked["model_sha256"], attacked["convicted"]) == (single["model_sha256"], [1])
    assert bgc_async.audit_run("a").convictions[0]["basis"] == "log"
    replayed = bgc_async.audit_run("a", replay=True)
    assert (replayed.valid, replayed.convictions[0]["basis"]) == (True, "data")
    assert set(bgc_async.predict("a", "images.npz")) <= set("0123456789")


class Awkward(nn.Module):
    """Embeddings that rewrite themselves, frozen and unused parameters, and an infinite buffer."""

    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(50, 4, max_norm=1.0, sparse=True)
        self.frozen = nn.Embedding(50, 4, max_norm=0.5).requires_grad_(False)
        self.unused, self.out = nn.Linear(3, 3), nn.LazyLinear(2)
        self.register_buffer("mask", torch.tensor([0.0, -torch.inf]), persistent=False)

    def forward(self, tokens):
        return self.out((self.words(tokens) + self.frozen(tokens)).flatten(1))


@pytest.mark.slow
@pytest.mark.stalls
def test_an_awkward_module_trains_to_the_one_process_model():
    tokens = np.random.default_rng(0).integers(50, size=(300, 5))
    module = Awkward()
    options = {
        "data": (tokens, tokens[:, 0] % 2),
        "model": module,
        "optimizer": lambda parameters: torch.optim.AdamW(parameters, 0.05, weight_decay=0.1),
        "steps": 12,
        "batch_size": 64,
        "micro_batch": 8,
    }
    attacks = {0: "label-flip,start=3", 3: "lie-then-stall,start=6"}
    attacked = bgc_async.train(**options, workers=5, attacks=attacks)
    assert attacked.model_sha256 == bgc_async.train(**options, single=True).model_sha256
    assert attacked.convicted == [0, 3]
    state = attacked.state_dict()
    assert torch.equal(state["unused.weight"], module.unused.weight)
    assert not torch.equal(state["words.weight"], module.words.weight)
    module.load_state_dict(state)


schedulers = torch.optim.lr_scheduler
CHOICES = {
    "one cycle": (torch.optim.AdamW, lambda o: schedulers.OneCycleLR(o, 0.1, total_steps=12)),
    "milestones": (torch.optim.RMSprop, lambda o: schedulers.MultiStepLR(o, [3, 8])),
    "plateau": (torch.optim.Adagrad, lambda o: schedulers.ReduceLROnPlateau(o, patience=0)),
    "lambda": (torch.optim.SparseAdam, lambda o: schedulers.LambdaLR(o, lambda step: 0.9**step)),
    "lbfgs": (lambda p: torch.optim.LBFGS(p, lr=0.01, max_iter=1), None),
}


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.slow
async def test_optimisers_and_schedulers_survive_a_resume(choice):
    optimizer, scheduler = CHOICES[choice]
    options = {"model": small(), "optimizer": optimizer, "scheduler": scheduler, "single": True}
    options |= {"data": table(), "steps": 12}

    def interrupt(event):
        if event["event"] == "step" and event["step"] == 5:
            task.cancel()

    task = asyncio.create_task(bgc_async.train_async(**options, out="a", on_event=interrupt))
    with pytest.raises(asyncio.CancelledError):
        await task
    resumed = await bgc_async.train_async(**options, resume="a")
    assert events("a", "resumed")[0]["step"] in (5, 6)
    assert resumed.model_sha256 == (await bgc_async.train_async(**options)).model_sha256


@pytest.mark.slow
async def test_an_own_loop_gets_grads_on_its_module():
    options = {"model": small(), "workers": 3, "tolerate": 1, "attacks": {2: "random"}}
    async with bgc_async.open_cluster(table(), **options, micro_batch=16) as cluster:
        module = cluster.initial_parameters()
        optimizer = torch.optim.Adam(module.parameters(), 0.001)
        for _ in range(5):
            await cluster.gradient(module)
            optimizer.step()
    oracle = await bgc_async.train_async(
        table(), model=small(), steps=5, micro_batch=16, single=True
    )
    assert cluster.convicted == [2]
    assert all(torch.equal(module.state_dict()[k], v) for k, v in oracle.state_dict().items())


def test_a_model_that_does_not_repeat_itself_is_refused(tmp_path):
    class Moody(nn.Linear):
        def forward(self, features):
            return super().forward(features) * random.SystemRandom().random()

    with pytest.raises(bgc_async.InputError, match="not deterministic"):
        bgc_async.train(table(), model=Moody(6, 2))
    assert not list(tmp_path.iterdir())


def test_accuracy_and_predictions_agree_when_there_are_more_outputs_than_classes():
    (features, labels), module = table(), nn.Linear(6, 5)
    module.bias.data[4] = 9
    result = bgc_async.train((features, labels), model=module, steps=2, single=True)
    rows = np.load(f"{result.run_dir}/model.npz")["test_rows"]
    module.load_state_dict(result.state_dict())
    expected = module(torch.tensor(features[rows]))[:, :2].argmax(1).numpy()
    predicted = bgc_async.predict(result.run_dir, features[rows], model=module)
    assert predicted.astype(int).tolist() == expected.tolist()
    assert result.test_accuracy == (expected == labels[rows]).mean() > 0


def test_a_model_that_does_not_fit_the_data_is_refused():
    with pytest.raises(bgc_async.InputError, match=r"\(2, 1, 8, 8\).*\(2, 64\)"):
        bgc_async.train(model=small())


def test_divergence_accuses_nobody():
    features, _ = table()
    with pytest.raises(bgc_async.DivergedError, match="No worker is accused"):
        bgc_async.train(
            (features, features[:, 0]),
            model=nn.Linear(6, 1),
            optimizer="sgd",
            lr=50,
            workers=3,
            tolerate=1,
            out="a",
        )
    assert not events("a", "conviction")


@pytest.mark.slow
def test_workers_with_other_kernels_are_turned_away_and_not_waited_for(stage):
    source = "from torch import nn\nbuild = lambda: nn.Linear(64, 10)\n"
    (stage.folder / "ours.py").write_text(source)
    model = ["--model", "ours.py:build"]
    options = [*model, "--steps", 5, "--tolerate", 1, "--timeout", 900, "--json"]
    main = stage.bgc("train", *stage.make_keys(2), *options)
    settings = [{"MKL_CBWR": "COMPATIBLE"}, {"ONEDNN_MAX_CPU_ISA": "SSE41"}]
    workers = [stage.worker(w, *model, **setting) for w, setting in enumerate(settings)]
    result = main.result()
    assert result["model_sha256"] == single_digest(model=f"{stage.folder}/ours.py:build", steps=5)
    assert "every worker has been turned away" in main.stderr
    assert [worker.wait() for worker in workers] == [2, 2]
    assert "MKL_CBWR=COMPATIBLE" in workers[0].stderr


@pytest.mark.slow
def test_another_release_is_turned_away_although_it_passes_the_portable_probe(stage):
    source = (
        "import os, torch\n"
        "torch.__version__ = os.environ.get('RELEASE', torch.__version__)\n"
        "build = lambda: torch.nn.Linear(64, 10)\n"
    )
    (stage.folder / "ours.py").write_text(source)
    model = ["--model", "ours.py:build"]
    options = [*model, "--portable", "--steps", 2, "--tolerate", 0, "--json"]
    main = stage.bgc("train", *stage.make_keys(1), *options)
    worker = stage.worker(0, *model, RELEASE="2.99.0")
    assert (main.result()["convicted"], worker.wait()) == ([], 2)
    assert "PyTorch uses different kernels" in worker.stderr


@pytest.mark.slow
def test_the_probe_turns_away_a_worker_whose_numbers_differ(stage):
    source = "from torch import nn\nbuild = lambda: nn.Sequential(nn.Linear(64, 10), nn.{}())\n"
    (stage.folder / "ours.py").write_text(source.format("Tanh"))
    (stage.folder / "theirs.py").write_text(source.format("Hardtanh"))
    options = ["--model", "ours.py:build", "--steps", 5, "--tolerate", 0, "--redundancy", 2]
    main = stage.bgc("train", *stage.make_keys(2), *options, "--timeout", 5, "--json")
    odd = stage.worker(1, "--model", "theirs.py:build")
    assert odd.wait() == 2
    good = stage.worker(0, "--model", "ours.py:build")
    result = main.result()
    for text in (odd.stderr, main.stderr):
        assert "incompatible" in text
        assert text.count(f"PyTorch {torch.__version__}") == 2
    assert (result["convicted"], good.wait()) == ([], 0)
    assert result["model_sha256"] == single_digest(model=f"{stage.folder}/ours.py:build", steps=5)
