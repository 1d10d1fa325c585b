"""Finding by trial the rules for a module's passes: how its loss adds up, and what it changes."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from torch.nn.modules.batchnorm import _BatchNorm

from ...errors import PluginError
from ..executor import VerifiedSum
from ..model import Model
from ..results import UnitResult, blaming_the_model
from ..units import StepUnits, Units
from .backend import ModuleBackend
from .batches import can_be_cut, joined
from .loss_trials import RETRIALS, LossTrials, Warn, is_periodic
from .replica import owner_of, shown
from .runner import ModuleState, PassRules, Runner
from .side_effects import SideEffectFinder, can_carry, change
from .weighing import SUMMED


class Inspector:
    def __init__(self, model: Model[ModuleState], warn: Warn) -> None:
        self._model, self._backend, self._warn = model, cast(ModuleBackend, model.backend), warn
        self.rules = PassRules()

    def _trials(self, state: ModuleState, units: StepUnits) -> LossTrials:
        return LossTrials(
            self._backend.load(state), self._model.task.micro_batches(units), self._warn
        )

    def inspect(self, state: ModuleState, first: StepUnits) -> tuple[ModuleState, UnitResult]:
        """Before the first step. Returns the state with its rules, and the first unit's result."""
        self.rules = self._first_weighing(state, first)
        unit = first.take([0])
        search = partial(self._search, state, first, 0, is_trial=True)
        short = None if self._model.task.inner_steps else self._model.shortened(unit)
        is_searched = any(search(one, perturbs=True) for one in filter(None, [short, unit]))
        run = partial(self._model.run, unit=unit, step=first.step, is_trial=True)
        result = run(ruled := replace(state, rules=self.rules))
        if result.has_untracked or not is_searched:
            search(unit, perturbs=False)
            result = run(ruled := replace(state, rules=self.rules))
        return ruled, result

    def _first_weighing(self, state: ModuleState, first: StepUnits) -> PassRules:
        trials = self._trials(state, first)
        row = trials.weight_of_a_row()
        rules = replace(state.rules, weight_of_a_row=row, is_guess=True, retrials=RETRIALS)
        if self._backend.is_large and (brief := trials.brief()):
            return trials.concluded(rules, brief)
        return self._weighing(state, rules, first)

    def _weighing(
        self,
        state: ModuleState,
        rules: PassRules,
        units: StepUnits,
        has_failed: bool = False,
    ) -> PassRules:
        trial = (trials := self._trials(state, units)).thorough()
        # With its divisor hidden, a micro-batch that has nothing to average makes its step NaN.
        is_wrong = has_failed or rules.weighing not in trial.fitting
        if trial.is_compiled and is_wrong and not rules.reads_eagerly:
            rules = replace(rules, reads_eagerly=True)
            return self._weighing(replace(state, rules=rules), rules, units)
        return trials.concluded(rules, trial)

    def _is_trial_due(self, total: VerifiedSum[ModuleState]) -> bool:
        samples = int(total.units.sizes.sum())
        weight = total.input.layout.weight(total.values, samples)
        is_even = self.rules.weighing == SUMMED or math.isclose(weight, samples, rel_tol=1e-6)
        # Where the divisor is not read, the weights cannot show that rows differ.
        if self.rules.retrials and not (is_even and self.rules.weight_of_a_row):
            self.rules = replace(self.rules, retrials=self.rules.retrials - 1)
            return True
        return self.rules.is_guess or is_periodic(total.units) or math.isnan(total.loss())

    def revise(self, total: VerifiedSum[ModuleState]) -> str | None:
        """Why the step must be computed again by new rules, if it must."""
        state, units, before = total.input.state, total.units, self.rules
        is_untracked = total.input.layout.has_untracked(total.values)
        for position in range(len(units.numbers)) if is_untracked else ():
            if self._model.run(state, unit := units.take([position]), units.step).has_untracked:
                for perturbs in (True, False):
                    self._search(state, units, position, unit, perturbs, is_trial=False)
                if self.rules.to_header() != before.to_header():
                    return "state"
        is_cut = len(self._model.task.micro_batches(units).numbers) > 1
        if is_cut and self._is_trial_due(total):
            has_failed = not math.isfinite(total.loss())
            self.rules = self._weighing(state, self.rules, units, has_failed)
            if not self.rules.weighs_as(before):
                return "weighing"
        return None

    def _search(
        self,
        state: ModuleState,
        units: StepUnits,
        position: int,
        unit: Units,
        perturbs: bool,
        is_trial: bool,
    ) -> bool:
        """For side effects. A teacher that equals its student shows none unless it is perturbed.

        Returns false if the module cannot run so.
        """
        start = replace(self._backend.perturbed(state), rules=state.rules) if perturbs else state
        other = units.take([position - 1])
        try:
            self.rules = self._side_effects(start, units.step, unit, other, is_trial)
        except PluginError:
            if not perturbs:
                raise
            return False
        return True

    def _side_effects(
        self, state: ModuleState, step: int, unit: Units, other: Units, is_trial: bool
    ) -> PassRules:
        run = partial(self._model.run, state, step=step, is_trial=is_trial)
        runner, known = self._backend.load(state), self.rules.side_effects
        with blaming_the_model():
            found = SideEffectFinder(runner.replica, run, self._warn).find(known, unit, other)
        thawed, metrics = {*found.thawed, *runner.thawed}, {*found.metrics, *runner.metrics}
        found = replace(found, thawed=sorted(thawed), metrics=sorted(metrics))
        batch = self._model.task.micro_batches(unit.as_step(step)).take([0])
        if tallies := _tallies(self._backend.runner, found.carried.keys() - known.carried, batch):
            self._warn(
                f"the module's {shown(tallies)} counts rows, as a metric does. It moves only by "
                "the mean of the micro-batches, and so misses most. Update it in your loop."
            )
        return replace(self.rules, side_effects=found)


def _tallies(runner: Runner, carried: Collection[str], unit: Units) -> list[str]:
    """Those whose change doubles when the rows do."""
    replica = runner.replica
    names = [n for n in carried if not isinstance(owner_of(replica.module, n)[0], _BatchNorm)]
    if not names or not can_be_cut(runner.batch(unit)):
        return []
    moved = []
    for copies in (1, 2):
        with replica.borrowed():
            try:
                with blaming_the_model():
                    runner.run(joined([runner.batch(unit) for _ in range(copies)]), 0)
            except PluginError:
                # A module that takes only one number of rows counts none.
                return []
            changes = replica.changes()
        moved.append(
            {
                name: np.abs(change(replica.start[name], new)).sum()
                for name in names
                if (new := changes.get(name)) and can_carry(replica.start[name], new)
            }
        )
    once, twice = moved
    return sorted(
        n
        for n, size in once.items()
        if size and math.isclose(twice.get(n, 0), 2 * size, rel_tol=1e-3)
    )
