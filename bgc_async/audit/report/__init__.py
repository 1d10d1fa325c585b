"""A run as one HTML page that needs no network and runs no script."""

import os
from pathlib import Path

import jinja2

from ...errors import BgcError
from ...host.files import folder_for
from ...store.folder import RunFolder
from ...text import counted, printable
from ..auditor import BASIS, Auditor
from ..recompute import Sources
from . import plots
from .summary import Summary

_MARK = b'<link rel="icon" href="data:,">\n<title>Run '
"""Near the start of every report."""


def write_report(
    run: str | os.PathLike[str],
    out: Path | None = None,
    model: str | None = None,
    data: object = None,
    test_data: object = None,
) -> Path:
    folder, summary = RunFolder.existing(run), Summary()
    out = out or folder.path / "report.html"
    (target := folder_for(out)).check_replaceable(out.name, _MARK)
    auditor = Auditor(folder, sources=Sources(data, test_data, model))
    audit = auditor.run(watch=summary.add)
    if auditor.history.header is None:
        raise BgcError(f"there is nothing to report: {audit.describe()[0]}")
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["text"] = printable
    page = environment.get_template("page.html").render(
        name=folder.path.name,
        home=os.path.relpath(folder.path, out.absolute().parent),
        audit=audit,
        basis=BASIS,
        count=counted,
        history=auditor.history,
        run=summary,
        figures=plots.draw_all(summary, audit),
    )
    target.write(out.name, page.encode(errors="replace"), _MARK)
    return out
