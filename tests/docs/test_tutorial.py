"""The tutorial, run as it stands on its page."""

import re
import shlex
from pathlib import Path

import pytest

from tests.docs.terminals import together
from tests.support import ROOT


@pytest.mark.slow
def test_the_tutorial_from_the_first_run_to_the_proof(stage):
    pytest.importorskip("peft")
    page = (ROOT / "docs/tutorial.md").read_text()
    page = re.sub(r"tcp://[\d.]+:5555", stage.reserve_endpoint(), page)
    script, *prompts = re.findall(r"(?s)```python\n(.*?)```", page)
    single, drill, main = (f"python -c {shlex.quote(code)}" for code in prompts)
    audit, workers, verify = re.findall(r"(?s)```sh\n(.*?)```", page)
    Path("tune.py").write_text(script)

    honest = together(single)
    first, *_, last = map(float, re.findall(r"loss ([\d.]+)", honest))
    assert last < first
    assert together(drill) == honest.replace("convicted []", "convicted [2]")
    assert re.search("In step 3, worker 2 claimed .* the true value is", together(audit))
    report = Path("logs/drill/report.html").read_text()
    assert "worker 2" in report
    assert "recomputed from the data." in report

    waited = f"until [ -s logs/invited/audit.jsonl ]; do sleep 0.1; done\n{workers}"
    assert re.search(r"convicted \[[01]\]", together(main, waited))
    assert "The owner of this key lied: in step 3" in together(verify)
