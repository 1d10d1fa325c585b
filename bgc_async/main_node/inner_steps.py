"""Following a step that has local steps, which may take minutes."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from ..errors import BgcError
from ..models.task import Tick
from ..store.journal import Journal
from .background import alongside
from .job.settings import Settings
from .workers.fleet import Fleet

_SHOW_SECONDS = 1.0


@contextmanager
def following(settings: Settings, fleet: Fleet | None, journal: Journal) -> Iterator[Tick | None]:
    """Shows how far it has come. The tick is for the main node's own islands, which end with it."""
    if not settings.islands:
        yield None
        return
    own, is_over = 0, False

    def tick() -> None:
        nonlocal own
        own += 1
        if is_over:
            raise BgcError("the step is over.")

    async def show() -> NoReturn:
        while True:
            await asyncio.sleep(_SHOW_SECONDS)
            fraction = max(fleet.requests.progress() if fleet else 0, min(1, own / settings.passes))
            done = int(fraction * settings.local_steps)
            journal.show({"event": "inner_steps", "step": journal.step, "done": done})

    try:
        with alongside(show()):
            yield tick
    finally:
        is_over = True
