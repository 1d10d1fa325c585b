"""What the user who owns a run can ask of its main node from another terminal."""

from ..errors import InputError
from ..store.log import Record
from ..transport.addresses import is_wildcard, outward
from .session import Session
from .status import live_status


def answer(session: Session, main_key: str | None, request: Record) -> Record:
    if request["command"] == "status":
        return live_status(session)
    if not (admissions := session.workers.admissions):
        raise InputError("this run has no workers, since it was started with --single.")
    if request["command"] == "dismiss":
        return admissions.dismiss(request["worker"])
    if request["command"] == "revoke":
        return admissions.revoke(request["invitation"])
    for invitation, name in request["invitations"].items():
        admissions.invite(invitation, request["expires"], name)
    facts = {"main_key": main_key, "needs_model": not session.job.settings.is_built_in}
    return address_of(admissions.fleet.links.endpoint) | facts


def address_of(endpoint: str) -> Record:
    is_guess = is_wildcard(endpoint)
    return {"address": outward(endpoint) if is_guess else endpoint, "is_guess": is_guess}
