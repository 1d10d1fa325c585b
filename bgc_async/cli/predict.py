"""Apply a finished run's model to data, and write CSV."""

import argparse
import contextlib
import io
import sys
from pathlib import Path
from typing import BinaryIO

from ..data.options import READING
from ..host.files import folder_for
from .common import add_option, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", help="a run's folder, or its model.npz")
    add("data", metavar="DATA", help="with the training data's columns, in any order")
    add("--out", type=Path, metavar="FILE", help="a new file (default: standard output)")
    add("--model", metavar="FILE.py:FACTORY", help="your model's code, unless you trained it here")
    add("--probabilities", action="store_true", help="add a column for each class's probability")
    add("--copy", action="append", default=[], metavar="A,B", help="columns to copy, such as an ID")
    for name in READING:
        add_option(parser, name)


def run(arguments: argparse.Namespace) -> int:
    from ..api.predict import make_predictions
    from ..data import DataOptions, Doubt, write_predictions

    if out := arguments.out:
        (folder := folder_for(out)).check_replaceable(out.name)
    options = DataOptions(**{k: v for k in READING if (v := getattr(arguments, k)) is not None})
    with contextlib.redirect_stdout(sys.stderr):
        predictions = make_predictions(
            arguments.run,
            arguments.data,
            arguments.model,
            options,
            arguments.copy,
            arguments.probabilities,
        )
    for note in predictions.notes:
        say(f"warning: {note}" if isinstance(note, Doubt) else note)

    def write(file: BinaryIO) -> None:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        write_predictions(text, predictions.columns())
        text.detach()

    if out:
        folder.write(out.name, write)
    else:
        write_predictions(sys.stdout, predictions.columns())
    return 0
