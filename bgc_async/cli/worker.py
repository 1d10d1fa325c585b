"""Work for a main node on another machine, with keys from `bgc keygen`."""

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..options import CORES
from .common import MODEL_HELP, say

if TYPE_CHECKING:
    from ..transport.identity import Login


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--connect", required=True, metavar="tcp://HOST:PORT", help="the main node's address")
    add("--key", required=True, type=Path, metavar="FILE", help="this worker's .key_secret")
    add("--main-key", required=True, type=Path, metavar="FILE", help="the main node's .key")
    add_serving_arguments(parser)


def add_serving_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", metavar="FILE.py[:FACTORY]", help=MODEL_HELP)
    add("--attack", metavar="NAME[,key=value...]", help="attack, as a drill")
    add("--no-sandbox", action="store_true", help="let the model write files and open sockets")
    add("--threads", type=int, metavar="N", help="cores to use; same bits (default: all)")
    add(
        "--patience",
        type=float,
        default=3600.0,
        metavar="SECONDS",
        help="give up after this long without a main node (default: 3600)",
    )


def run(arguments: argparse.Namespace) -> int:
    from ..transport.identity import Login, check_endpoint, read_key_pair, read_public_key

    endpoint = check_endpoint(arguments.connect, "--connect")
    login = Login(endpoint, *read_key_pair(arguments.key), read_public_key(arguments.main_key))
    return work(arguments, lambda: login)


def work(
    arguments: argparse.Namespace,
    log_in: Callable[[], "Login"],
    enrol_again: Callable[["Login", bool], None] | None = None,
) -> int:
    """`log_in` comes last, so that a mistake in the options uses up no invitation."""
    from ..adversaries.loader import load_attack
    from ..host.fork_server import server
    from ..host.memory import usable_cores
    from ..host.scratch import private_folder
    from ..models.definitions import hidden_widths
    from ..models.executor_pool import Recipe
    from ..worker.options import WorkerOptions
    from ..worker.serving import serve

    if arguments.threads is not None:
        CORES.check("--threads", arguments.threads)
    adversary = load_attack(arguments.attack) if arguments.attack else None
    options = WorkerOptions(None, adversary, threads=arguments.threads, spare_cores=usable_cores())
    with ExitStack() as stack:
        if arguments.model and hidden_widths(arguments.model) is None:
            # It outlasts each executor, so that the next need not import again.
            _server = server()
            (recipe := Recipe(arguments.model)).check_name()
            scratch = None if arguments.no_sandbox else stack.enter_context(private_folder())
            options = replace(options, recipe=recipe, scratch=scratch)
        login = log_in()
        serve(login, options, arguments.patience, say, enrol_again and partial(enrol_again, login))
    return 0
