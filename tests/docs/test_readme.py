"""The code and the commands of the README, run as they stand there."""

import re
from pathlib import Path

import numpy as np
import pytest

import bgc_async
from tests.docs.terminals import together
from tests.support import ROOT, events, single_digest

README = (ROOT / "README.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", README)


def test_the_demos_digest_is_that_of_one_process():
    assert re.findall("[0-9a-f]{64}", README) == [single_digest(steps=300)] * 2


@pytest.mark.slow
def test_a_table_is_trained_on_audited_and_predicted():
    features = np.random.default_rng(0).normal(size=(200, 2))
    labels = (features[:, 0] > 0).astype(int)
    features[:, 0] += 4 * labels
    csv = {"delimiter": ",", "comments": "", "fmt": "%.4g"}
    np.savetxt("DATA.csv", np.c_[features, labels], header="a,b,COLUMN", **csv)
    np.savetxt("NEW.csv", [[-1, 0], [5, 0]], header="a,b", **csv)
    (commands,) = (block for block in blocks("sh") if "bgc predict" in block)
    printed = together(commands)
    assert "VALID: " in printed
    assert printed.split()[-3:] == ["COLUMN", "0", "1"]
    (assignment,) = events("logs/mine", "assignment")
    copies = {column.count("1") for column in zip(*assignment["matrix"], strict=True)}
    assert (len(assignment["matrix"]), copies) == (8, {2 + 1}), "each sample s + 1 times"


@pytest.mark.slow
def test_the_lines_that_protect_a_loop_leave_its_result_as_it_was():
    torch = pytest.importorskip("torch")

    def weights_after(script):
        torch.manual_seed(0)
        model = torch.nn.Linear(4, 2)
        names = {
            "model": model,
            "loader": [(torch.randn(32, 4), torch.randint(2, (32,))) for _ in range(3)],
            "optimizer": torch.optim.SGD(model.parameters(), lr=0.1),
            "criterion": torch.nn.CrossEntropyLoss(),
        }
        exec(script, names)
        return model.state_dict()

    (diff,) = blocks("diff")
    lines = diff.splitlines()
    plain = "\n".join(line[5:] for line in lines if not line.startswith("+"))
    protected = "\n".join(line[1:] for line in lines)
    torch.testing.assert_close(weights_after(protected), weights_after(plain), rtol=1e-5, atol=1e-7)
    (run,) = Path("logs").iterdir()
    audit = bgc_async.audit_run(run)
    assert (audit.valid, audit.steps) == (True, 2 * 3), "a forward and a backward pass a batch"
