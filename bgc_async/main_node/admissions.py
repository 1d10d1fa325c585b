"""Inviting, enrolling and dismissing workers. Each change is in the log before it takes effect."""

import re
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from ..coding.assignments import MAX_WORKERS
from ..errors import BgcError, InputError
from ..launchers.placement import Placement
from ..store.fleets import CONVICTED
from ..store.folder import RunFolder
from ..store.journal import Journal
from ..store.log import Record
from ..store.members import Member
from ..text import printable
from ..transport.identity import is_public_key, receipt
from ..transport.invitations import ASK_AGAIN
from ..transport.messages import Done, Enrol, Message, Stop
from ..transport.signatures import KEY_BYTES
from .workers.fleet import Fleet

_FULL = (
    f"a run can have {MAX_WORKERS:,} workers in all, and this one has had them. Start a new run."
)


@dataclass
class Admissions:
    journal: Journal
    fleet: Fleet
    placement: Placement
    folder: RunFolder
    barred: set[str | int]
    """The `WorkerManager`'s, which may grow."""

    def __post_init__(self) -> None:
        self._history, self._members = self.journal.history, self.journal.history.members
        self._entries = self.journal.fleet.entries if self.journal.fleet else {}
        self.returned = 0
        """How many workers have come that were in an earlier run of the fleet."""
        self.release(self._history.gone)
        self.fleet.enrol = self.enrol

    def _write(self, event: str, **fields: object) -> Record:
        if self._history.finished:
            raise InputError("the run has finished. Resume it with more --steps first.")
        record = self.journal.write(event, step=self.journal.step, **fields)
        self.journal.sync()
        return record

    def _take_from_the_fleet(self, invitation: str) -> None:
        """An invitation enters this run's log when it is needed."""
        if invitation not in self._members.expiries and (entry := self._entries.get(invitation)):
            self._write("invitation", invitation=invitation, expires=entry.expires, name=entry.name)

    def follow_the_fleet(self) -> None:
        """A resumed run may have members whom a later run has convicted."""
        for invitation, worker in self._members.redeemed.items():
            is_out = invitation in self._entries and self._entries[invitation].state
            if is_out and worker not in self._history.gone:
                self._write("dismissed", worker=worker)

    def invite(self, invitation: str, expires: int, name: str = "") -> None:
        """`invitation` is the public half."""
        if not self._history.is_keyed:
            raise InputError(
                "this run starts its own workers, and takes no others. For invited ones, start it "
                "with --listen tcp://HOST:PORT --workers N."
            )
        if len(self._members.everyone) >= MAX_WORKERS:
            raise InputError(_FULL)
        self._write("invitation", invitation=invitation, expires=expires, name=name)
        self.placement.expect(invitation)

    def revoke(self, invitation: str | None) -> Record:
        """One unused invitation by its public half, or all of them."""
        members = self._members
        for one in self.journal.fleet.unused() if self.journal.fleet else ():
            self._take_from_the_fleet(one)
        if invitation in members.redeemed:
            raise InputError(
                f"worker {members.redeemed[invitation]} has used that invitation. `bgc dismiss` "
                "lets it go."
            )
        if invitation and invitation not in members.expiries:
            raise InputError("that invitation is not one of this run's. Give the run that made it.")
        chosen = [one for one in members.unused if invitation in (None, one)]
        for one in chosen:
            self._write("revoked", invitation=one)
        return {"revoked": len(chosen)}

    def enrol(self, invitation: str, request: Enrol) -> Message | None:
        """Of a guest that has shown the invitation's secret. The request is hostile."""
        known = self._members.number_of(request.key)
        if known is not None and known == self._members.redeemed.get(invitation):
            return Done(request.id)
        if self._history.finished:
            # It is about to be resumed, or to close. Either way the guest asks again.
            return None
        if objection := self._objection(invitation, request, known):
            self.journal.notice("invitation", None, f"turned a guest away: {objection}")
            return Stop(request.id, objection, True)
        self.returned += invitation in self._entries and not self._entries[invitation].is_open
        self._take_from_the_fleet(invitation)
        host, worker = printable(request.name, 40), len(self._members.everyone)
        member = Member(self._members.names[invitation] or host, request.key, request.signing_key)
        facts = member._asdict() | {"signing_key": request.signing_key.hex(), "host": host}
        record = self._write("enrolled", worker=worker, invitation=invitation, **facts)
        self.placement.admit(member)
        # The log has the same facts, so a run need not stop for want of this file.
        with suppress(BgcError):
            stated = {name: record[name] for name in ("name", "host", "invitation", "time")}
            text = receipt(request.key, request.signing_key, stated)
            self.folder.subfolder("receipts").write(f"worker-{worker}.key", text)
        return Done(request.id)

    def _objection(self, invitation: str, request: Enrol, known: int | None) -> str | None:
        members, entry = self._members, self._entries.get(invitation)
        owner = (entry.key, entry.signing_key) if entry and entry.key else None
        if invitation in members.redeemed or owner not in (
            None,
            (request.key, request.signing_key.hex()),
        ):
            return f"this invitation has been used already, under another key. {ASK_AGAIN}"
        if invitation in members.revoked or (entry and entry.is_revoked):
            return f"this invitation has been revoked. {ASK_AGAIN}"
        if not owner and time.time() > (entry.expires if entry else members.expiries[invitation]):
            return f"this invitation has expired. {ASK_AGAIN}"
        earlier = [one for one in self._entries.values() if one.key == request.key]
        if owner and entry and entry.state and entry.state != CONVICTED:
            return f"this worker is dismissed from the fleet. {ASK_AGAIN}"
        is_key = is_public_key(request.key) and len(request.signing_key) == KEY_BYTES
        if not is_key or request.key in {*members.expiries, *self._entries}:
            return "its key is not one that `bgc join` makes. Leave out --key."
        is_barred = request.key in self.barred or any(one.state == CONVICTED for one in earlier)
        if known in self._history.convicted or is_barred:
            return "this key is convicted, and cannot join again. Invite another machine."
        if known is not None or request.signing_key in (self.placement.signing_keys or ()):
            return "this key has been in the run already. Use its own line, or leave out --key."
        return _FULL if len(members.everyone) >= MAX_WORKERS else None

    def dismiss(self, who: str) -> Record:
        """By its number or its name. Returns its number, and whether enough workers remain."""
        history, names = self._history, [member.name for member in self._members.everyone]
        if re.fullmatch(r"[0-9]{1,9}", who):
            matches = [worker for worker in history.present if worker == int(who)]
        else:
            matches = [worker for worker, name in enumerate(names) if name == who]
        if not matches and self.journal.fleet and self.journal.fleet.is_kept:
            self.journal.fleet.dismiss(who)
            return {"worker": who, "lacking": 0}
        if len(matches) != 1:
            raise InputError(
                f"this run has {len(matches) or 'no'} workers called '{printable(who)}'. Give a "
                "number that `bgc status` shows."
            )
        (worker,) = matches
        if worker in history.convicted:
            raise InputError(f"worker {worker} is convicted, and takes no part already.")
        if worker not in history.gone:
            self._write("dismissed", worker=worker)
        if not self.fleet.requests.is_under_way:
            self.release([worker])
        remaining = len(set(history.present) - history.gone)
        return {"worker": worker, "lacking": max(0, self.fleet.code.replication - remaining)}

    def release(self, workers: Iterable[int]) -> None:
        """Tells convicted or dismissed workers so, once the log on disk has it.

        Call it between steps, so that the main node need not redo what the dismissed have begun.
        """
        for worker in set(workers) - self.fleet.members.banned.keys():
            self.journal.sync()
            verdict = "dismissed, and is accused of nothing"
            if worker in self._history.convicted:
                verdict = "convicted, and takes no further part in this run"
            self.fleet.ban(worker, f"worker {worker} is {verdict}.")
