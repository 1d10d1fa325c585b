"""Waiting for workers to join. Whoever is not there in time can still join later.

A new invited run first waits, without limit, until `--workers` invitations are used by workers that
are not turned away. Once members of a fleet are back, it waits for no convicted ones, and only the
patience for the absent. The first
worker then gets 10 minutes, and the rest the *patience* after each arrival. That is `--timeout`, or
else ten times what the main node took to prepare the model and data or to compute the probe, and at
least 60 s. Once half of the local or Dask workers are in, the rest get as long again, and 5 s.

A transfer renews the patience while more than s workers are taking one in. Under `--timeout`, the
first local worker gets that long or a minute, and loading earns no extra time.
"""

import math
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

from ...store.journal import Journal
from ...text import counted, some_workers
from .deadlines import Wait
from .fleet import Fleet

_GRACE_SECONDS = 5.0
_LOADING_SECONDS = 600.0
"""For the first worker, and while an honest one is known to be loading the model."""
_REMINDER_SECONDS = 15.0


class _Progress:
    """An arrival counts. A transfer counts only if more than s are taking one in."""

    def __init__(self, fleet: Fleet, tolerate: int) -> None:
        self._fleet, self._tolerate = fleet, tolerate
        self._best, self._when = (0, 0.0), fleet.clock()

    def latest(self, ready: int, awaited: Sequence[int]) -> float:
        """When there last was any."""
        setup = self._fleet.members.setup
        taken = sorted(map(setup.progress, awaited), reverse=True) if setup else []
        if (now := (ready, max(taken[self._tolerate :], default=0))) > self._best:
            self._best, self._when = now, self._fleet.clock()
        return self._when


async def wait_for_enrolments(
    fleet: Fleet, journal: Journal, run: Path, lacking: Callable[[], int]
) -> None:
    """Without a limit: people are renting machines and pasting lines."""
    shown, reminder = 0, 0.0
    while (count := lacking()) > 0:
        if count != shown or fleet.clock() >= reminder:
            shown, reminder = count, fleet.clock() + 4 * _REMINDER_SECONDS
            text = (
                f"waiting at {fleet.links.endpoint} for {counted(count, 'invited worker')}. For "
                f"each, run `bgc invite {shlex.quote(str(run))}` here, and paste its line there."
            )
            journal.show({"event": "waiting", "text": text})
        await fleet.members.changed(1.0)


async def wait_for_workers(
    fleet: Fleet,
    journal: Journal,
    workers: Sequence[int],
    tolerate: int,
    may_come: Callable[[int], bool],
    names: Sequence[str] | None = None,
) -> None:
    """At the start. Wait until the patience has passed with no progress, or less once most are in.

    Workers with `names` are started by hand on other machines, so their pace says nothing.
    """
    started, progress = fleet.clock(), _Progress(fleet, tolerate)
    reminder, shown = started + (0 if names else _GRACE_SECONDS), 0
    is_open_ended = math.isinf(fleet.deadlines.ceiling)
    while True:
        workers = [worker for worker in workers if worker not in fleet.members.banned]
        missing = [worker for worker in workers if not fleet.members.is_ready(worker)]
        awaited = [w for w in missing if may_come(w) and w not in fleet.members.turned_away]
        if not awaited:
            break
        now, ready = fleet.clock(), len(workers) - len(missing)
        progressed = progress.latest(ready, awaited)
        patience = max(fleet.patience, _GRACE_SECONDS)
        # A process that we started is loading from its first moment.
        loading = [w for w in awaited if not names or fleet.members.is_loading(w)]
        if not names and ready >= len(awaited):
            patience = min(patience, _GRACE_SECONDS + progressed - started)
        elif (names and not ready) or (is_open_ended and (not ready or len(loading) > tolerate)):
            patience = max(patience, _LOADING_SECONDS)
        elif not ready:
            patience = max(patience, 12 * _GRACE_SECONDS)
        if now >= progressed + patience:
            break
        if now >= reminder or (names and len(awaited) != shown):
            reminder, shown = now + _REMINDER_SECONDS, len(awaited)
            who = some_workers([f"{w} ({names[w]})" if names else w for w in awaited])
            left = math.ceil(progressed + patience - now)
            if not names:
                text = f"waiting for {who} to start"
            elif loading == awaited:
                text = f"all workers have joined. The model is still loading on {who}"
            else:
                text = f"waiting at {fleet.links.endpoint} for {who} to join and load the model"
            journal.show({"event": "waiting", "text": f"{text} (at most {left} s more)."})
        await fleet.members.changed(0.1)


async def wait_for_loading(
    fleet: Fleet, journal: Journal, workers: Sequence[int], tolerate: int
) -> None:
    """For new samples or constants, in mid-run. The last to be ready pay for the wait."""
    members, progress, given_up = fleet.members, _Progress(fleet, tolerate), set[int]()
    wait = Wait(fleet.deadlines, members.changed, fleet.clock, started := fleet.clock())
    loading = [w for w in workers if members.is_loading(w) and not fleet.deadlines.is_shunned(w)]
    while awaited := [w for w in loading if members.is_loading(w) and w not in given_up]:
        done = len(loading) - len(awaited)
        surge = progress.latest(done, awaited) + fleet.patience - started
        given_up.update(await wait.hold(awaited, done, 0.0, surge))
    tell_of_the_missing(fleet, journal, workers)


def tell_of_the_missing(fleet: Fleet, journal: Journal, workers: Sequence[int]) -> None:
    workers = [worker for worker in workers if worker not in fleet.members.banned]
    missing = [worker for worker in workers if not fleet.members.is_ready(worker)]
    held = sorted(fleet.members.turned_away.intersection(missing) - fleet.members.refused)
    if held and not all(fleet.members.setup and fleet.members.setup.is_settled(w) for w in held):
        text = (
            f"the code or the machine of {some_workers(held)} differs from the main node's, and is "
            "accepted only once more workers share it than may be faulty. Give every machine the "
            "same script, or name the workers' factory as model='FILE.py:FACTORY'."
        )
        journal.notice("missing", None, text)
    elif missing and fleet.members.turned_away.issuperset(workers):
        text = (
            "every worker has been turned away, so the main node stops waiting and trains alone. "
            "Fix the cause and start them again: they can join at any step."
        )
        journal.notice("missing", None, text)
    elif missing:
        text = f"going on without {some_workers(missing)}, which can still join."
        journal.notice("missing", None, text)
