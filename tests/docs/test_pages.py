"""The manual is held to the product: its links, names, messages and reference."""

import ast
import doctest
import inspect
import re
import runpy

import pytest

import bgc_async
import bgc_async.adversaries
from bgc_async.cli import build_parser
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
PUBLIC = {
    name: getattr(module, name)
    for module in (bgc_async, bgc_async.adversaries)
    for name in module.__all__
    if name != "__version__"
}


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_and_paths_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    for path in re.findall(r"`([\w/]+/\w+\.py)\b", prose(page)):
        assert (ROOT / path).exists() or (ROOT / "bgc_async" / path).exists(), path


@each_page
def test_commands_have_the_flags_that_they_are_shown_with(page, capsys):
    text = page.read_text(encoding="utf-8").replace("\\\n", " ")
    for command, rest in re.findall(r"(?m)(?:^|`|\()bgc ([a-z]+)\b([^`)#\n]*)", text):
        with pytest.raises(SystemExit, match="0"):
            build_parser().parse_args([command, "--help"])
        known = re.findall(r"--[\w-]+", capsys.readouterr().out)
        own, _, _ = rest.partition(" -- ")
        assert set(re.findall(r"--[\w-]+", own)) <= set(known), command + rest


def test_the_common_messages_are_the_products():
    trees = (ast.parse(file.read_bytes()) for file in (ROOT / "bgc_async").rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    said = "\n".join(str(node.value) for node in nodes)
    rows = re.findall(r"(?m)^\| (`.*?) \|", prose(ROOT / "docs/messages.md"))
    assert len(rows) > 15
    assert [quote for quote in re.findall("`(.*?)`", "".join(rows)) if quote not in said] == []


def test_the_reference_is_up_to_date():
    for page, text in runpy.run_path(str(ROOT / "docs/reference/build.py"))["pages"]().items():
        assert page.read_text(encoding="utf-8") == text, "run `make reference`"


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_explains_its_arguments_and_has_an_example(name):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    is_error = isinstance(thing, type) and issubclass(thing, bgc_async.BgcError)
    assert "example" in text.lower() or is_error
    if inspect.isfunction(thing):
        text += inspect.getdoc(bgc_async.train) * ("those of `train`" in " ".join(text.split()))
        explained = re.findall(r"(?m)^    (\w+): ", text)
        assert set(inspect.signature(thing).parameters) <= {"unknown", *explained}


@pytest.mark.slow
@pytest.mark.parametrize("page", ["python", "attacks"])
def test_the_examples_of_the_reference_run(page):
    pytest.importorskip("torch")
    path, names = ROOT / f"docs/reference/{page}.md", {"bgc_async": bgc_async}
    failed, tried = doctest.testfile(str(path), module_relative=False, globs=names)
    assert (failed, tried > 5) == (0, True)
