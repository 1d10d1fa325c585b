"""Calling a coroutine from plain code, whether or not an event loop is already running."""

import asyncio
import functools
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import closing
from typing import Any, ParamSpec, TypeVar

from ..options import naming_keywords

P = ParamSpec("P")
T = TypeVar("T")


def blocking(function: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, T]:
    """The plain form of `something_async`."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        coroutine = function(*args, **kwargs)
        return _run_beside(coroutine) if _loop_is_running() else asyncio.run(coroutine)

    call.__name__ = call.__qualname__ = function.__name__.removesuffix("_async")
    return call


def _loop_is_running() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _run_beside(coroutine: Coroutine[Any, Any, T]) -> T:
    with closing(SideLoop()) as loop:
        return loop.run(coroutine)


class SideLoop:
    """An event loop in a thread of its own, as a notebook or a plain training loop needs."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="bgc-loop", daemon=True)
        self._thread.start()

    @naming_keywords
    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """An interrupt cancels it, and waits until it has cleaned up."""
        started: Future[asyncio.Task[Any] | None] = Future()
        finished: Future[T] = Future()

        async def main() -> None:
            started.set_result(asyncio.current_task())
            try:
                finished.set_result(await coroutine)
            except BaseException as error:
                finished.set_exception(error)

        running = asyncio.run_coroutine_threadsafe(main(), self._loop)
        try:
            return finished.result()
        finally:
            if not finished.done() and (task := started.result()):
                self._loop.call_soon_threadsafe(task.cancel)
                running.result()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def in_a_thread(work: Callable[[], T]) -> "Future[T]":
    """Unlike an executor's thread, it does not keep the process from exiting."""
    future = Future[T]()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
