import pytest

from tests.chaos import run_once
from tests.support import mostly_long


@pytest.mark.parametrize("seed", mostly_long(range(6), 0, 1))
def test_a_short_chaos_run(seed):
    assert run_once(seed)["runs"] == 1
