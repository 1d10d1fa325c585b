"""Virtual time. Waiting takes none of ours, and computing takes what the scenario says."""

import asyncio
import selectors
from concurrent.futures import Future
from contextlib import contextmanager
from unittest import mock

from bgc_async.main_node.background import Background
from bgc_async.models.model import Model
from bgc_async.models.task import Task

TICK = 1e-7
"""Between two events whose order matters, since the loop keeps none among equal times."""
_RESULTS = {}
"""Of units, by all that they depend on. Seeds share them, which saves a third of the time."""


class _Skipper(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "everything waits, and nothing will ever happen"
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._skipper, self._unit_seconds = _Skipper(), 0.0
        super().__init__(self._skipper)

    def time(self):
        return self._skipper.now

    def spend(self, units):
        self._skipper.now += units * self._unit_seconds

    @contextmanager
    def elsewhere(self, start, unit_seconds):
        """Work of another thread or machine runs at once, on a clock of its own."""
        now, self._skipper.now, self._unit_seconds = self.time(), start, unit_seconds
        try:
            yield
        finally:
            self._skipper.now, self._unit_seconds = now, 0.0

    @contextmanager
    def charging_for_units(self):
        run, exact_partials = Model.run, Task.exact_partials

        def charged_run(model, state, unit, step, is_trial=False, tick=None):
            self.spend(len(unit.numbers))
            if model.task.inner_steps or unit.is_streamed:
                return run(model, state, unit, step, is_trial, tick)
            inputs = state, unit.numbers, unit.samples.features, unit.samples.targets
            function = type(getattr(model.backend, "function", None)).__name__
            key = function, str(model.spec), step, *(array.tobytes() for array in inputs)
            if key not in _RESULTS:
                _RESULTS[key] = run(model, state, unit, step, is_trial, tick)
            return _RESULTS[key]

        def charged_partials(task, backend, state, units):
            partials = exact_partials(task, backend, state, units)
            self.spend(len(units.numbers) if partials else 0)
            return partials

        with (
            mock.patch.object(Model, "run", charged_run),
            mock.patch.object(Task, "exact_partials", charged_partials),
        ):
            yield


class VirtualBackground(Background):
    def __init__(self, unit_seconds):
        super().__init__()
        self._loop, self._unit_seconds, self._free_at = asyncio.get_running_loop(), unit_seconds, 0

    async def uninterrupted(self, work):
        """To block on `start` would stop the clock that it needs."""
        return work()

    def start(self, work):
        future = Future()
        future.set_running_or_notify_cancel()
        with self._loop.elsewhere(max(self.clock(), self._free_at), self._unit_seconds):
            try:
                ending = future.set_result, self._timed(work)
            except Exception as error:
                ending = future.set_exception, error
            self._free_at = self.clock() + TICK
        self._loop.call_at(self._free_at, *ending)
        return future
