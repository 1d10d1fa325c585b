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


@pytest.mark.parametrize("use", [accumulate, square, scale, twice, by_grad])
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


def test_a_second_derivative_is_refused():
    with (
        protect(module := build(), classify, **SINGLE) as cluster,
        pytest.raises(RuntimeError, match="second"),
    ):
        torch.autograd.grad(cluster.loss(BATCHES[0]), module[0].weight, create_graph=True)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_metrics_are_averaged_by_the_weights_of_the_loss(mode):
    with protect(module := build(), scored, **SINGLE) as cluster, mode():
        for batch in map(masked, BATCHES):
            loss, expected = cluster.loss(batch), scored(module, batch)
            assert loss.requires_grad == (mode is torch.enable_grad)
            assert loss.item() == pytest.approx(expected["loss"].item(), rel=1e-6)
            assert cluster.metrics == {"accuracy": pytest.approx(expected["accuracy"].item())}


def test_a_metric_may_come_late_be_left_out_or_be_nan():
    def compute_loss(module, batch):
        marks = {"first": batch[0][0, 0].item()} if len(batch[0]) == 2 else {}
        broken = {"ratio": math.nan} if len(batch[0]) == 3 else {}
        return {"loss": classify(module, batch), "rows": len(batch[0]), **marks, **broken}

    with protect(build(), compute_loss, **SINGLE) as cluster:
        cluster.loss(rows(8))
        assert cluster.metrics == {"rows": 4}
        cluster.loss(batch := rows(10))
        assert cluster.metrics == pytest.approx({"rows": 3.6, "first": batch[0][8, 0].item()})
        assert cluster.loss(rows(7)).isfinite()
        assert math.isnan(cluster.metrics["ratio"])


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
def test_beside_a_sum_a_metric_is_still_a_mean(mode):
    def compute_loss(module, batch):
        return {"loss": module(batch[0]).square().sum(), "label": batch[1].float().mean()}

    with protect(module := build(), compute_loss, **SINGLE) as cluster, mode():
        expected = {name: v.item() for name, v in compute_loss(module, BATCHES[1]).items()}
        found = {"loss": cluster.loss(BATCHES[1]).item(), **cluster.metrics}
    assert found == pytest.approx(expected, rel=1e-6)


def test_an_evaluation_takes_no_backward_pass_and_names_a_liar():
    def forward_only(module, batch):
        (loss := classify(module, batch)).register_hook(lambda gradient: 1 / 0)
        return loss

    module, options = build().eval(), CLUSTER | {"attacks": {1: "random,start=1"}}
    with protect(module, forward_only, micro_batch=4, **options) as cluster, torch.no_grad():
        for batch in BATCHES[:3]:
            assert cluster.loss(batch).item() == pytest.approx(classify(module, batch).item())
    assert cluster.convicted == [1]
    assert bgc_async.audit_run(cluster.run_dir, model=(module, forward_only)).valid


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
        del torn["modes"][1]["findings"]["scales"]
        for state in (module.state_dict(), None, torn):
            with pytest.raises(InputError, match="no state of a cluster"):
                cluster.load_state_dict(state)
        with pytest.raises(InputError, match="Upgrade"):
            cluster.load_state_dict(good | {"format": 99})
        assert cluster.state_dict() == good
