"""`protect` on an accelerator, against plain PyTorch on the same device."""

import copy
from pathlib import Path

import pytest

import bgc_async
from bgc_async.errors import DeviceMemoryError
from tests.accelerator.support import (
    DEVICE,
    assert_same_bits,
    batch,
    imitated_only,
    language_model,
    network,
    on_host,
    tokens,
)
from tests.support import events
from tests.torch_support import (
    CLUSTER,
    F,
    classify,
    distance,
    division,
    gradients,
    nn,
    notices,
    protected_run,
    rows,
    torch,
)

SINGLE = {"micro_batch": 4, "single": True}


def compare(module, loss, tolerance=1e-5, **options):
    """Returns how the work was divided, and the run's spec."""
    loss(twin := copy.deepcopy(module)).backward()
    with bgc_async.protect(module, **options or SINGLE) as cluster:
        loss(module).backward()
    assert distance(on_host(gradients(module)), on_host(gradients(twin))) < tolerance
    assert all(one.grad is None or one.grad.device == one.device for one in module.parameters())
    assert notices(cluster) == []
    return division(cluster), events(cluster.run_dir, "run_started")[0]["model"]["spec"]


def test_it_computes_where_the_parameters_are():
    told, spec = compare(network(), lambda m: classify(m, batch()), micro_batch=4, **CLUSTER)
    assert "split into 6 units" in told
    assert spec["device"] == DEVICE


def test_a_language_models_loss_is_split_and_its_logits_can_be_read():
    read = []

    def loss(module):
        read.append((output := module(**tokens())).logits[:, -1].detach().clone())
        return output.loss

    assert "split into 2 units" in compare(language_model().to(DEVICE), loss)[0]
    assert read[1].device == read[0].device
    torch.testing.assert_close(read[1].cpu(), read[0].cpu())


@pytest.mark.parametrize(("home", "chosen"), [("cpu", DEVICE), (DEVICE, "cpu")])
def test_another_device_can_be_chosen(home, chosen):
    data = [one.to(home) for one in rows()]
    told, spec = compare(network().to(home), lambda m: classify(m, data), device=chosen, **SINGLE)
    assert ("split into 6 units" in told, spec.get("device", "cpu")) == (True, chosen)


def test_the_bits_are_the_devices_own():
    def gradient(device):
        torch.manual_seed(0)
        module = network()
        with bgc_async.protect(module, device=device, **SINGLE):
            classify(module, batch()).backward()
        return module[0].weight.grad.cpu()

    assert not torch.equal(gradient(DEVICE), gradient("cpu"))


def test_a_run_with_a_liar_and_dropout_equals_one_process():
    run = lambda **options: protected_run(  # noqa: E731
        lambda: network(dropout=0.3), classify, list(map(batch, range(3))), **options
    )
    attacked, cluster = run(attacks={1: "nudge,start=3"}, spot_check=0.5, **CLUSTER)
    assert_same_bits(attacked, run(single=True, threads=2)[0])
    assert cluster.convicted == [1]
    report = bgc_async.audit_run(cluster.run_dir, model=network(dropout=0.3))
    assert (report.valid, report.notes) == (True, [])


def test_autocast_is_followed():
    seen = []

    def loss(module):
        with torch.autocast(DEVICE, torch.bfloat16):
            seen.append(scores := module(batch()[0]))
        return F.cross_entropy(scores.float(), batch()[1])

    assert "split into" in compare(network(), loss, tolerance=3e-2)[0]
    assert [one.dtype for one in seen] == [torch.bfloat16] * 2


class Reporting(nn.Linear):
    def forward(self, features):
        return super().forward(features) * (2 if torch.backends.cuda.matmul.allow_tf32 else 1)


def test_the_settings_of_precision_are_followed_from_call_to_call(request):
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    module, features = Reporting(8, 2).to(DEVICE), batch()[0]
    with bgc_async.protect(module, micro_batch=24, **CLUSTER) as cluster:
        exact = module(features)
        torch.set_float32_matmul_precision("high")
        fast = module(features)
    assert len(events(cluster.run_dir, "step")) == 2
    torch.testing.assert_close(fast.cpu(), 2 * exact.cpu(), rtol=1e-2, atol=1e-2)


class Mixed(nn.Linear):
    """It takes lengths on the CPU, gives some back, and keeps tensors in plain attributes."""

    def __init__(self):
        super().__init__(8, 2, device=DEVICE)
        self.offset, self.place, self.latest = torch.ones(2).to(DEVICE), torch.device(DEVICE), None

    def forward(self, features, lengths):
        assert lengths.is_cpu
        self.latest = scores = super().forward(features) * lengths.to(self.place)[:, None]
        return scores + self.offset, lengths + 1


def test_each_tensor_stays_on_its_side():
    def loss(module):
        scores, lengths = module(batch()[0], torch.arange(24))
        assert (lengths.is_cpu, scores.is_cpu, module.latest.is_cpu) == (True, False, False)
        return scores.square().mean()

    assert "split into 6 units" in compare(Mixed(), loss)[0]


class WithTable(nn.Sequential):
    def forward(self, features):
        return super().forward(features + torch.arange(8.0).sin().to(features.device))


def test_float_arithmetic_on_the_host_is_not_sent_out():
    told, _ = compare(WithTable(network()), lambda module: classify(module, batch()))
    assert "as it computes sin on the CPU" in told
    assert "a call of `0` is split" in told


def test_a_gradient_penalty():
    def loss(module):
        features = batch()[0].requires_grad_()
        (slope,) = torch.autograd.grad(module(features).sum(), features, create_graph=True)
        return slope.square().mean()

    compare(network(), loss)


class Greedy(nn.Linear):
    def forward(self, features):
        if len(features) > 8:
            torch.empty(1 << 42, device=features.device)
        return super().forward(features)


@pytest.mark.parametrize("options", [{"single": True}, CLUSTER], ids=["single", "workers"])
def test_running_out_of_memory_is_an_error_and_no_lie(options):
    module = Greedy(8, 2).to(DEVICE)
    with bgc_async.protect(module, micro_batch=12, **options) as cluster:
        with pytest.raises(DeviceMemoryError, match="smaller `micro_batch`"):
            module(batch()[0])
        module(batch(count=8)[0]).sum().backward()
    assert cluster.convicted == []


def test_a_write_to_a_frozen_weight_is_seen_even_through_data():
    module = network()
    module[3].requires_grad_(False)
    with bgc_async.protect(module, **SINGLE):
        module(batch()[0]).sum().backward()
        module[3].weight.data.neg_()
        scores = module(batch()[0])
    torch.testing.assert_close(scores.cpu(), module(batch()[0]).cpu())


@imitated_only
def test_only_trainable_weights_cross_after_the_first_step(monkeypatch, tmp_path):
    monkeypatch.setenv("IMITATED_LEDGER", str(ledger := tmp_path / "ledger"))

    def crossing(frozen, trained):
        def block(width):
            return nn.Sequential(nn.Linear(8, width), nn.Linear(width, width), nn.Linear(width, 8))

        module = nn.Sequential(block(frozen).requires_grad_(False), block(trained)).to(DEVICE)
        optimizer, features = torch.optim.SGD(module.parameters(), 0.1), batch()[0]
        with bgc_async.protect(module, micro_batch=4, spot_check=0, **CLUSTER):
            for step in range(4):
                if step == 1:
                    Path(ledger).write_text("")
                module(features).square().mean().backward()
                optimizer.step()
        return sum(map(int, ledger.read_text().split()))

    small = crossing(32, 32)
    assert crossing(512, 32) == pytest.approx(small, rel=0.02)
    assert crossing(32, 256) > 10 * small


def test_a_missing_device_is_named_before_any_work():
    with pytest.raises(bgc_async.InputError, match=r"computes on xpu.*no such device"):
        bgc_async.protect(nn.Linear(8, 2), device="xpu", **CLUSTER).__enter__()
