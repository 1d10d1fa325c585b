"""Draw a run as one self-contained HTML page."""

import argparse
import contextlib
import sys
from pathlib import Path

from .audit import add_data_arguments
from .common import MODEL_HELP


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run's folder")
    parser.add_argument("--out", type=Path, metavar="FILE", help="(default: RUN/report.html)")
    add_data_arguments(parser)
    parser.add_argument("--model", metavar="FILE.py[:FACTORY]", help=MODEL_HELP)


def run(arguments: argparse.Namespace) -> int:
    from ..audit.report import write_report
    from ..text import printable

    # The model's code may print, and standard output is for the page's path.
    with contextlib.redirect_stdout(sys.stderr):
        page = write_report(
            arguments.run, arguments.out, arguments.model, arguments.data, arguments.test_data
        )
    print(printable(page, 4000))
    return 0
