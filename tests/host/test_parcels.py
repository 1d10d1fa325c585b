"""The kinds of model that a script has all reach the workers."""

import functools
import threading
from pathlib import Path

import numpy as np
import pytest

import bgc_async
from bgc_async.errors import InputError
from bgc_async.host.child import Child, ChildEndedError
from bgc_async.host.parcels import Parcel
from tests.torch_support import (
    CLUSTER,
    classify,
    distance,
    division,
    gradients,
    nn,
    one_step,
    rows,
    torch,
)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 600), nn.Tanh(), nn.Linear(600, 2))


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return -gradient


@functools.lru_cache
def cached(number):
    return 1 / number


def hooked(change):
    module = network()
    module[1].register_forward_hook(lambda _, __, hidden: change(module, hidden))
    return module


def parametrized():
    module = network()
    nn.utils.parametrizations.weight_norm(module[0])
    return module


def tied():
    module = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8), network())
    torch.manual_seed(0)
    for part in module[:2]:
        part.reset_parameters()
    module[1].weight = module[0].weight
    return module


def locked():
    lock = threading.Lock()

    def change(module, hidden):
        with lock:
            return 2 * hidden

    return hooked(change)


MODELS = {
    "closure": lambda: hooked(lambda module, hidden: hidden * module[0].bias),
    "function": lambda: hooked(lambda _, hidden: Reversed.apply(hidden)),
    "cache": lambda: hooked(lambda _, hidden: hidden * cached(4)),
    "lock": locked,
    "parametrized": parametrized,
    "tied": tied,
    "script": lambda: torch.jit.script(network()),
    "script within": lambda: nn.Sequential(torch.jit.script(network()), nn.Tanh()),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", MODELS)
def test_protect_and_train_give_plain_pytorchs_gradient(name):
    classify(plain := MODELS[name](), rows()).backward()
    with bgc_async.protect(module := MODELS[name](), micro_batch=8, **CLUSTER) as cluster:
        classify(module, rows()).backward()
    assert distance(gradients(module), gradients(plain)) < 1e-5
    assert "a call of the model is split" in division(cluster)
    data = torch.utils.data.TensorDataset(*rows())
    assert distance(one_step(MODELS[name](), None, data)[0], gradients(plain)) < 1e-4


def test_an_object_that_cannot_be_copied_is_named():
    with Path("notes").open("w") as file, pytest.raises(InputError, match="TextIOWrapper is None"):
        bgc_async.train(
            tuple(one.numpy() for one in rows()),
            model=hooked(lambda _, hidden: file.flush()),
            single=True,
        )


def test_a_dataset_that_cannot_be_copied_is_read_in_this_process():
    class FromFile(torch.utils.data.Dataset):
        def __len__(self):
            return 24

        def __getitem__(self, row):
            file.seek(32 * row)
            return torch.frombuffer(bytearray(file.read(32)), dtype=torch.float32), rows()[1][row]

    Path("rows").write_bytes(rows()[0].numpy().tobytes())
    classify(plain := network(), rows()).backward()
    with Path("rows").open("rb") as file:
        assert distance(one_step(network(), None, FromFile())[0], gradients(plain)) < 1e-4


def test_a_mapped_file_is_mapped_again_and_not_copied():
    np.save("table.npy", table := np.arange(6000.0).reshape(100, 60))
    parcel = Parcel(np.load("table.npy", mmap_mode="r")[10:, ::2])
    np.load("table.npy", mmap_mode="r+")[10, 0] = table[10, 0] = -1
    np.testing.assert_array_equal(Child().call(Parcel.open, parcel), table[10:, ::2])


def test_a_confined_child_can_send_only_plain_values(tmp_path):
    child = Child()
    child.confine(str(tmp_path))
    assert child.call(np.arange, 3).tolist() == [0, 1, 2]
    with pytest.raises(Exception, match="more than plain values"):
        child.call(Path, "a class that unpickling would call")
    with pytest.raises(ChildEndedError):
        child.call(int)
