import copy
import io

import numpy as np
import pytest

import bgc_async

torch = pytest.importorskip("torch")
from bgc_async.models.pytorch.optimizer import TorchOptimizer  # noqa: E402

nn, optim = torch.nn, torch.optim
NAMES = "SGD Adam AdamW Adamax NAdam RAdam Adagrad Adadelta ASGD RMSprop Rprop Adafactor Muon"
FEATURES = np.random.default_rng(0).normal(size=(24, 4)).astype(np.float32)
DATA = FEATURES, (FEATURES[:, 0] > 0).astype(int)
WHOLE = {"single": True, "batch_size": "full", "test_fraction": 0, "steps": 5}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("name", [name for name in NAMES.split() if hasattr(optim, name)])
def test_a_resumed_optimiser_gives_the_bits_of_pytorchs_own(name, dtype):
    def build(parameters):
        return getattr(optim, name)(parameters, lr=0.01)

    plain = nn.Linear(5, 6, bias=False, dtype=dtype)
    module, theirs = copy.deepcopy(plain), build(plain.parameters())
    definition = bgc_async.TorchModel(plain, optimizer=build)
    ours = TorchOptimizer(module, definition, "", 0)
    for step in range(12):
        if step in (0, 3, 7):
            np.savez(file := io.BytesIO(), **ours.state())
            ours = TorchOptimizer(module, definition, "", 0)
            ours.restore(np.load(io.BytesIO(file.getvalue())))
        target = torch.randn(6, 5).to(dtype)
        for one in (plain, module):
            one.weight.grad = one.weight.detach() - target
        theirs.step()
        ours.descend(1.0)
    assert torch.equal(module.weight, plain.weight)


def grouped(module):
    matrices = [p for name, p in module.named_parameters() if name.endswith("weight")]
    return optim.Adagrad([{"params": matrices, "lr": 0.1}, {"params": [module[2].bias]}], lr=0.01)


@pytest.mark.parametrize("form", ["module", "both", "closure"])
def test_parameter_groups_train_as_in_plain_pytorch(form):
    module = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))
    before, plain = copy.deepcopy(module.state_dict()), copy.deepcopy(module)
    factory = {
        "module": grouped,
        "both": lambda parameters, module: grouped(module),
        "closure": lambda parameters: grouped(module),
    }[form]
    result = bgc_async.train(DATA, model=module, optimizer=factory, **WHOLE)
    optimizer = grouped(plain)
    for _ in range(WHOLE["steps"]):
        optimizer.zero_grad()
        nn.functional.cross_entropy(plain(torch.tensor(FEATURES)), torch.tensor(DATA[1])).backward()
        optimizer.step()
    torch.testing.assert_close(result.state_dict(), dict(plain.state_dict()), atol=1e-4, rtol=0)
    torch.testing.assert_close(module.state_dict(), before, atol=0, rtol=0)


def test_an_optimiser_on_another_module_is_refused():
    other = nn.Linear(4, 2)
    with pytest.raises(bgc_async.InputError, match="would train nothing"):
        bgc_async.train(
            DATA, model=nn.Linear(4, 2), optimizer=lambda _: optim.SGD(other.parameters()), **WHOLE
        )


def test_extra_state_is_saved_and_resumed():
    class Versioned(nn.Linear):
        def get_extra_state(self):
            return {"version": (1, "b"), "table": torch.arange(3)}

        def set_extra_state(self, state):
            self.loaded = state["version"]

    module = Versioned(4, 2)
    result = bgc_async.train(DATA, model=module, **WHOLE)
    module.load_state_dict(result.state_dict())
    assert module.loaded == (1, "b")
    assert result.state_dict()["_extra_state"]["table"].tolist() == [0, 1, 2]
    assert len(bgc_async.predict(result.run_dir, FEATURES, model=module)) == len(FEATURES)
