"""Whatever computes has a process of its own, and the user's process is left alone."""

import os
import signal
import socket
from pathlib import Path

import pytest

import bgc_async
from bgc_async.store.folder import RunFolder
from tests.support import python
from tests.torch_support import classify, nn

UNGUARDED = """
import functools, os, random, sys, numpy, psutil, torch, bgc_async
import settings, shapes

print("top level")
os.register_at_fork(before=lambda: print("forked"))
settings.GAIN = 3.0


class Noisy(torch.utils.data.Dataset):
    def __len__(self):
        return 16

    def __getitem__(self, row):
        return torch.randn(4) + random.random() + numpy.random.rand(), row % 2


module, rows = shapes.Scaled(4, 2), torch.randn(8, 4)
module(rows).square().mean().backward()
expected, module.weight.grad = module.weight.grad, None
states = lambda: [torch.get_rng_state().tolist(), random.getstate(), str(numpy.random.get_state())]
before = states()
for name in "manual_seed set_rng_state set_num_threads set_default_dtype".split():
    setattr(torch, name, functools.partial(print, "touched"))
torch._C._set_deterministic_algorithms = random.seed = numpy.random.seed = torch.manual_seed

options = dict(workers=3, tolerate=1, micro_batch=2, threads=2, attacks={0: "nudge"})
with bgc_async.protect(module, **options) as cluster:
    module(rows).square().mean().backward()
torch.testing.assert_close(module.weight.grad, expected)
result = bgc_async.train(Noisy(), model=module, steps=2, batch_size=8, **options)
print(cluster.convicted, result.convicted, states() == before, psutil.Process().children())
"""
SHAPES = """
import torch

print("imported")


class Scaled(torch.nn.Linear):
    def forward(self, x):
        import settings

        return settings.GAIN * super().forward(x)
"""
WITH_AN_ACCELERATOR = """
import torch, bgc_async
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend()
module, rows, events = torch.nn.Linear(4, 1), torch.randn(12, 4), []
loss = lambda module, x: module(x).square().mean()
loss(module, rows).backward()
expected = module.weight.grad
for options in {"workers": 3, "tolerate": 1}, {"single": True, "threads": 2}:
    module.zero_grad()
    with bgc_async.protect(module, loss, micro_batch=4, on_event=events.append, **options) as run:
        run.loss(rows).backward()
    torch.testing.assert_close(module.weight.grad, expected)
print([event["text"] for event in events if event.get("is_warning")])
"""


@pytest.mark.slow
def test_a_script_is_never_forked_or_run_again_and_keeps_its_generators_and_settings():
    for name, text in {"script": UNGUARDED, "shapes": SHAPES, "settings": "GAIN = 1.0"}.items():
        Path(f"{name}.py").write_text(text)
    done = python("script.py")
    assert done.stdout == "imported\ntop level\n[0] [0] True []\n", done.stderr


@pytest.mark.slow
def test_executors_run_autograd_though_the_script_has_started_its_device_threads():
    done = python("-c", WITH_AN_ACCELERATOR)
    assert done.stdout == "[]\n", done.stderr


def test_a_fork_that_outlives_a_run_holds_neither_its_port_nor_a_connection_nor_its_log(stage):
    _, listen, _, key, _, keys = stage.make_keys(3)
    options = {"listen": listen, "key": key, "authorized": keys, "tolerate": 1}
    peer = stage.enter_context(socket.socket())
    with bgc_async.protect(nn.Linear(8, 2), classify, out=stage.run, **options):
        peer.connect(("127.0.0.1", int(listen.rpartition(":")[2])))
        assert peer.recv(1)
        reading, writing = os.pipe()
        if not (loader := os.fork()):
            os.write(writing, b".")
            signal.pause()
        stage.callback(os.waitpid, loader, 0)
        stage.callback(os.kill, loader, signal.SIGKILL)
        os.read(reading, 1)
        os.close(reading)
        os.close(writing)
    peer.settimeout(30)
    assert len(peer.recv(4096, socket.MSG_WAITALL)) < 4096
    with bgc_async.protect(nn.Linear(8, 2), classify, **options), RunFolder(stage.run).locked_log():
        pass
