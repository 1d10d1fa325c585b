"""Every attack on the gradient or the protocol, in real worker processes."""

import shutil

import pytest

import bgc_async
from bgc_async.adversaries.registry import BUILT_IN
from tests.support import ROOT, events, single_digest

EXAMPLE = ROOT / "examples/my_attack.py"
NAMES = [name for name, home in BUILT_IN.items() if ".wire." not in home]
STEPS = 11


@pytest.fixture(scope="module")
def honest_digest():
    return single_digest(steps=STEPS)


async def train_against(attacks, out, **options):
    """The result, and the step in which each worker was convicted."""
    result = await bgc_async.train_async(steps=STEPS, attacks=attacks, out=out, **options)
    return result, {event["worker"]: event["step"] for event in events(out, "conviction")}


@pytest.mark.slow
@pytest.mark.parametrize(("names", "leaf"), [(NAMES[::2], "compute"), (NAMES[1::2], "vote")])
async def test_each_liar_is_convicted_in_the_step_where_it_starts(
    names, leaf, honest_digest, tmp_path
):
    attacks = {worker: f"{name},start={worker}" for worker, name in enumerate(names, 1)}
    sizes = {"workers": len(names) + 3, "tolerate": len(names)}
    result, convicted_at = await train_against(attacks, tmp_path / "run", leaf=leaf, **sizes)
    assert result.model_sha256 == honest_digest
    assert convicted_at == {worker: worker for worker in attacks}
    assert result.convicted == sorted(attacks)
    assert bgc_async.audit_run(result.run_dir, replay=True).valid


async def test_plugins_run_from_a_file_outside_the_checkout(honest_digest, tmp_path):
    copy = shutil.copy(EXAMPLE, tmp_path)
    attacks = {1: f"{copy}:Boost,count=3", 2: f"{copy}:OffByOne,start=4"}
    result, convicted_at = await train_against(attacks, tmp_path / "run", workers=4, tolerate=2)
    assert (result.model_sha256, convicted_at) == (honest_digest, {1: 0, 2: 4})
