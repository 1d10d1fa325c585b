"""Options and output that several commands share."""

import argparse
import sys
from typing import Any

from ..main_node.job.settings import OPTIONS
from ..text import printable

MODEL_HELP = "your training script, with its arguments after --, or a factory of the model"


def say(text: object) -> None:
    """A line for the person, on standard error, so that standard output stays data."""
    print(printable(text, 4000), file=sys.stderr, flush=True)


def add_option(group: "argparse._ActionsContainer", name: str) -> None:
    """An option of `train`, as it is declared. It is None if it is not given."""
    option = OPTIONS[name]
    summary = option.explanation.partition(". ")[0].removesuffix(".").replace("`", "")
    if option.kind.parsing.get("action") == "append":
        summary += "; repeatable"
    keywords: dict[str, Any] = {"help": summary[0].lower() + summary[1:], **option.kind.parsing}
    if option.metavar:
        keywords["metavar"] = option.metavar
    group.add_argument(option.flag, **keywords)


def print_table(rows: list[dict[str, str]]) -> None:
    """A column that is empty throughout is left out."""
    columns = [[title, *(row[title] for row in rows)] for title in rows[0]]
    columns = [column for column in columns if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for line in zip(*columns, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))
