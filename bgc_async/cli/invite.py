"""Print a line with which another machine joins a run, or a fleet."""

import argparse
import math
import time
from pathlib import Path

from ..coding.assignments import MAX_WORKERS
from ..errors import InputError
from ..options import POSITIVE
from ..text import counted
from .common import say

_LONGEST_HOURS, _LONGEST_NAME = 24 * 366, 35


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN_OR_FLEET", help="its folder. With --address, a new fleet is made")
    add("--name", default="", help="for the worker, such as its provider (default: its host name)")
    add("--address", metavar="tcp://HOST:PORT", help="by which the other machine reaches this one")
    add("--count", type=int, default=1, metavar="N", help="lines, one a machine (default: 1)")
    add("--hours", type=float, default=24, metavar="H", help="until it expires (default: 24)")
    add(
        "--revoke",
        nargs="?",
        const="",
        metavar="INVITATION",
        help="instead, withdraw this invitation, or all that are unused",
    )


def run(arguments: argparse.Namespace) -> int:
    from ..main_node.commands import ask
    from ..store.fleets import FleetFolder
    from ..transport.addresses import is_wildcard
    from ..transport.identity import check_endpoint, new_keys
    from ..transport.invitations import Invitation

    if (word := arguments.revoke) is not None:
        public = Invitation.from_word(word).login.name if word else None
        facts = ask(arguments.run, "revoke", invitation=public)
        print(f"Revoked {counted(facts['revoked'], 'invitation')}.")
        return 0
    if (address := arguments.address) and is_wildcard(check_endpoint(address, "--address")):
        raise InputError("--address is what the other machine connects to. Give this one's host.")
    if len(name := arguments.name.strip()) > _LONGEST_NAME or not name.isprintable():
        raise InputError(f"give a --name of up to {_LONGEST_NAME} printable characters.")
    POSITIVE.check("--hours", arguments.hours)
    if not 1 <= arguments.count <= MAX_WORKERS or arguments.hours > _LONGEST_HOURS:
        raise InputError(
            f"give a --count from 1 to {MAX_WORKERS}, and --hours up to {_LONGEST_HOURS}."
        )
    expires = math.ceil(time.time() + 3600 * arguments.hours)
    publics, secrets = zip(*(new_keys() for _ in range(arguments.count)), strict=True)
    if address and not (path := Path(arguments.run).expanduser()).exists():
        with FleetFolder.locked(path):
            say(f"Made the fleet {path}.")
    names = [f"{name}-{n + 1}" if name and publics[1:] else name for n in range(len(publics))]
    invitations = dict(zip(publics, names, strict=True))
    facts = ask(arguments.run, "invite", invitations=invitations, expires=expires, address=address)
    if not address and facts["is_guess"]:
        say(f"It names {facts['address']}. If the other machine cannot reach that, give --address.")
    address = address or facts["address"]
    if facts["needs_model"]:
        say("The other machine needs a copy of your script or factory, and names that as --model.")
    for secret in secrets:
        print("bgc join", Invitation(address, facts["main_key"], secret, expires).to_word())
    return 0
