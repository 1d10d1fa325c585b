"""Check a run's log, and explain each conviction."""

import argparse
import contextlib
import json
import sys

from ..text import printable
from .common import MODEL_HELP


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", help="a run's folder")
    add("--expect", metavar="HEAD", help="the log head that training printed")
    add("--replay", action="store_true", help="train again in one process and compare every step")
    add_data_arguments(parser)
    add("--model", metavar="FILE.py[:FACTORY]", help=MODEL_HELP)
    add("--weights", metavar="PATH", help="saved weights, to compare with the run's final ones")
    add("--json", action="store_true", help="print the findings as one JSON object")


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    when = "if it has moved, or you did not start the run on this machine"
    parser.add_argument("--data", metavar="PATH", help=f"the training data, {when}")
    parser.add_argument("--test-data", metavar="PATH", help="the test data, likewise")


def run(arguments: argparse.Namespace) -> int:
    from ..audit.auditor import audit_run

    options = {k: v for k, v in vars(arguments).items() if k not in ("command", "json")}
    with contextlib.redirect_stdout(sys.stderr):
        report = audit_run(**options)
    if arguments.json:
        print(json.dumps(vars(report)))
    else:
        print("\n".join(printable(line, 2000) for line in report.describe()))
    return 0 if report.valid else 1
