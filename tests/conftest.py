import os

import pytest

from tests.support import NOT_ROOT, Stage


@pytest.fixture(autouse=True)
def _away_from_the_checkout(tmp_path, monkeypatch):
    """Runs without --out land in ./logs, and keys that nobody made by hand in the user's home."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stage(tmp_path):
    with Stage(tmp_path) as stage:
        yield stage


@pytest.fixture
def one_thread():
    """On small tensors, PyTorch's threads only spin against those of the other test process."""
    torch = pytest.importorskip("torch")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def _fail_skips_in_ci(report):
    if os.environ.get("CI") and report.skipped and NOT_ROOT not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"CI must run every test: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skips_in_ci((yield))
