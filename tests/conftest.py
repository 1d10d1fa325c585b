import sys
from pathlib import Path

import pytest

from bgc_async.host.child import Child
from bgc_async.host.fork_server import server
from bgc_async.main_node.workers import deadlines
from tests.patient import AMPLE_CREDIT_SECONDS
from tests.support import NOT_ROOT, Stage


@pytest.fixture(autouse=True)
def _away_from_the_checkout(tmp_path, monkeypatch):
    """Runs without --out land in ./logs, and keys that nobody made by hand in the user's home."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _forgetting_its_modules(tmp_path):
    """Several tests import a `helper.py` of their own."""
    path, known = list(sys.path), set(sys.modules)
    yield
    sys.path[:] = [one for one in sys.path if one in path or not one.startswith(str(tmp_path))]
    for name in sys.modules.keys() - known:
        if str(getattr(sys.modules[name], "__dict__", {}).get("__file__")).startswith(
            str(tmp_path)
        ):
            del sys.modules[name]


@pytest.fixture(autouse=True, scope="session")
def _one_fork_server():
    """Otherwise each run would start one, and import PyTorch again."""
    held = server()
    # An optimiser imports the first, and a long vector the second.
    Child(["torch._dynamo", "numba"]).close()
    return held


@pytest.fixture(autouse=True)
def is_patient(request, monkeypatch):
    """Whether main nodes wait for late workers, as `tests/patient.py` explains."""
    if request.node.get_closest_marker("stalls"):
        return False
    monkeypatch.setattr(deadlines, "CREDIT_SECONDS", AMPLE_CREDIT_SECONDS)
    return True


@pytest.fixture
def stage(tmp_path, is_patient):
    with Stage(tmp_path, is_patient) as stage:
        yield stage


@pytest.fixture
def one_thread():
    """On small tensors, PyTorch's threads only spin against those of the other test process."""
    torch = pytest.importorskip("torch")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def pytest_configure(config):
    config.addinivalue_line("markers", "long: `make test-slow` runs it, and CI does not")
    config.addinivalue_line("markers", "stalls: a worker stalls, so the usual deadlines apply")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")
    parser.addoption("--passed", type=Path, help="a file of tests to leave out; passes are added")


def pytest_collection_modifyitems(config, items):
    if (path := config.option.passed) and path.exists():
        passed = set(path.read_text().splitlines())
        items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter, config):
    if path := config.option.passed:
        with path.open("a") as file:
            file.writelines(f"{one.nodeid}\n" for one in terminalreporter.stats.get("passed", []))


def _fail_skips(report, config):
    if config.option.no_skips and report.skipped and NOT_ROOT not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"every test must run: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _fail_skips((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _fail_skips((yield), collector.config)
