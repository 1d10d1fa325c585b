"""Waiting for workers to join. Whoever is not there in time can still join later."""

import math
from collections.abc import Callable, Sequence

from ..record.journal import Journal
from ..text import some_workers
from .fleet import Fleet

_GRACE_SECONDS = 5.0
_FIRST_REMOTE_SECONDS = 600.0
_REMINDER_SECONDS = 15.0


async def wait_for_workers(
    fleet: Fleet,
    journal: Journal,
    workers: Sequence[int],
    may_come: Callable[[int], bool],
    names: Sequence[str] | None = None,
) -> None:
    """Wait until `--timeout` has passed with no progress, or less if most have shown the pace.

    Workers with `names` are started by hand on other machines, so their pace says nothing.
    """
    started = progressed = fleet.clock()
    reminder, shown, best = started + (0 if names else _GRACE_SECONDS), 0, 0
    while True:
        missing = [worker for worker in workers if not fleet.members.is_ready(worker)]
        awaited = [w for w in missing if may_come(w) and w not in fleet.members.turned_away]
        if not awaited:
            break
        now, ready = fleet.clock(), len(workers) - len(missing)
        if (
            progress := ready + (fleet.members.setup.progress if fleet.members.setup else 0)
        ) > best:
            best, progressed = progress, now
        patience = max(fleet.timeout, _GRACE_SECONDS)
        if not ready:
            patience = max(patience, _FIRST_REMOTE_SECONDS if names else 12 * _GRACE_SECONDS)
        elif not names and ready >= len(awaited):
            patience = min(patience, _GRACE_SECONDS + progressed - started)
        if now >= progressed + patience:
            break
        if now >= reminder or (names and len(awaited) != shown):
            reminder, shown = now + _REMINDER_SECONDS, len(awaited)
            who = some_workers([f"{w} ({names[w]})" if names else w for w in awaited])
            left = math.ceil(progressed + patience - now)
            text = f"waiting at {fleet.links.endpoint}" if names else "waiting"
            journal.show({"event": "waiting", "text": f"{text} for {who}, {left} s more."})
        await fleet.members.changed(0.1)
    if missing and fleet.members.turned_away.issuperset(workers):
        text = (
            "every worker has been turned away, so the main node stops waiting and trains alone. "
            "Mend the cause and start them again: they can join at any step."
        )
        journal.notice("missing", None, text)
    elif missing:
        text = f"going on without {some_workers(missing)}, which can still join."
        journal.notice("missing", None, text)
