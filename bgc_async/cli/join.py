"""Work for a main node that has invited this machine. The same line again rejoins."""

import argparse
import os
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..errors import InputError
from ..transport.identity import Login, check_endpoint
from ..transport.invitations import VARIABLE, Invitation
from .common import say
from .worker import add_serving_arguments, work


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("invitation", nargs="?", metavar="INVITATION", help=f"(default: ${VARIABLE})")
    add("--key", type=Path, metavar="PATH", help="keep the key as PATH.key and PATH.key_secret")
    add("--connect", metavar="tcp://HOST:PORT", help="in place of the invitation's address")
    add_serving_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from ..worker.joining import enrol, enrol_again, exclusively

    if arguments.invitation in sys.orig_argv[1:]:
        # Other users can read a process's arguments, but not its environment.
        rest = [one for one in sys.orig_argv[1:] if one != arguments.invitation]
        environment = os.environ | {VARIABLE: arguments.invitation}
        os.execve(sys.executable, [sys.executable, *rest], environment)
    # Nothing that the model starts needs it.
    from_environment = os.environ.pop(VARIABLE, "")
    if not (word := arguments.invitation or from_environment):
        raise InputError(
            f"there is no invitation. Paste the line from `bgc invite`, or set {VARIABLE}."
        )
    invitation = Invitation.from_word(word)
    if arguments.connect:
        invitation = replace(invitation, endpoint=check_endpoint(arguments.connect, "--connect"))
    enrolled = partial(enrol, invitation, arguments.key, arguments.patience, say)

    def again(login: Login, is_idle: bool) -> None:
        enrol_again(invitation, login, arguments.patience, say, is_idle)

    with ExitStack() as stack:
        return work(arguments, lambda: stack.enter_context(exclusively(enrolled())), again)
