"""Keeping the copies true to the user's module, whatever the loop changes in it.

Values travel with each call. Code cannot, so when that changes the copies are made afresh, and
local workers start again. Remote workers keep their factory's code, so the main node computes
such a call itself. Code that keeps changing is not followed: the call then stays at home.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

from torch import nn

from ...executor_pool import ExecutorPool, Recipe
from ...learner import AnyLearner
from ..code import Code
from ..reading import Reader
from ..replica import Inventory, differences, shown
from ..tracker import MOST_IN_A_STEP, WORTH_SENDING_ONCE
from .backend import CallBackend
from .running import Ambient
from .stage import Call
from .structure import UnfitError

_MOST_RENEWALS, _CALLS_TO_FORGIVE = 3, 64


class NotNowError(Exception):
    """This call stays at home, and the next one like it may go out. As for UnfitError."""


class Reading(NamedTuple):
    values: Inventory
    """They share the module's memory."""
    is_alone: bool
    """Whether the workers lack its code."""


class Follower:
    def __init__(
        self, learner: AnyLearner, can_renew: Callable[[], bool], is_busy: Callable[[], bool]
    ) -> None:
        """It `is_busy` while a backward pass is still to come, which needs the code as it was."""
        assert isinstance(learner.model.backend, CallBackend)
        self._backend, self._executor = learner.model.backend, cast(ExecutorPool, learner.executor)
        self._can_renew, self._is_busy = can_renew, is_busy
        self.root: nn.Module = self._backend.definition.module
        self.loss = self._backend.definition.loss
        self.reads: defaultdict[str, set[str]] = defaultdict(set)
        """For each module, the attributes that its calls have been seen to read."""
        self.renewals = 0
        self._copied = Code(self.root, self.loss, Reader(self.root)).of_everything()
        self._at_workers = dict(self._copied)
        self._changes: Counter[str] = Counter()
        self._calls_since_renewal: Counter[str] = Counter()
        self._calls_since_folding: Counter[str] = Counter()

    def read(self, path: str) -> Reading:
        reader = Reader(self.root)
        values = reader.values(self.reads[path])
        if reader.has_foreign_gradient:
            raise NotNowError("reads an attribute that needs a gradient and is no parameter")
        for name, value in values.items():
            if value.role == "trainable" and not (value.arrays and value.is_real):
                raise UnfitError(f"trains {name}, which is complex or no plain tensor")
        code = Code(self.root, self.loss, reader)
        now = code.of(values)
        self._calls_since_renewal[path] += 1
        if changed := code.changed(now, self._copied):
            self._renew(path, changed)
        return Reading(values, bool(code.changed(now, self._at_workers)))

    def _renew(self, path: str, changed: Sequence[str]) -> None:
        what = f"depends on code or a variable that has changed, in {shown(changed[:2])}"
        if self._calls_since_renewal.pop(path) > _CALLS_TO_FORGIVE:
            self._changes[path] = 0
        self._changes[path] += 1
        is_restless = self._changes[path] > _MOST_RENEWALS
        if is_restless or self._is_busy():
            # The workers' probe may be a call of this module, which no longer gives what it gave.
            self._backend.adopt_for(path, {})
            raise (UnfitError if is_restless else NotNowError)(what)
        self.renew()

    def renew(self, is_unseen: bool = False) -> None:
        """The change `is_unseen` if it shows only in what the copy computes."""
        self._executor.renew(Recipe(self._backend.definition))
        self._backend.adopt({})
        self.renewals += 1
        self._copied = Code(self.root, self.loss, Reader(self.root)).of_everything()
        if self._can_renew():
            self._at_workers = dict(self._copied)
        elif is_unseen:
            self._at_workers = dict.fromkeys(self._at_workers, b"unknown")

    def call(
        self, path: str, number: int, settings: Ambient, changing: Sequence[str], values: Inventory
    ) -> Call:
        """Large values that may well last, such as frozen weights, move into the constants."""
        base = self._backend.base_of(path)
        changes = differences(values, base)
        lasting = sum(
            value.size
            for name, value in changes.items()
            if value and value.role != "trainable" and name not in changing
        )
        self._calls_since_folding[path] += 1
        is_due = self._calls_since_folding[path] > _CALLS_TO_FORGIVE or values.keys() - base.keys()
        # New constants are also what has the workers repeat a probe, on this module's call.
        if not base or lasting > (WORTH_SENDING_ONCE if is_due else MOST_IN_A_STEP):
            self._backend.adopt_for(path, values)
            self._calls_since_folding[path] = 0
            # There are none, but comparing ties the tensors of a device to the constants.
            changes = differences(values, self._backend.base_of(path))
        return Call(path, number, settings, changing, changes)
