"""`threads` computes units side by side in executors, and changes no bit."""

import os
import re
import signal
from types import SimpleNamespace

import psutil
import pytest

import bgc_async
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
        try:
            open(os.environ["FORBIDDEN"], "w").close()
        except PermissionError:
            os.write(2, b"confined: %d\\n" % os.getpid())
        return torch.dropout(super().forward(x), 0.1, self.training)

def build(inputs, outputs):
    return Slow(inputs, outputs)
"""


def network():
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Dropout(0.3), nn.Linear(16, 2))


def processes():
    return set(filter(is_alive, psutil.Process().children(recursive=True)))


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
    batches, before = [rows(count, seed=count) for count in (24, 4, 9, 24)], processes()
    options = {"single": True, "portable": is_portable, "batch_norm": "micro-batch"}
    alone, _ = protected_run(build, classify, batches, **options)
    others = len(list(tmp_path.glob("*.pid")))
    shared, cluster = protected_run(build, classify, batches, threads=3, **options)
    assert_same_bits(shared, alone)
    assert len(list(tmp_path.glob("*.pid"))) >= others + 2
    assert "one core" not in warnings_in(cluster.run_dir)
    assert processes() <= before


@pytest.mark.parametrize("local", [{}, {"local_steps": 3, "islands": 4}], ids=["plain", "islands"])
@pytest.mark.slow
def test_the_main_node_stands_in_and_settles_disputes_on_many_cores(local):
    options = {"model": nn.Linear(64, 10), "steps": 3, "batch_size": 64, "micro_batch": 8} | local
    cluster = {"workers": 3, "tolerate": 2, "attacks": {0: "crash", 1: "nudge"}}
    result = bgc_async.train(threads=2, **options, **cluster)
    assert (result.model_sha256, result.convicted) == (single_digest(**options), [1])


def test_executors_follow_a_variable_that_the_loop_changes(monkeypatch):
    class Scaled(nn.Linear):
        def forward(self, x):
            return super().forward(x) * factor * int(os.getenv("FACTOR"))

    module = Scaled(8, 2)
    with bgc_async.protect(module, classify, micro_batch=6, single=True, threads=2) as cluster:
        for factor, text in (1, "1"), (5, "1"), (5, "-2"):  # noqa: B007
            monkeypatch.setenv("FACTOR", text)
            assert_is_backward(cluster, module, classify, rows())
    assert len(events(cluster.run_dir, "step")) == 6


def test_an_executor_that_dies_is_made_up_for(tmp_path):
    class Fragile(nn.Linear):
        def forward(self, x):
            if len(x) == 6 and x[0, 0] == last and not os.path.exists(mark):  # noqa: PTH110
                open(mark, "w").close()  # noqa: PTH123
                os.kill(os.getpid(), signal.SIGKILL)
            return super().forward(x)

    module, mark, last = Fragile(8, 2), str(tmp_path / "died"), rows()[0][18, 0].item()
    with bgc_async.protect(module, classify, micro_batch=6, single=True, threads=2) as cluster:
        for _ in range(2):
            assert_is_backward(cluster, module, classify, rows())
    assert "one core does it all" in warnings_in(cluster.run_dir)


@pytest.mark.parametrize(
    ("seconds", "free", "count"), [(1, 2**50, 16), (1, 7 * 2**40, 5), (1, 0, 1), (0.001, 2**50, 1)]
)
def test_a_worker_takes_as_many_cores_as_its_memory_allows(monkeypatch, seconds, free, count):
    """Each executor's sums alone take 2^40 bytes."""
    monkeypatch.setattr(cores, "available_memory", lambda: free)
    pool = SimpleNamespace(call=lambda *_: 0, task=SimpleNamespace(trials_a_unit=1))
    step_input = SimpleNamespace(layout=SimpleNamespace(dimension=2**36))
    assert cores.affordable_cores(pool, step_input, None, 16, iter([0, seconds]).__next__) == count


@pytest.mark.slow
def test_keyed_workers_use_their_cores_in_the_sandbox_and_leave_no_process(stage):
    (path := stage.folder / "model.py").write_text(FACTORY)
    _, listen, _, key, _, keys = stage.make_keys(3)
    variables = {"FORBIDDEN": stage.folder / "written"}
    flags = [], ["--threads", 3], ["--threads", 2, "--attack", "nudge,start=1"]
    model = ["--model", f"{path}:build"]
    workers = [stage.worker(n, *model, *flags[n], **variables) for n in range(2)]
    stage.worker(2, *model, *flags[2], **variables | {"FORBIDDEN": os.devnull})
    options = {"model": model[1], "steps": 3, "batch_size": 48, "micro_batch": 8}
    below = []

    def on_event(event):
        if event["event"] == "step" and event["step"] == 2:
            below.extend(workers[1].process.children(recursive=True))
            workers[1].kill()

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FORBIDDEN", os.devnull)
        remote = {"listen": listen, "key": key, "authorized": keys, "on_event": on_event}
        result = bgc_async.train(tolerate=1, out=stage.run, **remote, **options)
        assert (result.model_sha256, result.convicted) == (single_digest(**options), [2])
    # The fork server, and three executors.
    assert len(below) == 4
    wait_until(lambda: not any(map(is_alive, below)))
    assert len(set(re.findall(r"confined: \d+", workers[1].stderr))) == 3
    assert not variables["FORBIDDEN"].exists()
