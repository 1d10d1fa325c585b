"""Format 2 settles how a loss adds up once, on a few rows from each end of its first batch."""

from dataclasses import replace

from ...learning.backends.pytorch import learner
from ...learning.backends.pytorch.inspection import Inspector
from ...learning.backends.pytorch.learner import ModuleLearner
from ...learning.backends.pytorch.loss_trials import Warn
from ...learning.backends.pytorch.runner import ModuleState, PassRules
from ...learning.backends.pytorch.weighing import BY_WEIGHT, SUMMED
from ...learning.model import VerifiedSum
from ...learning.units import StepUnits


class Format2Inspector(Inspector):
    def _first_weighing(self, state: ModuleState, first: StepUnits, warn: Warn) -> PassRules:
        trials = self._trials(state, first, warn)
        row, trial = trials.weight_of_a_row(self._backend.definition), trials.on_the_ends([True])
        fitting = [rule for rule in trial.fitting if rule != SUMMED or trial.is_decisive]
        weighing = fitting[0] if fitting and not trial.error else BY_WEIGHT
        return replace(state.rules, weighing=weighing, weight_of_a_row=row)

    def _is_trial_due(self, total: VerifiedSum[ModuleState]) -> bool:
        return False


class Format2Learner(ModuleLearner):
    inspector_type = Format2Inspector


PARTS = learner.PARTS._replace(learner=Format2Learner)
