"""Let a worker go for good, with no accusation. Its data goes to the others."""

import argparse

from ..text import counted, printable
from .common import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN_OR_FLEET", help="its folder")
    parser.add_argument("worker", metavar="WORKER", help="its number or name in `bgc status`")


def run(arguments: argparse.Namespace) -> int:
    from ..main_node.commands import ask

    facts = ask(arguments.run, "dismiss", worker=arguments.worker)
    print(f"Worker {printable(facts['worker'])} is dismissed, and takes part in no further step.")
    if facts["lacking"]:
        say(
            "Too few remain to hold each sample often enough, so the main node does that share "
            f"itself until it has {counted(facts['lacking'], 'more worker')}."
        )
    return 0
