import pytest

from tests.chaos import run_once


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_short_chaos_run(seed):
    assert run_once(seed)["runs"] == 1
