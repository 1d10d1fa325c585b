"""What `bgc status` shows: from the log alone, and with what only a running main node knows.

A worker's speed is its own word, and its traffic counts from when the main node started. Its state
is one of:

- `vacant`: no invitation has been used for this number yet.
- `loading`: it is taking in the model or its samples.
- `working`, `late`: it has a share, and answers in time or does not.
- `spare`: it is ready, and waits for a share.
- `absent`, `turned away`: it is not connected, or could not compute what the main node does.
- `convicted`, `dismissed`: it is gone for good.
- `unknown`: the run is not live, or is another user's, so only its log was read.
"""

import time

from ..store.history import History
from ..store.log import Record
from .bottleneck import bottleneck
from .session import Session
from .workers.fleet import Fleet

STATUS_FORMAT = 1


def logged_status(history: History, state: str) -> Record:
    assert history.header
    members = history.members
    names = [member.name for member in members.everyone]

    def describe(worker: int) -> Record:
        states = {
            "convicted": worker in history.convicted,
            "dismissed": worker in history.members.dismissed,
            "vacant": worker not in history.present,
        }
        return {
            "worker": worker,
            "name": names[worker] if worker < len(names) else None,
            "state": next((name for name, holds in states.items() if holds), "unknown"),
            **dict.fromkeys(("samples_per_second", "bytes_sent", "bytes_received")),
        }

    return {
        "version": STATUS_FORMAT,
        "state": "finished" if history.finished else state,
        "step": history.steps,
        "steps": None if history.header["own_loop"] else history.header["settings"]["steps"],
        "loss": history.last_loss,
        "doubt": doubt.text if (doubt := history.doubt or history.model_doubt) else None,
        "invitations": sum(members.expiries[one] >= time.time() for one in members.unused),
        "bottleneck": bottleneck(history),
        "workers": [describe(worker) for worker in history.workers],
    }


def live_status(session: Session) -> Record:
    history, fleet, model = session.journal.history, session.fleet, session.job.executor
    is_waiting = fleet and not (history.steps or fleet.requests.is_under_way)
    status = logged_status(history, "waiting" if is_waiting else "training")
    # A resumed run goes through some steps again.
    status["step"] = min(history.steps, session.journal.step + 1)
    if session.journal.fleet:
        status["invitations"] = len(session.journal.fleet.unused())
    local = model.spec.get("local")
    samples = local["steps"] * local["batch"] if local else model.task.unit_size
    for entry in status["workers"]:
        assert fleet
        worker, traffic = entry["worker"], fleet.members.traffic[entry["worker"]]
        if entry["state"] == "unknown":
            entry["state"] = _state_of(worker, fleet)
        seconds = fleet.speeds.seconds_a_unit(worker)
        entry["samples_per_second"] = seconds and float(f"{samples / seconds:.3g}")
        entry["bytes_sent"], entry["bytes_received"] = traffic["in"], traffic["out"]
    return status


def _state_of(worker: int, fleet: Fleet) -> str:
    members = fleet.members
    if worker not in members.connections:
        return "turned away" if worker in members.turned_away else "absent"
    if members.is_loading(worker):
        return "loading"
    if worker not in fleet.code.workers:
        return "spare"
    return "working" if fleet.requests.attendance.is_present(worker) else "late"
