"""Work for a main node on another machine, with keys from `bgc keygen`."""

import argparse
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..options import CORES
from .common import say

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
    add("--model", metavar="FILE.py:FACTORY", help="the run's model, unless it is built in")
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


def work(arguments: argparse.Namespace, log_in: Callable[[], "Login"]) -> int:
    """`log_in` comes last, so that a mistake in the options uses up no invitation."""
    from ..adversaries.loader import load_attack
    from ..host.memory import usable_cores
    from ..host.plugins import load_object
    from ..host.sandbox import scratch_folder
    from ..models.definitions import hidden_widths
    from ..models.provenance import Source, read_source
    from ..worker.options import WorkerOptions
    from ..worker.serving import serve

    if arguments.threads is not None:
        CORES.check("--threads", arguments.threads)
    is_own_model = arguments.model and hidden_widths(arguments.model) is None
    model = load_object(arguments.model, "model") if is_own_model else None
    adversary = load_attack(arguments.attack) if arguments.attack else None
    source = Source()
    if is_own_model:
        # A factory with no Python source still trains.
        with suppress(InputError):
            source = read_source(arguments.model)
    login = log_in()
    # An attack is a plug-in that may keep notes anywhere, and call the model itself.
    is_confined = is_own_model and not (arguments.no_sandbox or adversary)
    with scratch_folder() if is_confined else nullcontext() as scratch:
        own = {"threads": arguments.threads, "source": source, "scratch": scratch}
        options = WorkerOptions(model, adversary, spare_cores=usable_cores(), **own)
        serve(login, options, arguments.patience, say)
    return 0
