"""Where the time of a run's latest steps went, and whether more workers would help."""

from datetime import datetime

from ..store.history import History
from ..store.log import Record

_WORKERS, _MAIN_NODE, _NETWORK = "workers", "main node", "network"


def bottleneck(history: History) -> Record | None:
    """The main node's share includes the user's own loop. None until there are steps to go by."""
    if len(history.latest_steps) < 2 or not (history.header and history.assignment):
        return None
    first, *steps = history.latest_steps
    began, ended = (datetime.fromisoformat(one["time"]) for one in (first, steps[-1]))
    waiting = sum(one.get("seconds_waiting", 0) for one in steps)
    computing = min(waiting, sum(one.get("seconds_at_workers", 0) for one in steps))
    total = max((ended - began).total_seconds(), waiting, 1e-9)
    seconds = {_WORKERS: computing, _MAIN_NODE: total - waiting, _NETWORK: waiting - computing}
    shares = {name: round(part / total, 2) for name, part in seconds.items()}
    slowest = max(seconds, key=seconds.__getitem__)
    helps, advice = _advice(slowest, history, steps[-1])
    parts = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
    text = f"The bottleneck is the {slowest} ({parts}). {advice}"
    return {"where": slowest, "shares": shares, "more_workers_help": helps, "text": text}


def _advice(slowest: str, history: History, step: Record) -> tuple[bool, str]:
    assert history.header
    assert history.assignment
    settings, operation = history.header["settings"], history.header["operation"]
    copies = settings["tolerate"] + settings["redundancy"]
    if slowest == _MAIN_NODE and (step["stand_ins"] or "check" in step):
        return True, "It computes for absent or convicted workers, so more workers would help."
    if slowest != _WORKERS:
        return False, "More workers would not help."
    if step["units"] * copies <= len(history.assignment["workers"]):
        return False, "Each has one micro-batch at most, so more would help only with smaller ones."
    if not (operation.get("listen") or operation.get("dask")):
        return True, "More workers would help, if this machine has idle cores or GPUs."
    return True, "More workers would help."
