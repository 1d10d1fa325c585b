"""`threads` computes units side by side in forks, and changes no bit."""

import os
import signal
import threading
from types import SimpleNamespace

import psutil
import pytest

import bgc_async
from bgc_async.models import forking
from bgc_async.worker import cores
from tests.support import events, is_alive, mostly_slow, single_digest, wait_until
from tests.torch_support import (
    assert_is_backward,
    assert_same_bits,
    classify,
    nn,
    protected_run,
    rows,
)

FACTORY = """
import os, time, torch

class Slow(torch.nn.Linear):
    def forward(self, x):
        time.sleep(0.02)
        if os.getppid() != int(os.environ["TEST_PROCESS"]):
            try:
                open(os.environ["FORBIDDEN"], "w").close()
            except PermissionError:
                os.write(2, b"a confined helper computes\\n")
        return torch.dropout(super().forward(x), 0.1, self.training)

def build(inputs, outputs):
    return Slow(inputs, outputs)
"""


def network():
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Dropout(0.3), nn.Linear(16, 2))


def forks():
    return set(filter(is_alive, psutil.Process().children()))


def warnings_in(run_dir):
    return " ".join(event["text"] for event in events(run_dir, "notice"))


@pytest.mark.parametrize("is_portable", mostly_slow([False, True], False))
def test_each_core_computes_units_and_no_bit_changes(tmp_path, is_portable):
    class Noting(nn.Sequential):
        def forward(self, x):
            open(f"{folder}/{os.getpid()}.pid", "a").close()  # noqa: PTH123
            return super().forward(x)

    def build():
        return Noting(*network())

    folder = str(tmp_path)
    batches, before = [rows(count, seed=count) for count in (24, 4, 9, 24)], forks()
    options = {"single": True, "portable": is_portable, "batch_norm": "micro-batch"}
    alone, _ = protected_run(build, classify, batches, **options)
    others = len(list(tmp_path.glob("*.pid")))
    shared, cluster = protected_run(build, classify, batches, threads=3, **options)
    assert_same_bits(shared, alone)
    assert len(list(tmp_path.glob("*.pid"))) >= others + 2
    assert "forked" not in warnings_in(cluster.run_dir)
    assert forks() <= before


@pytest.mark.parametrize("local", [{}, {"local_steps": 3, "islands": 4}], ids=["plain", "islands"])
def test_the_main_node_stands_in_and_settles_disputes_on_many_cores(local):
    options = {"model": nn.Linear(64, 10), "steps": 3, "batch_size": 64, "micro_batch": 8} | local
    cluster = {"workers": 3, "tolerate": 2, "attacks": {0: "silent", 1: "nudge"}, "timeout": 1}
    result = bgc_async.train(threads=2, **options, **cluster)
    assert (result.model_sha256, result.convicted) == (single_digest(**options), [1])


def test_helpers_follow_a_variable_that_the_loop_changes(monkeypatch):
    class Scaled(nn.Linear):
        def forward(self, x):
            return super().forward(x) * factor * int(os.getenv("FACTOR"))

    module = Scaled(8, 2)
    with bgc_async.protect(module, classify, micro_batch=6, single=True, threads=2) as cluster:
        for factor, text in (1, "1"), (5, "1"), (5, "-2"):  # noqa: B007
            monkeypatch.setenv("FACTOR", text)
            assert_is_backward(cluster, module, classify, rows())
    assert len(events(cluster.run_dir, "step")) == 6


@pytest.mark.parametrize(
    "mishap", [lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: threading.Event().wait()]
)
def test_a_helper_that_dies_or_hangs_is_made_up_for(monkeypatch, mishap):
    class Fragile(nn.Linear):
        def forward(self, x):
            if os.getpid() != parent and len(x) == 6:
                mishap()
            return super().forward(x)

    monkeypatch.setattr(forking, "_STUCK_SECONDS", 0.3)
    module, parent = Fragile(8, 2), os.getpid()
    with bgc_async.protect(module, classify, micro_batch=6, single=True, threads=2) as cluster:
        for _ in range(2):
            assert_is_backward(cluster, module, classify, rows())
    assert "one core does it all" in warnings_in(cluster.run_dir)


@pytest.mark.parametrize(
    ("seconds", "free", "count"), [(1, 2**50, 16), (1, 7 * 2**40, 5), (1, 0, 1), (0.001, 2**50, 1)]
)
def test_a_worker_takes_as_many_cores_as_its_memory_allows(monkeypatch, seconds, free, count):
    """Each helper's sums alone take 2^40 bytes."""
    monkeypatch.setattr(cores, "available_memory", lambda: free)
    model = SimpleNamespace(run=lambda *_, is_trial: None, task=SimpleNamespace(trials_a_unit=1))
    step_input = SimpleNamespace(state=None, layout=SimpleNamespace(dimension=2**36))
    spare = cores.SpareCores(16, iter([0, seconds]).__next__)
    assert spare.affordable(model, step_input, None, 0) == count


@pytest.mark.slow
def test_keyed_workers_use_their_cores_in_the_sandbox_and_leave_no_fork(stage):
    (path := stage.folder / "model.py").write_text(FACTORY)
    _, listen, _, key, _, keys = stage.make_keys(3)
    variables = {"TEST_PROCESS": os.getpid(), "FORBIDDEN": stage.folder / "written"}
    flags = [], ["--threads", 3], ["--threads", 2, "--attack", "nudge,start=1"]
    model = ["--model", f"{path}:build"]
    workers = [stage.worker(n, *model, *flags[n], **variables) for n in range(2)]
    stage.worker(2, *model, *flags[2], **variables | {"FORBIDDEN": os.devnull})
    options = {"model": model[1], "steps": 3, "batch_size": 48, "micro_batch": 8}
    helpers = []

    def on_event(event):
        if event["event"] == "step" and event["step"] == 2:
            helpers.extend(workers[1].process.children())
            workers[1].kill()

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEST_PROCESS", str(os.getppid()))
        patch.setenv("FORBIDDEN", os.devnull)
        remote = {"listen": listen, "key": key, "authorized": keys, "on_event": on_event}
        result = bgc_async.train(tolerate=1, out=stage.run, **remote, **options)
        assert (result.model_sha256, result.convicted) == (single_digest(**options), [2])
    assert len(helpers) == 2
    wait_until(lambda: not any(map(is_alive, helpers)))
    assert all("a confined helper computes" in worker.stderr for worker in workers)
    assert not variables["FORBIDDEN"].exists()
