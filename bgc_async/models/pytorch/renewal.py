"""Keeping the copies true to the user's module: check them, make them afresh, or else stop."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from torch import nn

from ...errors import InputError, PluginError
from ...text import printable
from ..learner import Learner
from ..seeding import LOCK
from ..units import StepUnits
from .backend import ModuleBackend
from .reference import Reference
from .runner import ModuleState
from .tracker import StateTracker


class Renewal:
    def __init__(self, learner: Learner[nn.Module, ModuleState], tracker: StateTracker) -> None:
        self._learner, self._tracker = learner, tracker
        self._backend = cast(ModuleBackend, learner.model.backend)
        self.reference = Reference(learner.model, learner.warnings.add)

    def renew(self, module: nn.Module, rebinds: bool = True) -> bool:
        """Whether the module could be copied afresh."""
        definition = replace(self._backend.definition, module=module)
        try:
            with LOCK:
                self._backend.copy(definition, None, rebinds=rebinds)
        except (TypeError, RuntimeError, copy.Error):
            return False
        self._learner.renewed = definition
        self._tracker.start_over(module)
        return True

    def verify(
        self,
        original: nn.Module,
        parameters: nn.Module,
        units: StepUnits,
        may_renew: bool,
        prepare: Callable[[], None] = lambda: None,
    ) -> None:
        """Raises unless the copies, renewed if need be, give the gradient that `original` gives."""
        refusal = None
        self._learner.checks += 1
        # A loss may read what the user's own hook object stores, and then that must be shared.
        for rebinds in (None, True, False) if may_renew else (None,):
            if rebinds is not None and not self.renew(original, rebinds):
                break
            failure = None
            try:
                prepare()
            except InputError as error:
                failure = error
            state = self._learner.step_input(parameters).state
            found = self.reference.difference(original, state, units, original is parameters)
            if not found:
                if failure:
                    raise failure
                self._tracker.forget_changes()
                return
            refusal = refusal or _refusal(units.step, found, may_renew, failure)
        assert refusal
        # Leave the copies as they are by default, in case the user mends the cause and goes on.
        if may_renew:
            self.renew(original)
        raise refusal


def _refusal(
    step: int, difference: str, were_renewed: bool, failure: InputError | None
) -> InputError:
    fix = "These workers cannot be given new code. Change their factory too, and start anew."
    if were_renewed:
        fix = "Keep all that the loss reads in the module's plain attributes, or in the batch."
    # What the copy raises may come of the difference, but a refusal names its own cause.
    if failure and not isinstance(failure.__cause__, PluginError):
        fix = str(failure)[0].upper() + str(failure)[1:]
    return InputError(
        f"in step {step}, the copies that compute the gradient do not give what your module gives: "
        f"{printable(difference, 600)}. {fix}"
    )
