import os
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest

import bgc_async
from bgc_async.audit.report import write_report
from bgc_async.audit.report.summary import COLUMNS, STOOD_IN, Summary
from tests.support import bgc, events

MARKUP = "<script>console.error(1)<x><img src=x onerror=console.error(2)>"


class Rude:
    def respond(self, query, honest, view):
        raise ValueError(MARKUP)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("report") / MARKUP
    bgc_async.train(steps=20, workers=5, attacks={1: "collude,start=8", 3: Rude()}, out=out)
    return out


@pytest.mark.slow
def test_the_page_is_self_contained_and_names_stay_text(run):
    page = Page(Path(bgc("report", run).stdout.strip()).read_text())
    assert "Worker 1 was convicted" in page.text
    assert page.text.count(MARKUP) >= 3
    assert "script" not in page.tags
    assert page.tags.count("img") == 4
    assert all(link.startswith("data:") for link in page.links)
    assert page.tags.count("svg") == len(events(run, "match"))


@pytest.mark.slow
def test_chromium_opens_it_with_no_console_errors(run, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("chromium is not installed")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync enable-logging=stderr dump-dom"
    flags += " no-sandbox" if os.geteuid() == 0 else ""

    def console(page):
        command = [
            browser,
            *(f"--{flag}" for flag in flags.split()),
            f"--user-data-dir={tmp_path}/p",
        ]
        command += ["--host-resolver-rules=MAP * ~NOTFOUND", page.as_uri()]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert "</html>" in done.stdout
        return [line for line in done.stderr.splitlines() if "CONSOLE" in line]

    control = tmp_path / "control.html"
    control.write_text("<script>console.error(1)</script>")
    assert console(control)
    assert not console(write_report(run, tmp_path / "report.html"))


def test_a_failed_audit_is_the_first_thing_said(run):
    shutil.copytree(run, "copy")
    log = Path("copy/audit.jsonl")
    log.write_text(log.read_text().replace('"descend":"', '"descend":"x', 1))
    assert "The audit failed" in write_report("copy").read_text()


def test_a_one_process_regression_run_has_a_report():
    result = bgc_async.train(model="linear", steps=1, single=True)
    assert "test RMSE" in write_report(result.run_dir).read_text()


def test_one_bad_step_in_a_long_run_stays_visible(run):
    summary, step = Summary(), events(run, "step")[0]
    for event in events(run, "run_started", "assignment"):
        summary.add(event)
    for number in range(20_000):
        summary.add(step | {"step": number, "absent": [2] if number == 777 else []})
    assert summary.states.shape == (5, COLUMNS)
    assert (summary.states == STOOD_IN).sum() == 1
    assert summary.states[2, 777 // summary.width] == STOOD_IN
