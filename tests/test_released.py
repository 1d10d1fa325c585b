"""What a program written against an earlier release may import."""

import importlib
import re

import pytest

from tests.support import ROOT

RELEASED = {
    "": "AuditReport BgcError Cluster DivergedError GradientFunction InputError Outcome "
    "PluginError Result TooManyFaultsError TorchModel VerifiedGradient __version__ audit_run "
    "load_state_dict open_cluster predict simulate simulate_async train train_async "
    "Verdict protect verify_proof",
    ".adversaries": "Adversary Committed Forgery GradientAttack SampleAttack Share View "
    "load_attack",
    ".adversaries.forgery": "Forgery GradientAttack SampleAttack Share",
    ".adversaries.loader": "load_attack",
    ".adversaries.view": "Adversary Committed View",
    ".audit.report": "write_report",
    ".audit.verdict": "Verdict verify_proof",
    ".audit.verify": "AuditReport audit_run",
    ".cli": "main",
    ".cli.progress": "Progress summary",
    ".data": "load",
    ".errors": "BgcError DivergedError InputError PluginError TooManyFaultsError",
    ".learning.custom": "GradientFunction",
    ".learning.definitions": "TorchModel",
    ".own_loop": "Cluster VerifiedGradient open_cluster",
    ".prediction": "load_state_dict predict",
    ".protection": "protect",
    ".protocol.events": "Conviction Dispute Leaf LocalComputation Match Round",
    ".simulation": "Outcome simulate simulate_async",
    ".training": "Result train train_async",
    ".version": "__version__",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_stay_where_they_were(module):
    found = importlib.import_module(f"bgc_async{module}")
    assert [name for name in RELEASED[module].split() if not hasattr(found, name)] == []


def test_every_file_that_the_manual_names_exists():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    named = set(re.findall(r"`([a-z_]+(?:/[a-z_0-9]+)+\.py)`", manual))
    assert len(named) > 10
    assert [
        n for n in named if not ((ROOT / n).exists() or (ROOT / "bgc_async" / n).exists())
    ] == []
