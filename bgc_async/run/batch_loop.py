"""The calls of a PyTorch loop that brings its own batches, and what a restart needs of them.

Training and evaluation each count their own calls and keep their own findings. So a loop may
evaluate at any time without changing a bit of what it trains.
"""

import json
from collections.abc import Coroutine, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ..errors import InputError
from ..learning.backends.pytorch.batches import to_micro_batches
from ..learning.backends.pytorch.learner import ModuleLearner
from ..learning.backends.pytorch.runner import ambient_autocast
from ..learning.model import AnySum
from ..learning.packing import Header
from ..record.history import IN_DOUBT
from ..text import describe, printable
from .spot_checks import refuse_after_a_failed_check
from .user_loop import UserLoop

STATE_FORMAT = 1
_FIRST_EVALUATION = 1 << 40
"""Its seeds are none of training's."""


@dataclass
class _Mode:
    calls: int
    findings: Header
    row_lists: list[str]


class BatchLoop:
    def __init__(self, steps: UserLoop, module: object) -> None:
        assert isinstance(steps.node.job.learner, ModuleLearner)
        self._steps, self._node, self._module = steps, steps.node, module
        self.learner = steps.node.job.learner
        untried = self.learner.findings()
        self._modes = [_Mode(first, untried, []) for first in (0, _FIRST_EVALUATION)]

    def total(self, batch: object, is_evaluation: bool) -> Coroutine[None, None, AnySum]:
        """Reads the batch and the autocast state at once, in the caller's thread."""
        self._steps.check_open()
        mode, learner, history = (
            self._modes[is_evaluation],
            self.learner,
            self._node.journal.history,
        )
        units = to_micro_batches(batch, learner.model.task.unit_size, known := set(mode.row_lists))
        mode.row_lists, autocast = sorted(known), ambient_autocast()

        async def total() -> AnySum:
            async with self._steps.turn() as step:
                learner.adopt(mode.findings)
                learner.begin_call(autocast, is_evaluation, mode.calls - step)
                try:
                    return await self._steps.total(self._module, units.as_step(step))
                finally:
                    mode.calls += history.steps - step
                    mode.findings = learner.findings()

        return total()

    def _identities(self) -> list[str | int]:
        """A keyed worker is known by its key, and any other by its number."""
        history = self._node.journal.history
        if not history.is_keyed:
            return list(history.workers)
        return [member.key for member in history.members.everyone]

    def state(self) -> dict[str, Any]:
        history, identities = self._node.journal.history, self._identities()
        refuse_after_a_failed_check(history)
        convicted = self._node.workers.barred | {identities[worker] for worker in history.convicted}
        modes = json.loads(json.dumps([asdict(mode) for mode in self._modes]))
        state = {"format": STATE_FORMAT, "modes": modes, "convicted": sorted(convicted, key=str)}
        return state | ({"doubt": history.doubt.text} if history.doubt else {})

    def load(self, state: Mapping[str, Any]) -> None:
        """In the event loop's thread."""
        self._steps.check_open()
        try:
            if (version := state["format"]) > STATE_FORMAT:
                raise InputError(f"this state has format {version}. Upgrade bgc-async.")
            training, evaluation = (_Mode(**mode) for mode in state["modes"])
            barred = set(state["convicted"])
            for mode in (training, evaluation):
                self.learner.adopt(mode.findings)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"this is no state of a cluster ({describe(error)}). Give what its state_dict() "
                "returned."
            ) from error
        self._modes = [training, evaluation]
        self._node.workers.barred.update(barred)
        journal, admissions = self._node.journal, self._node.workers.admissions
        if doubt := state.get("doubt"):
            journal.write("doubted", text=(text := printable(doubt, 1000)))
            journal.notice(IN_DOUBT, None, text)
        for worker, identity in enumerate(self._identities()):
            if admissions and identity in barred and worker not in journal.history.convicted:
                journal.write("barred", worker=worker)
                admissions.release([worker])
