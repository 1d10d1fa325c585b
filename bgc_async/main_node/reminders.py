"""Telling the user that a long start is still under way."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NoReturn

from ..store.log import Record
from .background import alongside

_FIRST_SECONDS, _LATER_SECONDS = 10, 20


def reminding(show: Callable[[Record], None], doing: str) -> AbstractContextManager[None]:
    async def remind() -> NoReturn:
        seconds = _FIRST_SECONDS
        await asyncio.sleep(seconds)
        while True:
            show({"event": "waiting", "text": f"still {doing}, after {seconds} s."})
            await asyncio.sleep(_LATER_SECONDS)
            seconds += _LATER_SECONDS

    return alongside(remind())
