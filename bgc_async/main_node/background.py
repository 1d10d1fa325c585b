"""The one thread in which the main node does gradient work, so that its loop stays responsive."""

import asyncio
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NoReturn, TypeVar

T = TypeVar("T")


@contextmanager
def alongside(endless: Coroutine[None, None, NoReturn]) -> Iterator[None]:
    """Runs it on the loop during the block. If it has failed, that is raised afterwards."""
    task = asyncio.create_task(endless)
    try:
        yield
    finally:
        has_failed = not task.cancel()
    if has_failed:
        task.result()


async def to_the_end(work: Coroutine[None, None, T]) -> T:
    """A cancellation takes effect only once the work is done. A second one does so at once."""
    task = asyncio.create_task(work)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        await task
        raise


class Background:
    """Work runs in the order given, so a checkpoint never sees half of an update."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="bgc-compute")
        self.clock = asyncio.get_running_loop().time
        self.waited, self.busy, self.is_closed = 0.0, 0.0, False

    async def __call__(self, work: Callable[[], T], /) -> T:
        started = self.clock()
        try:
            return await asyncio.wrap_future(self.start(work))
        finally:
            self.waited += self.clock() - started

    async def uninterrupted(self, work: Callable[[], T], /) -> T:
        """Blocks the loop, so that a second cancellation cannot come between two such calls."""
        return self.start(work).result()

    def start(self, work: Callable[[], T]) -> Future[T]:
        return self._executor.submit(self._timed, work)

    def _timed(self, work: Callable[[], T]) -> T:
        started = self.clock()
        try:
            return work()
        finally:
            self.busy += self.clock() - started

    def close(self) -> None:
        self.is_closed = True
        self._executor.shutdown(cancel_futures=True)
