"""`cluster.loss`, its metrics, and going on after a restart. Plain PyTorch is the oracle."""

import copy
import io
import math

import pytest

import bgc_async
from bgc_async import InputError, protect
from bgc_async.audit.report import write_report
from tests.torch_support import (
    CLUSTER,
    F,
    assert_same_bits,
    classify,
    distance,
    gradients,
    nn,
    rows,
    torch,
)

pytestmark = pytest.mark.usefixtures("one_thread")

SINGLE = {"single": True, "micro_batch": 4}
BATCHES = [rows(count, seed=count) for count in (10, 9, 24, 3, 12, 8)]


def build(dropout=0.0):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 8), nn.Dropout(dropout), nn.Tanh(), nn.Linear(8, 2))


def masked(batch):
    features, labels = batch
    return features, labels.masked_fill(torch.arange(len(labels)) % 5 < 2, -100)


def scored(module, batch):
    logits, labels = module(batch[0]), batch[1]
    hits = (logits.argmax(1) == labels)[labels >= 0].float()
    return {"loss": F.cross_entropy(logits, labels), "accuracy": hits.mean(), "logits": logits}


def accumulate(loss_of, module):
    for batch in BATCHES[:3]:
        ((loss_of(batch) + module[0].weight.square().sum()) / 3).backward()


def square(loss_of, module):
    (loss_of(BATCHES[0]) * loss_of(BATCHES[1])).sqrt().backward()


def scale(loss_of, module):
    scaler, optimizer = torch.amp.GradScaler("cpu"), torch.optim.SGD(module.parameters())
    scaler.scale(loss_of(BATCHES[0])).backward()
    scaler.unscale_(optimizer)


def twice(loss_of, module):
    (loss := loss_of(BATCHES[0])).backward(retain_graph=True)
    loss.backward()


def by_grad(loss_of, module):
    found = torch.autograd.grad(-loss_of(BATCHES[0]), parameters := list(module.parameters()))
    assert all(parameter.grad is None for parameter in parameters)
    for parameter, gradient in zip(parameters, found, strict=True):
        parameter.grad = gradient


def penalised(loss_of, module):
    (found,) = torch.autograd.grad(loss := loss_of(BATCHES[0]), module[0].weight, create_graph=True)
    (loss + found.square().sum()).backward()


@pytest.mark.parametrize("use", [accumulate, square, scale, twice, by_grad, penalised])
def test_it_works_as_any_loss_does(use):
    module, plain = build(), build()
    use(lambda batch: classify(plain, batch), plain)
    with protect(module, classify, **SINGLE) as cluster:
        use(cluster.loss, module)
    assert distance(gradients(module), gradients(plain)) < 1e-5


def test_backward_is_the_same_in_every_bit():
    modules = build(0.5), build(0.5)
    for module, call in zip(modules, ("backward", "loss"), strict=True):
        with protect(module, classify, **SINGLE) as cluster:
            for batch in BATCHES:
                loss = getattr(cluster, call)(batch)
                assert loss.requires_grad == (call == "loss")
                _ = loss.requires_grad and loss.backward()
    assert distance(*map(gradients, modules)) == 0


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_metrics_are_those_of_the_whole_batch(mode):
    with protect(module := build(), scored, **SINGLE) as cluster, mode():
        for batch in map(masked, BATCHES):
            loss, expected = cluster.loss(batch), scored(module, batch)
            assert loss.requires_grad == (mode is torch.enable_grad)
            assert loss.item() == pytest.approx(expected["loss"].item(), rel=1e-6)
            assert cluster.metrics == {"accuracy": pytest.approx(expected["accuracy"].item())}


def test_a_huge_or_nan_metric_hides_no_other():
    def compute_loss(module, batch):
        return {"loss": classify(module, batch), "huge": 1e18, "ratio": math.nan, "rows": 9}

    with protect(build(), compute_loss, **SINGLE) as cluster:
        assert cluster.loss(BATCHES[1]).isfinite()
    assert cluster.metrics == pytest.approx(
        {"huge": 1e18, "ratio": math.nan, "rows": 9}, nan_ok=True
    )


def fit(batches, saved=None, evaluates=False, **options):
    module = build(0.3)
    optimizer = torch.optim.Adam(module.parameters(), 0.05)
    with protect(module, scored, micro_batch=4, **options) as cluster:
        parts = module, optimizer, cluster
        for part, state in zip(parts, torch.load(io.BytesIO(saved)) if saved else (), strict=False):
            part.load_state_dict(state)
        for batch in batches:
            if evaluates:
                with torch.no_grad():
                    cluster.loss((1e9 * batch[0], batch[1]))
            optimizer.zero_grad()
            cluster.loss(masked(batch)).backward()
            optimizer.step()
        torch.save([part.state_dict() for part in parts], file := io.BytesIO())
    return module, cluster, file.getvalue()


def test_evaluating_changes_no_bit_of_training():
    assert_same_bits(fit(BATCHES, single=True)[0], fit(BATCHES, evaluates=True, single=True)[0])


def test_a_restart_ends_on_the_same_bits_and_keeps_its_convictions():
    saved = fit(BATCHES[:3], attacks={1: "sign-flip,start=1"}, **CLUSTER)[2]
    module, cluster, again = fit(BATCHES[3:], saved, **CLUSTER)
    assert_same_bits(module, fit(BATCHES, single=True)[0])
    assert cluster.convicted == torch.load(io.BytesIO(again))[2]["convicted"] == [1]
    audit = bgc_async.audit_run(cluster.run_dir)
    assert (audit.valid, audit.convicted) == (True, [1]), audit.problem
    assert "before a restart" in write_report(cluster.run_dir).read_text()


def test_a_state_that_is_none_is_refused_and_changes_nothing():
    with protect(module := build(), classify, **SINGLE) as cluster:
        good = cluster.state_dict()
        torn = copy.deepcopy(good)
        del torn["scales"]
        for state in (module.state_dict(), None, torn):
            with pytest.raises(InputError, match="no state of a cluster"):
                cluster.load_state_dict(state)
        with pytest.raises(InputError, match="Upgrade"):
            cluster.load_state_dict(good | {"format": 99})
        assert cluster.state_dict() == good


def test_a_state_of_format_1_gives_its_calls_and_convictions():
    modes = [{"calls": 7, "findings": {}, "row_lists": []}, {"calls": 1 << 40}]
    with protect(build(), classify, **CLUSTER) as cluster:
        cluster.load_state_dict({"format": 1, "modes": modes, "convicted": [2]})
        assert (cluster.state_dict()["calls"], cluster.convicted) == (7, [2])
