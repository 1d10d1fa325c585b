import ast
import graphlib
import importlib.util
import re
from collections import defaultdict

import pytest

import bgc_async
from tests.support import ROOT, python

LAYERS = [
    "__main__ __init__ cli integrations api",
    "audit main_node",
    "launchers worker",
    "store proofs",
    "models adversaries data",
    "transport protocol coding portable",
    "host digests errors options samples text version",
]
"""From the top. No part of the package imports from a line above its own."""
DEPTH = {part: depth for depth, line in enumerate(LAYERS) for part in line.split()}
IO = {"asyncio", "zmq", "socket", "os", "pathlib", "time", "structlog", "torch"}
PACKAGE = ROOT / "bgc_async"


def file_of(name):
    path = ROOT.joinpath(*name.split("."))
    return next((p for p in (path.with_suffix(".py"), path / "__init__.py") if p.is_file()), None)


def imports_of(path):
    """Every module that a file names, also inside functions and for type checking alone."""
    home = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), home)
            for alias in node.names:
                yield f"{source}.{alias.name}" if file_of(f"{source}.{alias.name}") else source


def imports(folder):
    return {name for path in (PACKAGE / folder).rglob("*.py") for name in imports_of(path)}


@pytest.fixture(scope="module")
def edges():
    return {
        (path.relative_to(PACKAGE), file_of(name).relative_to(PACKAGE))
        for path in PACKAGE.rglob("*.py")
        for name in imports_of(path)
        if name.split(".")[0] == "bgc_async"
    }


def test_imports_point_down(edges):
    pairs = {tuple(path.parts[0].removesuffix(".py") for path in edge) for edge in edges}
    assert {part for pair in pairs for part in pair} == set(DEPTH)
    assert [(a, b) for a, b in pairs if DEPTH[a] > DEPTH[b]] == []


@pytest.mark.parametrize("by_folder", [False, True], ids=["files", "folders"])
def test_there_is_no_ring(edges, by_folder):
    graph = defaultdict(set)
    for edge in edges:
        source, target = (p.parts[0] if by_folder else p for p in edge)
        graph[source] |= {target} - {source}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(LAYERS)


def test_the_portable_operators_are_a_library_of_their_own(edges):
    used = {target.parts[0] for source, target in edges if source.parts[0] == "portable"}
    assert used == {"portable", "errors.py"}


def test_pytorch_is_imported_only_where_it_is_at_home():
    """Elsewhere only as annotations, which are indented under `if TYPE_CHECKING`."""
    homes = {
        path.parent
        for path in PACKAGE.rglob("*.py")
        if re.search(r"^(from|import) torch\b", path.read_text(), re.MULTILINE)
    }
    assert {home.name for home in homes} == {"pytorch", "calls", "portable", "integrations"}


@pytest.mark.parametrize("folder", ["coding", "protocol"])
def test_the_scheme_knows_no_sockets_files_or_clocks(folder):
    assert not {name.split(".")[0] for name in imports(folder)} & IO
    assert not [name for name in imports(folder) if name.startswith("bgc_async.data")]


@pytest.mark.parametrize(
    "folder", ["protocol", "transport", "store", "proofs", "main_node", "audit"]
)
def test_the_main_node_cannot_know_who_attacks(folder):
    assert not [name for name in imports(folder) if name.startswith("bgc_async.adversaries")]


def test_only_the_pipe_to_a_child_process_unpickles():
    assert not {"marshal", "dill"} & imports("")
    loading = re.compile(r"pickle\.(loads?|Unpickler)\b")
    users = {path.name for path in PACKAGE.rglob("*.py") if loading.search(path.read_text())}
    assert users == {"child.py", "parcels.py"}
    assert not [name for name in imports("transport") if "child" in name or "parcels" in name]


@pytest.mark.parametrize(
    "start",
    ["bgc_async.launchers.child", "bgc_async.worker.serving, bgc_async.cli as c; c.build_parser()"],
)
def test_a_worker_loads_nothing_heavy(start):
    loaded = python("-c", f"import sys, {start}; print(*sys.modules)").stdout.split()
    assert "zmq" in loaded
    heavy = "numba pyarrow pandas torch matplotlib rich structlog distributed"
    assert not set(heavy.split()).intersection(loaded)


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/reference/python.md").read_text()
    for name in bgc_async.__all__:
        assert getattr(bgc_async, name) is not None
        assert name in manual
