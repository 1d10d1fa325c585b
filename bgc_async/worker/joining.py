"""Turning an invitation into a key that the main node knows."""

import platform
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..host.descriptors import lock
from ..text import printable
from ..transport import keyring
from ..transport.dealer import Dealer, UnwelcomeError
from ..transport.identity import Login, key_stem
from ..transport.invitations import ASK_AGAIN, Invitation
from ..transport.messages import Enrol, Stop
from ..transport.signatures import Signer


def enrol(
    invitation: Invitation, key: Path | None, patience: float, say: Callable[[str], None]
) -> Login:
    """The key is on disk before it is shown, so the same call again is always welcome."""
    guest = invitation.login
    path = key_stem(key.expanduser().absolute()) if key else keyring.kept_path("worker", guest.name)
    if time.time() > invitation.expires and not keyring.is_kept(path):
        raise InputError(f"by this machine's clock, the invitation has expired. {ASK_AGAIN}")
    public, secret = keyring.keep(path)
    login = replace(guest, name=public, secret=secret)
    _ask(guest, login, patience, say)
    say(f"this worker's public key is {printable(path, 4000)}.key. Proofs are checked against it.")
    return login


def enrol_again(
    invitation: Invitation, login: Login, patience: float, say: Callable[[str], None], is_idle: bool
) -> None:
    """Before each new connection. A fleet's next run, or a restarted script, has a new log."""
    _ask(invitation.login, login, patience, say, was_admitted=True, is_idle=is_idle)


def _ask(
    guest: Login,
    own: Login,
    patience: float,
    say: Callable[[str], None],
    was_admitted: bool = False,
    is_idle: bool = False,
) -> None:
    request = Enrol(0, own.name, Signer(own.secret).public, platform.node()[:64])
    try:
        with closing(Dealer(guest, patience, say, request)) as dealer:
            dealer.was_admitted, dealer.expects_a_pause = was_admitted, is_idle
            reply = next(dealer.requests())
    except UnwelcomeError:
        raise InputError(
            f"this invitation is for another run than the one at {printable(guest.endpoint)}. "
            + ASK_AGAIN
        ) from None
    if isinstance(reply, Stop):
        raise InputError(printable(reply.text, 2000))


@contextmanager
def exclusively(login: Login) -> Iterator[Login]:
    """Two processes with one key would take each other's link away, without end."""
    path = keyring.kept_path("lock", f"{login.name} {login.main_key}")
    with ExitStack() as stack:
        # Where no lock can be had, the worker goes on without.
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            if not lock(stack.enter_context(path.open("ab"))):
                raise InputError(
                    "this invitation is used already, by a `bgc join` that still runs on this "
                    "machine. Stop that one first, or get a second worker's line from `bgc invite`."
                )
        yield login
