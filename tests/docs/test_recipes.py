"""The recipes of the manual's page on other machines, run as they stand there."""

import re
import shutil

import pytest

from tests.docs.terminals import together
from tests.support import ROOT, free_endpoint

pytestmark = pytest.mark.slow
PAGE = (ROOT / "docs/clusters.md").read_text().partition("## A Dask cluster")[0]


@pytest.fixture
def blocks():
    """On loopback, and on a port that is free."""
    page = re.sub(r"tcp://[\d.]+:5555", free_endpoint(), PAGE)
    return re.findall(r"```sh\n(.*?)```", page, re.DOTALL)


def digest(printed):
    return re.search("[0-9a-f]{64}", printed)[0]


def test_keys_made_by_hand(blocks):
    together(blocks[4])
    assert digest(together(*blocks[5:])) == digest(together("bgc train --single --out single"))


def test_rented_machines(blocks):
    pytest.importorskip("torch")
    shutil.copytree(ROOT / "examples", "examples")
    plan, main, workers, checks = blocks[:4]
    assert "--local-steps" in together(plan)
    together(main, f"until [ -s logs/rented/audit.jsonl ]; do sleep 0.1; done\n{workers}")
    assert "The owner of this key lied: in step 2" in together(checks)
