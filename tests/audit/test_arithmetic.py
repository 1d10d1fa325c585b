"""A release that computes other bits must never call an earlier one's honest answer a lie."""

import numpy as np
import pytest

import bgc_async
from bgc_async.errors import BgcError
from bgc_async.models import seeding, specs, task
from tests.audit.framing import Operator
from tests.support import events, single_digest


class Noisy:
    def initial(self, seed):
        return np.ones(3)

    def gradient(self, parameters, features, targets, seed):
        return 1.0, parameters * features[0, :3] + seed % 1000 / 3


NOISY = {"model": f"{__file__}:Noisy", "micro_batch": 4}


def test_an_honest_answer_under_one_version_is_not_judged_under_another(monkeypatch):
    operator = Operator(**NOISY).brief().work()
    proofs = operator.proofs()
    assert all(operator.verdict(proof).endswith("is true") for proof in proofs)

    monkeypatch.setitem(specs.ARITHMETIC, "user", specs.ARITHMETIC["user"] + 1)
    monkeypatch.setattr(task, "derived_seed", lambda *parts: seeding.derived_seed(*parts) + 1)
    assert "cannot tell: the worker computed by version" in operator.verdict(proofs[0])


@pytest.mark.parametrize("options", [{}, NOISY])
@pytest.mark.parametrize("change", [-1, 1])
def test_a_worker_computes_only_by_its_own_version(options, change):
    operator = Operator(**options)
    operator.arithmetic += change
    with pytest.raises(BgcError, match="Install the same release"):
        operator.brief()


def test_other_bits_need_a_new_version():
    """If a digest here changes, raise that kind's number in `ARITHMETIC`, and pin both anew."""
    data = np.arange(96.0).reshape(32, 3) % 7, np.arange(32) % 2
    digests = {
        "network": single_digest(steps=5),
        "user": bgc_async.train(data, **NOISY, steps=5, batch_size=8, single=True).model_sha256,
    }
    assert {kind: (specs.ARITHMETIC[kind], digests[kind][:16]) for kind in digests} == {
        "network": (1, "f9606dc7df11d0e0"),
        "user": (1, "58a44854bbd45572"),
    }


@pytest.mark.slow
def test_other_bits_of_a_call_need_a_new_version():
    torch = pytest.importorskip("torch")
    module = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Dropout(), torch.nn.Tanh())
    torch.nn.utils.vector_to_parameters(torch.arange(16.0) / 32, module.parameters())
    with bgc_async.protect(module, micro_batch=2, portable=True, single=True) as cluster:
        module(torch.arange(18.0).view(6, 3) / 16).sum().backward()
    digests = [step["gradient"][:16] for step in events(cluster.run_dir, "step")]
    assert (specs.ARITHMETIC[specs.CALLS], digests) == (2, ["20b55425779b8813", "7e41e5f9da96e7ce"])
