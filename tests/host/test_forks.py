"""Forks of the user's process, ours and theirs."""

import os
import signal
import socket

import bgc_async
from bgc_async.store.folder import RunFolder
from tests.support import python
from tests.torch_support import classify, nn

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


def test_forks_run_autograd_though_the_parent_has_started_its_device_threads():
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
