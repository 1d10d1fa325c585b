"""Sending an owner's command to a run, or to a fleet that may be between two runs."""

import time
from contextlib import suppress
from pathlib import Path

from ..errors import BgcError, InputError
from ..store import control
from ..store.fleets import BusyFleetError, Entry, FleetFolder, is_fleet
from ..store.folder import LOG, RunFolder
from ..store.history import read_history
from ..store.log import Record
from ..text import printable
from ..transport.identity import read_key_pair
from .owner import address_of
from .status import STATUS_FORMAT, logged_status

_PATIENCE = 600.0


def ask(where: str, command: str, **arguments: object) -> Record:
    if is_fleet(where):
        return _ask_a_fleet(Path(where).expanduser().absolute(), command, arguments)
    folder = RunFolder.existing(where)
    try:
        return control.ask(folder, command, **arguments)
    except control.NotRunningError:
        if command != "status":
            raise
        state = "training" if control.is_running(folder) else "stopped"
        return logged_status(read_history(folder, "read")[0], state)


def _ask_a_fleet(path: Path, command: str, request: Record) -> Record:
    """A main node that has taken the fleet may still be loading its model."""
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        if (run := FleetFolder(path).run) and Path(run, LOG).is_file():
            with suppress(control.NotRunningError):
                return control.ask(RunFolder(Path(run)), command, **request)
        with suppress(BusyFleetError), FleetFolder.locked(path) as fleet:
            reply = _answer(fleet, command, request)
            fleet.save()
            return reply
    raise BgcError(f"the main node that has the fleet {printable(path)} does not answer.")


def _answer(fleet: FleetFolder, command: str, request: Record) -> Record:
    if command == "status":
        return _status(fleet)
    if command == "dismiss":
        fleet.dismiss(request["worker"])
        return {"worker": request["worker"], "lacking": 0}
    if command == "revoke":
        chosen = [one for one in fleet.unused() if request["invitation"] in (None, one)]
        if request["invitation"] and not chosen:
            raise InputError("that is no unused invitation of this fleet.")
        for one in chosen:
            fleet.entries[one].is_revoked = True
        return {"revoked": len(chosen)}
    if not (endpoint := fleet.listen or request["address"]):
        raise InputError("this fleet has had no run yet. Give --address tcp://HOST:PORT.")
    for public, name in request["invitations"].items():
        fleet.entries[public] = Entry(request["expires"], name)
    return address_of(endpoint) | {"main_key": read_key_pair(fleet.key)[0], "needs_model": True}


def _status(fleet: FleetFolder) -> Record:
    members = [
        {"name": one.name or one.host, "key": one.key, "state": one.state or "member"}
        for one in fleet.entries.values()
        if one.key
    ]
    facts = {"invitations": len(fleet.unused()), "members": members}
    return {"version": STATUS_FORMAT, "state": "between runs", **facts}
