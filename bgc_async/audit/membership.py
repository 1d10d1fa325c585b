"""Who came and went, and whether the log allows it."""

from ..store.history import History
from ..store.log import Record
from ..text import printable
from .algebra import require

MEMBERSHIP_EVENTS = "invitation", "revoked", "enrolled", "dismissed"


def check_change(record: Record, history: History) -> str | None:
    """`history` is the log up to this event. Returns a sentence about it, if it is worth one."""
    members = history.members
    if record["event"] == "invitation":
        is_new = record["invitation"] not in members.expiries
        require(history.is_keyed and is_new, "it cannot invite here")
        return None
    if record["event"] == "revoked":
        require(record["invitation"] in members.unused, "it revokes no unused invitation")
        return None
    worker, when = record["worker"], f"in step {int(record['step'])}"
    if record["event"] == "dismissed":
        require(worker in history.present and worker not in history.gone, "it dismisses no member")
        return f"Worker {worker} was dismissed {when}, with no accusation."
    is_open = record["invitation"] in members.unused
    require(is_open, "a worker enrols with no invitation, or with one that is used or revoked")
    is_new = worker == len(members.everyone) and members.number_of(record["key"]) is None
    require(is_new, "a worker enrols under a number or a key that is taken")
    return f"Worker {worker} ({printable(record['name'], 40)}) joined by invitation {when}."


def check_reassignment(members: list[int], before: list[int], history: History) -> None:
    assert history.header
    eligible = set(history.workers) - history.gone
    require(members == sorted(eligible.intersection(members)), "a member is convicted or gone")
    has_come_or_gone = not history.convicted >= set(members) ^ set(before)
    is_rebalanced = history.header["settings"]["rebalance"] or history.is_overrun(before)
    is_kept = eligible.intersection(before) <= set(members)
    require(
        is_rebalanced or (has_come_or_gone and is_kept),
        "the assignment changes without --rebalance",
    )


def check_signer(proof: Record, history: History) -> None:
    everyone, worker = history.members.everyone, proof["worker"]
    if worker < len(everyone) and (enrolled := everyone[worker].signing_key):
        require(enrolled.hex() == proof["signing_key"], "its proof is of another's key")


def check_name(conviction: Record, history: History) -> None:
    name = history.members.name_of(conviction["worker"])
    require(conviction.get("name", name) == name, "it names another than the convicted worker")
