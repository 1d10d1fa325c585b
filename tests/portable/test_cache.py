"""The cache of compiled kernels is only a cache: no state of it changes a result."""

import pytest

from tests.support import environment, python

KERNEL = """
import errno, sys, numba
from numba.core.caching import IndexDataCacheFile
from bgc_async.portable.compiling import compiled
from inlined import shifted

def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")

if sys.argv[1:]:
    IndexDataCacheFile._open_for_write = full
inner = numba.njit(inline="always")(shifted)

@compiled
def kernel(x):
    return inner(x) * 2

print(kernel(20), "cached" if kernel.stats.cache_hits else "compiled")
"""


@pytest.fixture
def run(tmp_path):
    def run(*arguments):
        variables = {"NUMBA_CACHE_DIR": tmp_path / "cache", "PYTHONDONTWRITEBYTECODE": 1}
        done = python(tmp_path / "kernel.py", *arguments, env=environment(**variables))
        return done.stdout.strip() or done.stderr

    (tmp_path / "kernel.py").write_text(KERNEL)
    (tmp_path / "inlined.py").write_text("def shifted(x): return x + 1")
    return run


def test_a_change_to_an_inlined_function_is_noticed(run, tmp_path):
    assert [run("on a full disk"), run(), run()] == ["42 compiled", "42 compiled", "42 cached"]
    (tmp_path / "inlined.py").write_text("def shifted(x): return x + 2")
    assert run() == "44 compiled"


def flipped(data):
    return data[: len(data) // 3] + bytes([data[len(data) // 3] ^ 1]) + data[len(data) // 3 + 1 :]


@pytest.mark.long
def test_damaged_files_are_written_anew(run, tmp_path):
    assert run() == "42 compiled"
    for suffix, damage in ("nbi", lambda data: data[:-9]), ("nbc", flipped):
        (file,) = tmp_path.rglob(f"*.{suffix}")
        file.write_bytes(damage(file.read_bytes()))
        assert run() == "42 compiled"
    assert run() == "42 cached"
