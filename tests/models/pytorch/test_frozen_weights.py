"""Large tensors go by their digests: shared on a machine, and sent or stored only if need be."""

import gc
import runpy
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import bgc_async
from bgc_async.host.shared_memory import share
from bgc_async.models.constants import NamedTensors, pack_constants
from bgc_async.proofs.files import read_proof
from tests.support import bgc, events, processes_below
from tests.torch_support import CLUSTER, assert_is_backward, classify, nn, rows, torch

MATRIX = 4 * 512 * 512
MODEL = """
import os, torch, bgc_async
from torch import nn

def loss(module, batch):
    return nn.functional.cross_entropy(module(batch[0]), batch[1])

def build():
    torch.manual_seed(5)
    base = nn.Sequential(nn.Linear(8, 512), *(nn.Linear(512, 512) for _ in range(4)))
    if os.environ.get("OTHER_WEIGHTS"):
        base[2].weight.data += 1
    return bgc_async.TorchModel(nn.Sequential(base.requires_grad_(False), nn.Linear(512, 2)), loss)
"""


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def convict_a_keyed_worker(stage, edit=lambda module: None, is_named=True, **variables):
    """Returns the factory's name, and the bytes that both workers were sent in all."""
    (path := stage.folder / "model.py").write_text(MODEL)
    _, listen, _, key, _, keys = stage.make_keys(2)
    stage.worker(0, "--model", name := f"{path}:build", **variables)
    stage.worker(1, "--model", name, "--attack", "sign-flip,start=1")
    edit(module := runpy.run_path(str(path))["build"]().module)
    options = {"listen": listen, "key": key, "authorized": keys, "out": stage.run}
    options["model"] = name if is_named else None
    with bgc_async.protect(module, classify, tolerate=1, micro_batch=12, **options) as cluster:
        for _ in range(2):
            assert_is_backward(cluster, module, classify, rows())
    assert cluster.convicted == [1]
    return name, cluster._session.fleet.links.bytes_out


def verify(stage, name, **variables):
    """Of a proof that has been handed over on its own."""
    proof = shutil.copy(stage.run / "proofs/worker-1.npz", stage.folder)
    key = stage.folder / "keys/host1.key"
    done = stage.bgc("verify", proof, "--key", key, "--model", name, **variables)
    return done.wait(), done._out.read_text() + done.stderr


@pytest.mark.slow
def test_what_the_factory_gives_is_neither_sent_nor_stored(stage):
    name, sent = convict_a_keyed_worker(stage)
    assert sent < MATRIX / 8
    assert size_of(stage.run) < MATRIX / 8
    assert verify(stage, name)[0] == 0
    status, said = verify(stage, name, OTHER_WEIGHTS=1)
    assert status
    assert "cannot tell: the model's factory does not give 1 tensor" in said


@pytest.mark.slow
def test_no_workers_word_leaves_a_tensor_out_of_a_proof(stage):
    """Both workers say that their factory gave the weights, but the main node has none to ask."""
    name, sent = convict_a_keyed_worker(stage, is_named=False)
    assert sent < MATRIX / 8
    assert verify(stage, name, OTHER_WEIGHTS=1)[0] == 0


@pytest.mark.slow
def test_a_worker_is_sent_only_the_weights_that_differ(stage):
    name, sent = convict_a_keyed_worker(stage, OTHER_WEIGHTS=1)
    assert MATRIX < sent < 1.125 * MATRIX
    assert verify(stage, name)[0] == 0


@pytest.mark.slow
def test_what_no_factory_gives_is_kept_for_the_audit_and_the_proof(stage):
    name, sent = convict_a_keyed_worker(stage, lambda module: module[0][3].weight.mul_(2))
    assert 2 * MATRIX < sent < 2.125 * MATRIX
    assert MATRIX < size_of(stage.run) < 1.125 * MATRIX
    assert verify(stage, name)[0] == 0
    audit = bgc("audit", stage.run, "--model", name)
    assert audit.returncode == 0
    assert "not recomputed" not in audit.stdout

    arrays = read_proof(path := stage.run / "proofs/worker-1.npz")
    arrays["tensors"][-1] ^= 1
    np.savez(path, **arrays)
    assert "Not proved: its tensors are not those" in verify(stage, name)[1]


@pytest.mark.slow
def test_local_workers_have_no_factory_so_a_dispute_keeps_each_tensor_once(tmp_path):
    layers = [nn.Linear(8, 512), nn.Linear(512, 512).requires_grad_(False), nn.Linear(512, 2)]
    module, attacks = nn.Sequential(*layers), {0: "sign-flip", 2: "sign-flip,start=1"}
    options = {"workers": 4, "tolerate": 2, "attacks": attacks, "out": tmp_path, "micro_batch": 6}
    with bgc_async.protect(module, classify, **options) as cluster:
        for _ in range(2):
            assert_is_backward(cluster, module, classify, rows())
    assert len(events(tmp_path, "evidence")) == 2
    assert MATRIX < size_of(tmp_path) < 1.25 * MATRIX
    assert cluster._session.fleet.links.bytes_out < MATRIX / 4

    twin = bgc_async.TorchModel(
        nn.Sequential(*(nn.Linear(*one.weight.T.shape) for one in layers)), classify
    )
    del module, cluster, layers
    gc.collect()
    assert "not recomputed" not in str(bgc_async.audit_run(tmp_path, model=twin))
    kept = max(tmp_path.glob("disputes/tensor-*"), key=lambda path: path.stat().st_size)
    np.savez(kept, format=3, tensor=np.zeros(MATRIX, np.uint8))
    gc.collect()
    assert "a tensor in disputes/ is not" in str(bgc_async.audit_run(tmp_path, model=twin))


def test_equal_tensors_stay_apart_when_a_pass_writes_to_one():
    class Teacher(nn.Module):
        def __init__(self):
            super().__init__()
            self.student = nn.Parameter(torch.randn(8, 512))
            self.fast, self.still = (nn.Parameter(torch.ones(8, 512), False) for _ in range(2))

        def forward(self, x):
            scores = x @ (self.student + self.fast * self.still)
            self.fast.data.mul_(0.5)
            return scores

    module = Teacher()
    with bgc_async.protect(module, classify, micro_batch=6, **CLUSTER) as cluster:
        for _ in range(2):
            assert_is_backward(cluster, module, classify, rows())
    assert (module.fast == 0.25).all()
    assert (module.still == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("is_named", [False, True], ids=["forked", "spawned"])
def test_local_workers_map_the_main_nodes_copy(tmp_path, is_named):
    def files(process):
        with suppress(FileNotFoundError), Path(f"/proc/{process.pid}/maps").open() as lines:
            return {line.split()[4] for line in lines if "bgc-tensors" in line}

    gc.collect()
    (path := tmp_path / "model.py").write_text(MODEL)
    module = runpy.run_path(str(path))["build"]().module
    options = {"model": f"{path}:build" if is_named else None, "workers": 2, "tolerate": 1}
    with bgc_async.protect(module, classify, **options) as cluster:
        assert_is_backward(cluster, module, classify, rows())
        theirs = list(filter(None, map(files, processes_below(name="bgc-worker"))))
        assert len(theirs) >= 2
        assert set.union(*theirs) <= files(psutil.Process())


def test_a_delivery_counts_only_by_its_digest():
    data = np.random.default_rng(1).integers(256, size=5000, dtype=np.uint8)
    constants = pack_constants({}, [data])[0]
    (tensors := NamedTensors(constants)).deliver(data[::-1].copy())
    with pytest.raises(bgc_async.InputError, match="does not give 1 tensor"):
        tensors.unpack(constants)
    tensors.deliver(data)
    np.testing.assert_array_equal(tensors.unpack(constants)[1], [data])


def test_shared_bytes_cannot_be_changed_through_their_file():
    (shared,) = share([np.full(5000, 7, np.uint8)])
    shared.copy()[:] = 0
    with pytest.raises(PermissionError):
        Path(f"/proc/self/fd/{shared.file.descriptor}").write_bytes(b"0")
    assert (shared.copy() == 7).all()
