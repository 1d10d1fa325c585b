"""Trials at the main node that find how a loss's micro-batches add up to its whole batch.

The loss is tried on a few rows, whole and in uneven parts, with dropout off. No batch settles it
for good: it may have one row, no padding, or rows without labels. So the trial is repeated in each
step until it can tell a sum from a mean, in up to four steps whose rows may weigh unequally, and
once in 600 micro-batches. That follows from the verified steps alone, so a replay finds the same.
If another rule fits, the step is computed again by it. Each of these findings draws one warning:

- A sum: the micro-batches are added up.
- No divisor that can be read: rows are counted. One that `torch.compile` hides is read from a
  second, eager pass once a trial shows that it matters.
- The loss draws random numbers, or fails on a part of a batch: it is taken to be a mean, unless it
  is clearly a sum.
- It does not add up, as with a contrastive loss or means with different divisors: each micro-batch
  is on its own.

From 2^24 numbers on, the trials before the first step are sparing. The probe, the search for side
effects and the check against the user's module take one row, and the loss is tried on two. Whole
micro-batches follow only if those show too little.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import nn

from ...errors import InputError, PluginError
from ...text import printable
from ..results import blaming_the_model
from ..units import StepUnits
from .batches import can_be_cut, count_rows, joined, part
from .runner import PassRules, Runner
from .weighing import BY_ROWS, BY_WEIGHT, SUMMED, PassResult, Trial

Warn = Callable[[str], None]

RETRIALS = 4
_LEAST_ROWS = 3
_UNITS_BETWEEN_TRIALS = 600
"""A trial takes about six units."""
_ROW_TIES = nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm
_RETURN_A_WEIGHT = "If it is a mean over something else, such as tokens, return (loss, weight)."


def is_periodic(units: StepUnits) -> bool:
    return (units.step + 1) % max(8, _UNITS_BETWEEN_TRIALS // len(units.numbers)) == 0


class LossTrials:
    """Of one step's micro-batches, on the module as `runner` has loaded it."""

    def __init__(self, runner: Runner, units: StepUnits, warn: Warn) -> None:
        self._runner, self._units, self._warn = runner, units, warn

    def _each(self) -> Iterator[tuple[int, PassResult]]:
        """With no gradients."""
        runner = self._runner
        for position in range(len(self._units.numbers)):
            with blaming_the_model(), runner.replica.borrowed():
                batch = runner.batch(self._units.take([position]))
                done = runner.run(batch, 0, is_trial=True, is_forward=True)
            yield position, done

    def weight_of_a_row(self) -> float | None:
        """In the first micro-batch that has any. Refuses a loss that cannot train the copy."""
        for _, done in self._each():
            _check_reach(done, self._runner, self._warn)
            if done.share(others_have_weights=True) != 0:
                break
        return done.weight / done.rows if done.weight else None

    def _pass(self, batch: object, is_in_eval: bool) -> PassResult:
        """Dropout and BatchNorm are off, as they tie a row to its neighbours."""
        with blaming_the_model(), self._runner.replica.borrowed() as module:
            for layer in [module] if is_in_eval else module.modules():
                if is_in_eval or isinstance(layer, _ROW_TIES):
                    layer.eval()
            return self._runner.run(batch, seed=0, is_trial=True)

    def _try(
        self,
        trial: Trial,
        positions: Sequence[int],
        cut: int | None,
        modes: Sequence[bool],
        most_rows: int | None = None,
    ) -> None:
        """These units whole, and in two parts. Some modules give no loss in eval()."""
        batches = [self._runner.batch(self._units.take([position])) for position in positions]
        if not all(map(can_be_cut, batches)):
            trial.error = "its batches cannot be cut"
            return
        try:
            batch = joined(batches)
        except (RuntimeError, ValueError, LookupError):
            # Micro-batches that the user has cut need not have one shape.
            batch, cut = batches[0], None
        if (rows := count_rows(batch)) < 2:
            return
        if most_rows and rows > most_rows:
            batch, rows = part(batch, 0, most_rows, rows), most_rows
        cut = cut or max(1, rows // 3)
        for is_in_eval in modes:
            try:
                cuts = batch, part(batch, 0, cut, rows), part(batch, cut, rows, rows)
                whole, *parts = (self._pass(one, is_in_eval) for one in cuts)
            except PluginError as error:
                trial.error = str(error)
            else:
                trial.add(whole, parts)
                return

    def _ends(self) -> list[tuple[int, ...]]:
        sizes = self._units.sizes
        count = int(np.searchsorted(sizes.cumsum(), _LEAST_ROWS)) + 1
        spans = slice(count), slice(-count, None)
        return sorted({tuple(range(len(sizes))[span]) for span in spans})

    def _on_the_ends(self) -> Trial:
        """A few rows from each end of the step, in uneven parts."""
        trial = Trial()
        for end in self._ends():
            self._try(trial, end, None, (True, False))
        return trial

    def brief(self) -> Trial | None:
        """On the first two rows alone, if those bear out a divisor that can be read.

        Should other rows weigh otherwise, their step shows it, and gets a thorough trial.
        """
        self._try(trial := Trial(), self._ends()[0], None, (True, False), most_rows=2)
        is_read = trial.is_additive and not any(done.is_random for done in trial.passes)
        is_in_doubt = BY_WEIGHT not in trial.fitting or (
            trial.is_uneven and BY_ROWS in trial.fitting
        )
        return trial if trial.is_decisive and is_read and not is_in_doubt else None

    def thorough(self) -> Trial:
        """If the ends show too little, also two micro-batches that have a loss."""
        trial, count = self._on_the_ends(), len(self._units.numbers)
        if count > 1 and not trial.is_decisive:
            with_loss = (position for position, done in self._each() if abs(done.loss) > 0)
            pair = sorted(list(dict.fromkeys([*itertools.islice(with_loss, 2), 0, 1]))[:2])
            self._try(trial, pair, int(self._units.sizes[pair[0]]), (True, False))
        return trial

    def concluded(self, rules: PassRules, trial: Trial) -> PassRules:
        """The rule stays for as long as it fits, so that a trial changes no run that was right."""
        is_cut, is_random = len(self._units.numbers) > 1, any(p.is_random for p in trial.passes)
        if not trial.passes:
            if is_cut and not next(self._each())[1].is_weight_given:
                why = printable(trial.error or "its micro-batches have one row each", 300)
                self._warn(
                    f"the loss is taken to be a mean, as it cannot be tried in parts: {why}. "
                    + _RETURN_A_WEIGHT
                )
            return replace(rules, is_guess=rules.is_guess and not is_cut)
        fitting = [rule for rule in trial.fitting if rule != SUMMED or trial.is_decisive or is_cut]
        may_change = rules.is_guess or (trial.is_decisive and not is_random)
        rule = rules.weighing
        if rule not in fitting and may_change:
            rule = fitting[0] if fitting else BY_WEIGHT if rules.is_guess else rule
        if rule != rules.weighing and not rules.is_guess:
            self._warn(
                f"in step {self._units.step}, the loss weighs its rows differently than it first "
                "seemed to. That is corrected from here on, but earlier steps may have been off."
            )
        self._tell(rule, rule in fitting or (is_random and not may_change), trial, is_cut)
        has_weights = any(done.weight for done in trial.passes)
        return replace(
            rules,
            weighing=rule,
            weight_of_a_row=rules.weight_of_a_row or (1.0 if has_weights else None),
            is_guess=rules.is_guess and not trial.is_decisive,
            retrials=0 if trial.is_uneven and trial.is_decisive else rules.retrials,
        )

    def _tell(self, rule: str, fits: bool, trial: Trial, is_cut: bool) -> None:
        passes = [done for done in trial.passes if abs(done.loss) > 0 and not done.is_weight_given]
        if rule == SUMMED and fits:
            if trial.is_decisive:
                self._warn(
                    "the loss is a sum, not a mean, so the micro-batches are added rather than "
                    "averaged."
                )
        elif not fits:
            self._warn(
                "the loss is not a plain mean over rows, so the mean of its micro-batches differs "
                f"from its value on the whole batch. {_RETURN_A_WEIGHT} If it ties rows together, "
                "each micro-batch is on its own."
            )
        elif is_cut and any(done.weight is None for done in passes):
            self._warn(
                f"what the loss divides by cannot be read, so rows are counted. {_RETURN_A_WEIGHT}"
            )
        elif is_cut and any(done.is_random for done in passes):
            self._warn(
                "the loss draws random numbers, so it is only a guess that it is a plain mean. "
                "To be sure, return (loss, weight)."
            )


def _check_reach(done: PassResult, runner: Runner, warn: Warn) -> None:
    if not done.nodes and done.weight != 0 and done.loss:
        raise InputError(
            "the loss has no gradient: it does not depend on any trainable parameter. Compute it "
            "from the module's outputs, outside torch.no_grad(), and do not detach it."
        )
    ours = set(map(id, runner.replica.module.parameters()))
    if any(
        isinstance(leaf := getattr(node, "variable", None), nn.Parameter) and id(leaf) not in ours
        for node in done.nodes
    ):
        warn(
            "the loss uses trainable parameters outside the module, which are not trained. Make "
            "them part of the module, or freeze them."
        )
