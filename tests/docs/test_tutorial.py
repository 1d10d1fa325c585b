"""The tutorial, run as it stands on its page."""

import re
from pathlib import Path

import pytest

from tests.docs.terminals import together
from tests.support import ROOT


@pytest.mark.slow
def test_the_tutorial_from_the_first_run_to_the_proof(stage):
    pytest.importorskip("peft")
    page = (ROOT / "docs/tutorial.md").read_text()
    page = re.sub(r"tcp://[\d.]+:5555", stage.reserve_endpoint(), page)
    (script,) = re.findall(r"(?s)```python\n(.*?)```", page)
    single, drill, audit, main, workers, verify = re.findall(r"(?s)```sh\n(.*?)```", page)
    Path("tune.py").write_text(script)

    honest = together(single)
    first, *_, last = map(float, re.findall(r"loss ([\d.]+)", honest))
    assert last < first
    assert together(drill) == honest.replace("convicted []", "convicted [2]")
    audited = together(audit)
    assert re.search("In step 3, worker 2 claimed .* the true value is", audited)
    assert "recomputed from the data" in audited
    assert "adapter holds the weights" in audited
    assert "worker 2" in Path("logs/drill/report.html").read_text()

    waited = f"until [ -s logs/invited/audit.jsonl ]; do sleep 0.1; done\n{workers}"
    invited = together(main, waited)
    assert invited != honest
    assert re.sub(r"convicted \[[01]\]", "convicted []", invited) == honest
    assert "The owner of this key lied: in step 3" in together(verify)
