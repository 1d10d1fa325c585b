"""Telling the user that a long start is still under way."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..record.log import Record

_FIRST_SECONDS, _LATER_SECONDS = 10, 20


@contextmanager
def reminding(show: Callable[[Record], None], doing: str) -> Iterator[None]:
    async def remind() -> None:
        seconds = _FIRST_SECONDS
        await asyncio.sleep(seconds)
        while True:
            show({"event": "waiting", "text": f"still {doing}, after {seconds} s."})
            await asyncio.sleep(_LATER_SECONDS)
            seconds += _LATER_SECONDS

    task = asyncio.create_task(remind())
    try:
        yield
    finally:
        has_failed = not task.cancel()
    if has_failed:
        task.result()
