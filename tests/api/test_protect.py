import asyncio
import collections
import copy
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import bgc_async
from bgc_async import InputError, TorchModel, protect
from bgc_async.audit.report import write_report
from tests.support import bgc, events, is_alive, mostly_long, processes_below, wait_until
from tests.torch_support import (
    CLUSTER,
    F,
    assert_is_backward,
    assert_same_bits,
    classify,
    distance,
    gradients,
    nn,
    protected_run,
    rows,
    torch,
)

BATCH = rows()
BATCHES = [rows(count, seed=count) for count in (24, 9, 40, 3, 1, 24)]
FACTORY = """
import bgc_async, torch
def loss(module, batch):
    return torch.nn.functional.cross_entropy(module(batch[0]), batch[1])
def module():
    nn = torch.nn
    return nn.Sequential(nn.Linear(8, 8).requires_grad_(False), nn.Dropout(), nn.Linear(8, 2))
def build():
    return bgc_async.TorchModel(module(), loss=loss)
"""


def small():
    return nn.Sequential(nn.Linear(8, 8), nn.Dropout(0.2), nn.Tanh(), nn.Linear(8, 2))


def from_factory():
    exec(FACTORY, names := {})
    return names["module"]()


@pytest.mark.parametrize(
    "attack",
    [
        *mostly_long(["sign-flip", "label-flip", "alie", "crash"], "crash", quick=["label-flip"]),
        pytest.param("lie-then-stall", marks=[pytest.mark.slow, pytest.mark.stalls]),
    ],
)
def test_an_attacked_loop_ends_as_one_process_does_and_its_log_audits(attack):
    module, cluster = protected_run(
        small, classify, BATCHES, **CLUSTER, attacks={0: f"{attack},start=2"}
    )
    assert_same_bits(module, protected_run(small, classify, BATCHES, single=True)[0])
    assert cluster.convicted == [0] * (attack != "crash")
    audit = bgc_async.audit_run(cluster.run_dir, model=TorchModel(small(), classify))
    assert (audit.valid, audit.finished, audit.steps) == (True, True, 12), audit.problem
    assert [conviction["basis"] for conviction in audit.convictions] == ["data"] * len(
        cluster.convicted
    )


@pytest.mark.slow
def test_kept_inputs_are_bound_to_the_log():
    _, cluster = protected_run(small, classify, BATCHES[:2], **CLUSTER, attacks={0: "nudge"})
    assert "--model" in bgc_async.audit_run(cluster.run_dir).notes[0]
    assert "Worker 0 was convicted" in write_report(cluster.run_dir).read_text()
    arrays = dict(np.load(file := Path(cluster.run_dir, "disputes/step-0.npz")))
    arrays["inputs"][-40] ^= 1
    np.savez(file, **arrays)
    assert "other inputs than were logged" in bgc_async.audit_run(cluster.run_dir).problem


@pytest.mark.slow
def test_each_call_follows_the_module_as_it_is():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.wide = nn.Embedding(40_000, 8).requires_grad_(False)
            self.first, self.norm = nn.Linear(8, 8), nn.BatchNorm1d(8).eval()
            self.last, self.unused = nn.Linear(8, 2), nn.Linear(1, 1)
            self.heat, self.config = 1.0, collections.UserDict(shift=0)

        def forward(self, x):
            hidden = self.norm(self.first(x + self.wide.weight[7]))
            return self.last(hidden + self.config["shift"]) / self.heat

    module = Net()
    changes = [
        lambda: None,
        lambda: module.wide.weight.data.mul_(3),
        lambda: module.wide.weight.add_(1),
        lambda: module.first.requires_grad_(False),
        lambda: module.first.weight.data.neg_(),
        lambda: module.requires_grad_(True),
        lambda: module.norm.running_mean.add_(1),
        lambda: setattr(module, "heat", 0.25),
        lambda: module.config.update(shift=2),
        lambda: module.load_state_dict(Net().state_dict()),
    ]
    with protect(module, classify, micro_batch=4, **CLUSTER, attacks={2: "nudge,start=8"}) as c:
        for change in changes:
            change()
            assert_is_backward(c, module, classify, BATCH)
        twin = copy.deepcopy(module.train())
        c.backward(BATCH)
        classify(twin, BATCH)
    torch.testing.assert_close(module.norm.running_mean, twin.norm.running_mean)
    assert (module.norm.num_batches_tracked, c.convicted) == (1, [2])
    assert all(len(step["responses"]) >= 2 for step in events(c.run_dir, "step"))
    audit = bgc_async.audit_run(c.run_dir, model=(Net(), classify))
    assert (audit.valid, audit.convictions[0]["basis"]) == (True, "data"), audit.problem


def test_frozen_weights_arrive_in_parts():
    module = nn.Sequential(nn.Embedding(300_000, 8).requires_grad_(False), nn.Linear(8, 2))
    batch = torch.arange(24) * 13_000, BATCH[1]
    with protect(module, classify, micro_batch=4, **CLUSTER) as cluster:
        assert_is_backward(cluster, module, classify, batch)
    steps = events(cluster.run_dir, "step")
    assert [(len(one["responses"]), one["bytes_out"] < 100_000) for one in steps] == [(3, True)] * 2


class Words(nn.Module):
    def __init__(self, sparse=False):
        super().__init__()
        self.table, self.mix = nn.Embedding(20, 8, sparse=sparse), nn.GRU(8, 8, batch_first=True)
        self.head = nn.Linear(8, 20)
        if not sparse:
            self.head.weight = self.table.weight

    def forward(self, ids, mask):
        return self.head(self.mix(self.table(ids) * mask[..., None])[0])


def predict_words(module, batch):
    logits = module(batch["ids"], batch["extra"].mask)
    assert len(batch["names"]) == len(logits)
    return F.cross_entropy(logits.flatten(0, 1), batch["labels"].flatten()) * batch["scale"]


def words(count, length):
    ids, mask = (
        torch.randint(20, (count, length)),
        torch.arange(length) < torch.randint(1, 9, (count, 1)),
    )
    extra = collections.namedtuple("Extra", "mask")(mask)
    labels, names = ids.masked_fill(~mask, -100), [f"row {row}" for row in range(count)]
    return collections.UserDict(ids=ids, labels=labels, extra=extra, names=names, scale=0.5)


@pytest.mark.parametrize("sparse", [False, True])
def test_nested_batches_of_changing_shapes_with_tied_or_sparse_weights(sparse):
    module = Words(sparse)
    with protect(module, predict_words, micro_batch=3, **CLUSTER) as cluster:
        for shape in ((8, 5), (13, 9), (1, 2)):
            assert_is_backward(cluster, module, predict_words, words(*shape))
    assert module.table.weight.grad.is_sparse == sparse
    assert not [e for e in events(cluster.run_dir, "notice") if e["is_warning"]]


@pytest.mark.parametrize("where", ["around the call", "in the loss", "weights"])
@pytest.mark.slow
def test_bfloat16(where):
    def compute_loss(module, batch):
        with torch.autocast(
            "cpu", enabled=where == "in the loss" or torch.is_autocast_enabled("cpu")
        ):
            output = module(batch[0].to(module.weight.dtype))
        assert output.dtype == torch.bfloat16
        return F.cross_entropy(output.float(), batch[1])

    module = nn.Linear(8, 2, dtype=torch.bfloat16 if where == "weights" else None)
    with (
        protect(module, compute_loss, micro_batch=8, **CLUSTER, attacks={0: "nudge"}) as cluster,
        torch.autocast("cpu", enabled=where == "around the call"),
    ):
        assert_is_backward(cluster, module, compute_loss, BATCH, tolerance=2e-2)
    assert cluster.convicted == [0]
    assert not [e for e in events(cluster.run_dir, "notice") if e["kind"] == "model"]


def test_hooks_on_parameters_see_the_gradient():
    module = nn.Linear(8, 2)
    module.bias.register_hook(torch.zeros_like)
    with protect(module, classify, single=True) as cluster:
        cluster.backward(BATCH)
    assert (module.weight.grad.any(), module.bias.grad.any()) == (True, False)


def test_a_failed_call_raises_pytorchs_own_error_and_the_next_one_works():
    module = nn.Linear(8, 2)
    failures = [
        ((BATCH[0], BATCH[1] + 5), IndexError, "out of bounds"),
        ((BATCH[0][:, :3], BATCH[1]), RuntimeError, "cannot be multiplied"),
        ("text", TypeError, "must be Tensor"),
    ]
    with protect(module, classify, micro_batch=4, **CLUSTER, attacks={1: "nudge,start=2"}) as c:
        for batch, error, text in failures * 2:
            before = copy.deepcopy(gradients(module))
            with pytest.raises(error, match=text):
                c.backward(batch)
            torch.testing.assert_close(gradients(module), before, rtol=0, atol=0)
            assert_is_backward(c, module, classify, BATCH)
    audit = bgc_async.audit_run(c.run_dir, model=(module, classify))
    assert (audit.valid, audit.convicted) == (True, [1]), audit.problem
    with pytest.raises(InputError, match="inside the `with` block"):
        c.backward(BATCH)


async def test_a_call_cancelled_in_a_tournament_leaves_the_log_true():
    module, calls, loop = nn.Linear(8, 2), [], asyncio.get_running_loop()

    def cancel(event):
        if event["event"] == "dispute" and len(calls) == 1:
            loop.call_soon_threadsafe(calls[0].cancel)
            wait_until(lambda: cluster._calls.is_cancelled)

    options = CLUSTER | {"micro_batch": 2, "attacks": {1: "collude"}, "on_event": cancel}
    async with protect(module, classify, **options) as cluster:
        calls.append(asyncio.ensure_future(cluster.backward(BATCHES[2])))
        with pytest.raises(asyncio.CancelledError):
            await calls[0]
        calls.clear()
        assert module.weight.grad is None
        twin = copy.deepcopy(module)
        await cluster.backward(BATCH)
    classify(twin, BATCH).backward()
    assert distance(gradients(module), gradients(twin)) < 1e-5
    audit = bgc_async.audit_run(cluster.run_dir, model=(module, classify))
    assert (audit.valid, audit.steps, audit.tournaments, audit.convicted) == (True, 2, 2, [1])


@pytest.fixture
def interruptible():
    """A shell starts background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.stalls
def test_ctrl_c_in_a_call_leaves_the_cluster_usable_and_an_error_stops_the_workers():

    def interrupt(event):
        if event["event"] == "dispute" and not sent:
            sent.append(signal.pthread_kill(threading.main_thread().ident, signal.SIGINT))

    module, sent, before = nn.Linear(8, 2), [], set(processes_below())
    options = CLUSTER | {"micro_batch": 2, "attacks": {1: "lie-then-stall"}, "on_event": interrupt}
    with pytest.raises(ZeroDivisionError), protect(module, classify, **options) as cluster:  # noqa: PT012
        with pytest.raises(KeyboardInterrupt):
            cluster.backward(BATCH)
        assert_is_backward(cluster, module, classify, BATCH)
        workers = set(processes_below()) - before
        raise ZeroDivisionError
    assert len(workers) >= 3
    assert not any(map(is_alive, workers))
    assert bgc_async.audit_run(cluster.run_dir).valid


@pytest.mark.parametrize(
    "change",
    [
        lambda module: module.double(),
        lambda module: module.append(nn.Linear(8, 2)),
        lambda module: module.__setitem__(0, nn.Linear(8, 8)),
        lambda module: setattr(module[0], "lock", threading.Lock()) or module[0].double(),
    ],
    ids=["dtype", "a new layer", "another layer", "a lock"],
)
@pytest.mark.slow
def test_workers_follow_other_parameters(change):
    def compute_loss(module, batch):
        return classify(module, (batch[0].to(module[0].weight.dtype), batch[1]))

    module = nn.Sequential(nn.Linear(8, 8))
    with protect(module, compute_loss, micro_batch=4, **CLUSTER) as cluster:
        assert_is_backward(cluster, module, compute_loss, BATCH)
        change(module.requires_grad_())
        with torch.no_grad():
            twin = nn.Sequential(
                *(nn.Linear(*p.weight.T.shape, dtype=p.weight.dtype) for p in module)
            )
        twin.load_state_dict(module.state_dict())
        module.zero_grad()
        assert_is_backward(cluster, module, compute_loss, BATCH, twin=twin)
    assert [len(step["responses"]) for step in events(cluster.run_dir, "step")] == [3] * 4


def test_a_lazy_layer_takes_its_shape_at_home_and_then_goes_out():
    with protect(module := nn.LazyLinear(2), classify, micro_batch=4, **CLUSTER) as cluster:
        cluster.backward(BATCH)
        assert_is_backward(cluster, module, classify, BATCH)
    assert len(events(cluster.run_dir, "step")) == 2


@pytest.mark.parametrize(
    ("compute_loss", "text"),
    [
        (lambda m, b: m(b[0]), r"of shape \(24, 2\). Return the mean"),
        (lambda m, b: (classify(m, b), -1), "weight of the loss is -1"),
        (None, "was given no compute_loss"),
    ],
)
def test_a_loss_that_cannot_work_is_refused(compute_loss, text):
    with (
        pytest.raises(InputError, match=text),
        protect(GLOBAL_MODULE, compute_loss, single=True) as c,
    ):
        c.backward(BATCH)


GLOBAL_MODULE = nn.Linear(8, 2)


@pytest.mark.parametrize(
    ("module", "options", "text"),
    [
        (GLOBAL_MODULE, {"batch_norm": "micro"}, '"whole" or "micro-batch", not micro'),
        (GLOBAL_MODULE, {"lr": 1, "batch_size": 2}, "your own loop decides batch_size, lr"),
        (GLOBAL_MODULE, {"dask": "tcp://127.0.0.1:1"}, "load their code by name"),
        ("module", {}, "takes a torch.nn.Module"),
    ],
)
def test_bad_arguments_leave_nothing_behind(module, options, text, tmp_path):
    with pytest.raises(InputError, match=text), protect(module, classify, **options):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_keyed_workers_load_the_module_and_the_loss_from_their_own_factory(stage):
    Path("model.py").write_text(FACTORY)
    keys = dict(zip(("listen", "key", "authorized"), stage.make_keys(3)[1::2], strict=True))
    drills = [[], ["--attack", "sign-flip,start=2"], []]
    workers = [stage.worker(w, "--model", "model.py:build", *drills[w]) for w in range(3)]
    module, cluster = protected_run(from_factory, classify, BATCHES, **keys, tolerate=1)
    assert_same_bits(module, protected_run(from_factory, classify, BATCHES, single=True)[0])
    assert (cluster.convicted, [worker.wait() for worker in workers]) == ([1], [0, 0, 0])
    assert (
        "recomputed from the data"
        in bgc("audit", cluster.run_dir, "--model", "model.py:build").stdout
    )


@pytest.mark.slow
def test_dask_workers_do_too():
    distributed = pytest.importorskip("distributed")
    Path("model.py").write_text(FACTORY)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, **local) as hosts, hosts.get_client() as client:
        options = CLUSTER | {"dask": client, "model": "model.py:build", "attacks": {2: "random"}}
        module, cluster = protected_run(from_factory, classify, BATCHES, **options)
    assert_same_bits(module, protected_run(from_factory, classify, BATCHES, single=True)[0])
    assert cluster.convicted == [2]


def test_a_long_start_says_what_it_is_doing(monkeypatch):
    class Slow(nn.Linear):
        def forward(self, x):
            time.sleep(0.05)
            return super().forward(x)

    monkeypatch.setattr("bgc_async.main_node.reminders._FIRST_SECONDS", 0.01)
    protected_run(
        lambda: Slow(8, 2), classify, [rows(4)], single=True, on_event=(shown := []).append
    )
    assert any("still trying the model" in event.get("text", "") for event in shown)


def test_a_module_is_protected_once_at_a_time():
    with (
        protect(module := small(), single=True),
        pytest.raises(InputError, match="protected already"),
        protect(module[0], single=True),
    ):
        pass
