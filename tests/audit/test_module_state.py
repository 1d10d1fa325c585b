"""A main node can neither leave a trace in a keyed worker's module, nor make it do harm."""

from pathlib import Path

import numpy as np
import pytest

from bgc_async import verify_proof
from bgc_async.errors import BgcError
from bgc_async.models.packing import pack, unpack
from tests.audit.framing import SIGNER, Operator
from tests.support import ROOT

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.usefixtures("one_thread")

STATEFUL = {"model": f"{ROOT}/tests/simulator/modules.py:Stateful", "micro_batch": 6}
SAVING = {"model": f"{__file__}:Saving", "micro_batch": 6}
PART = ["other", [], "a part of the module"]
ONES = torch.ones(3, 4).numpy().view("u1").ravel()


class Saving(torch.nn.Linear):
    def __init__(self):
        super().__init__(3, 3)
        self.path = None

    def forward(self, features):
        if self.path:
            torch.save(features, self.path)
        return super().forward(features)


def with_attribute(packed, name, tree, *arrays):
    header, old = unpack(packed)
    header["state"][name] = ["attribute", tree, len(arrays)]
    return pack(header, [*old, *arrays])


def poisons(operator):
    weight = unpack(operator.constants)[0]["state"]["head.weight"][1]
    return {
        "children": ("layers._modules", ["dict", [PART, PART], ["'0'", "'1'"]]),
        "a shadowed weight": ("head.weight", weight, ONES),
        "an equal number": ("keep", 1.0),
    }


@pytest.mark.parametrize("poison", ["children", "a shadowed weight", "an equal number"])
def test_a_probe_leaves_no_trace(poison):
    fresh, operator = Operator(**STATEFUL).brief().work(), Operator(**STATEFUL).brief()
    packed = with_attribute(operator.parameters, *poisons(operator)[poison])
    try:
        operator.probe(packed)
    except (ValueError, BgcError):
        assert poison != "an equal number"
    assert operator.work().response.tolist() == fresh.response.tolist()


def test_equal_numbers_of_two_types_are_two_states():
    operator = Operator(**STATEFUL).brief()
    before = operator.work().response
    operator.parameters = with_attribute(operator.parameters, "keep", 1.0)
    assert operator.work().response.tolist() != before.tolist()
    assert operator.verdict(operator.proof()).endswith("is true")


def test_a_path_from_the_main_node_changes_no_file_at_a_worker(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    operator = Operator(scratch=str(scratch), **SAVING).brief().work()
    Path("notes").write_text("mine")
    operator.parameters = with_attribute(operator.parameters, "path", str(tmp_path / "notes"))
    with pytest.raises(BgcError, match="the model raised"):
        operator.work()
    assert Path("notes").read_text() == "mine"


def test_a_path_in_a_proof_changes_no_file_at_the_verifier(tmp_path, monkeypatch):
    operator = Operator("sign-flip", **SAVING).brief()
    operator.parameters = with_attribute(operator.parameters, "path", str(tmp_path / "notes"))
    proof = operator.work().proof()
    Path("notes").write_text("mine")
    np.savez("proof.npz", **proof)
    monkeypatch.setattr("bgc_async.proofs.verify.read_signing_key", lambda path: SIGNER.public)
    verdict = verify_proof("proof.npz", "worker.key", model=SAVING["model"])
    assert "may write no file" in verdict.sentence
    assert Path("notes").read_text() == "mine"
