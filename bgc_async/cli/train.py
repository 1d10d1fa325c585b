"""Train a model on workers that may lie."""

import argparse
import contextlib
import json
import re
import shlex
import sys

from ..errors import InputError, TooManyFaultsError
from ..main_node.job.settings import OPTIONS
from ..text import printable
from .common import add_option, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "bgc train [DATA] [options]"
    titles = dict.fromkeys(option.group for option in OPTIONS.values() if option.group)
    groups = {title: parser.add_argument_group(title) for title in titles}
    groups["data"].add_argument(
        "data",
        nargs="?",
        metavar="DATA",
        help="a table, .npz, LIBSVM file or IDX folder (default: the embedded digits)",
    )
    for name, option in OPTIONS.items():
        if option.group:
            add_option(groups[option.group], name)
    groups["workers"].add_argument(
        "--attack",
        action="append",
        default=[],
        metavar="WORKERS=NAME[,key=value...]",
        help="make workers attack, as in 1,4=collude,start=10; repeatable",
    )
    groups["the run"].add_argument(
        "--json", action="store_true", help="print the result as one JSON object"
    )


def parse_attacks(texts: list[str]) -> dict[int, str]:
    attacks: dict[int, str] = {}
    for text in texts:
        if not (match := re.fullmatch(r"\s*(\d+(?:\s*,\s*\d+)*)\s*=(.+)", text)):
            raise InputError(
                f"cannot read --attack '{printable(text)}'. Write WORKERS=NAME, as in 1,4=collude."
            )
        for worker in map(int, match[1].split(",")):
            if worker in attacks:
                raise InputError(f"worker {worker} has two attacks. Give it one.")
            attacks[worker] = match[2]
    return attacks


def run(arguments: argparse.Namespace) -> int:
    from ..api.train import train
    from .progress import Progress, summary

    options = {k: v for k, v in vars(arguments).items() if k not in ("command", "json", "attack")}
    attacks = parse_attacks(arguments.attack)
    if attacks and arguments.single:
        say("--single has no workers, so --attack has no effect.")
    progress = Progress()
    try:
        # Whatever a plug-in prints must not end up in the result.
        with contextlib.redirect_stdout(sys.stderr), contextlib.closing(progress):
            result = train(**options, attacks=attacks, on_event=progress.show)
    except KeyboardInterrupt:
        if progress.run_dir:
            say(f"Interrupted. Continue with: bgc train --resume {shlex.quote(progress.run_dir)}")
        raise
    print(json.dumps(vars(result)) if arguments.json else summary(result))
    if result.doubt:
        raise TooManyFaultsError(result.doubt)
    return 0
