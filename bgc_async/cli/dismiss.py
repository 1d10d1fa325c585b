"""Let a worker go for good, with no accusation. Its data goes to the others."""

import argparse

from ..text import counted
from .common import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    parser.add_argument("worker", metavar="WORKER", help="its number or name in `bgc status`")


def run(arguments: argparse.Namespace) -> int:
    from ..store.control import ask
    from ..store.folder import RunFolder

    facts = ask(RunFolder.existing(arguments.run), "dismiss", worker=arguments.worker)
    print(f"Worker {facts['worker']} is dismissed. It leaves before the next step.")
    if facts["lacking"]:
        say(
            "Too few remain to hold each sample often enough, so the main node does that share "
            f"itself until it has {counted(facts['lacking'], 'more worker')}."
        )
    return 0
