"""The recipes of the manual's page on other machines, run as they stand there."""

import re
import shutil

import pytest

from tests.docs.terminals import together
from tests.support import ROOT, mostly_long

pytestmark = pytest.mark.slow
PAGE = (ROOT / "docs/clusters.md").read_text().partition("## A Dask cluster")[0]


@pytest.fixture
def blocks(stage):
    """On loopback, and on a port of its own."""
    page = re.sub(r"tcp://[\d.]+:5555", stage.reserve_endpoint(), PAGE)
    return re.findall(r"```sh\n(.*?)```", page, re.DOTALL)


def digest(printed):
    return re.search("[0-9a-f]{64}", printed)[0]


def test_keys_made_by_hand(blocks):
    together(blocks[4])
    assert digest(together(*blocks[5:])) == digest(together("bgc train --single --out single"))


@pytest.mark.parametrize("local_steps", mostly_long([2, 60], 2))
def test_rented_machines(blocks, local_steps):
    """The page takes 60 local steps."""
    pytest.importorskip("torch")
    shutil.copytree(ROOT / "examples", "examples")
    plan, main, workers, checks = blocks[:4]
    assert "--local-steps" in together(plan)
    assert "--local-steps 60 " in main
    main = main.replace("--local-steps 60 ", f"--local-steps {local_steps} ")
    together(main, f"until [ -s logs/rented/audit.jsonl ]; do sleep 0.1; done\n{workers}")
    assert "The owner of this key lied: in step 2" in together(checks)
