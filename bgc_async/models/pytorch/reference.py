"""The user's own module is the reference: a unit on the copy must give the gradient that it gives.

Workers are compared only with one another, so they would all agree on a copy that is wrong. The
user's module computes the unit in a forked child, which leaves no trace on it.

The two gradients must agree to 1e-4, or 5e-2 in half precision. They are compared in the first
step, after any change that values cannot describe, and otherwise in under 1% of the time. If they
differ, copies are made afresh where that is possible, and compared once more. The error names the
parameter that is most off, and where the copies differ.

A module on an accelerator, or a loss that waits for another thread, cannot run in a fork. The user
is then told that the copies are unchecked. Where a fork can run no backward pass, only the losses
are compared.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, starmap
from time import monotonic
from typing import cast

import numpy as np
import torch
from torch import nn

from ...samples import Array
from ...text import describe
from ..forking import ChildError, in_child
from ..model import Model
from ..packing import Header, pack, unpack
from ..results import Arrays, runs
from ..seeding import LOCK
from ..units import StepUnits, Units
from .backend import ModuleBackend
from .cloning import make_contiguous
from .replica import Replica, differences, inventory, merged, shown
from .runner import ModuleState, Runner, backward
from .values import is_dense, same_bytes

_SHARE_OF_THE_TIME = 0.005
"""Workers' copies are checked as often, and a fork slows the writes that follow it."""
_MOST_INCONCLUSIVE = 16
"""Steps in a row with no loss to compare."""
TOLERANCE, TOLERANCE_IN_HALVES = 1e-4, 5e-2
_NO_BACKWARD = "autograd's threading"
"""In what PyTorch raises in a child of a process that has run autograd on an accelerator,
if `autograd_flag` cannot help."""


@dataclass(frozen=True)
class _Pass:
    loss: float = math.nan
    gradients: Arrays | None = None
    error: str = ""


def _plain_pass(runner: Runner, unit: Units, seed: int) -> _Pass:
    """It asks nothing of the rules for a pass, and takes every parameter's gradient."""
    loss = math.nan
    try:
        with runner.seeded(seed) as module:
            done = runner.forward(runner.batch(unit))
            loss = done.loss.item()
            parameters = dict(module.named_parameters())
            gradients = backward(done.loss, parameters)
            return _Pass(loss, gradients)
    except Exception as error:
        return _Pass(loss, error="" if _NO_BACKWARD in str(error) else describe(error))


def _are_equal(ours: Arrays, theirs: Arrays) -> bool:
    pairs = ((piece.view(np.uint8), theirs[name].view(np.uint8)) for name, piece in ours.items())
    return ours.keys() == theirs.keys() and all(starmap(same_bytes, pairs))


def _finite(gradient: Array | None, run: slice) -> Array:
    values = np.zeros(1) if gradient is None else gradient[run].astype(np.float64)
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)


def _gap(ours: _Pass, theirs: _Pass, tolerance: float) -> str:
    """How the copy's outcome differs from the original's, beyond rounding."""
    if ours.error or theirs.error:
        culprit = "the copy" if ours.error else "the module itself"
        return (
            ""
            if ours.error and theirs.error
            else f"only {culprit} raises {ours.error}{theirs.error}"
        )
    if (
        ours.gradients is not None
        and theirs.gradients is not None
        and not _are_equal(ours.gradients, theirs.gradients)
    ):
        gaps, size = defaultdict[str, float](float), 0.0
        for name in ours.gradients.keys() | theirs.gradients.keys():
            left, right = (one.get(name) for one in (ours.gradients, theirs.gradients))
            for run in runs(max(len(one) for one in (left, right) if one is not None)):
                true = _finite(right, run)
                gaps[name] += np.square(_finite(left, run) - true).sum()
                size += np.square(true).sum()
        if (gap := math.sqrt(sum(gaps.values()) / max(size, 1e-300))) > tolerance:
            worst = shown([max(gaps, key=gaps.__getitem__)])
            return f"the gradient is {min(gap, 100):.2%} off, most of all in {worst}"
    if not np.isclose(ours.loss, theirs.loss, tolerance, tolerance / 100, equal_nan=True):
        return f"the loss is {ours.loss:.6g} in place of {theirs.loss:.6g}"
    return ""


def make_plain(module: nn.Module) -> None:
    """Take from a child's view of the user's module what may rightly differ from a copy."""
    for parameter in module.parameters():
        # These hooks get the step's mean gradient, at the main node.
        for hooks in parameter._backward_hooks, parameter._post_accumulate_grad_hooks:
            (hooks or {}).clear()
        parameter.grad = None
    # A write to shared memory would reach the parent.
    for tensor in filter(is_dense, chain(module.parameters(), module.buffers())):
        if tensor.untyped_storage().is_shared():
            tensor.data = tensor.data.clone()
    # Dropout draws its mask in the order of the memory.
    make_contiguous(module)


class Reference:
    def __init__(self, model: Model[ModuleState], warn: Callable[[str], None]) -> None:
        self._model, self._backend, self._warn = model, cast(ModuleBackend, model.backend), warn
        self._due, self._inconclusive, self._has_failed = 0.0, 0, False

    @property
    def is_due(self) -> bool:
        return monotonic() > self._due

    def difference(
        self, original: nn.Module, state: ModuleState, units: StepUnits, is_live: bool
    ) -> str:
        """In words, or nothing. Unless the original `is_live`, it is first given the state."""
        if self._has_failed and not self.is_due:
            return ""
        started, self._has_failed = monotonic(), False
        try:
            if not all(one.is_cpu for one in chain(original.parameters(), original.buffers())):
                raise ChildError("it is on an accelerator")
            self._backend.load(state)
            with LOCK:
                reply = in_child(lambda: pack(self._compare(original, state, units, is_live), []))
            found = unpack(reply)[0]
            self._inconclusive = 0 if found["is_conclusive"] else self._inconclusive + 1
            if self._inconclusive >= _MOST_INCONCLUSIVE:
                raise ChildError("the loss gives no gradient there")
            if found["difference"] or self._inconclusive:
                self._due = 0
                return str(found["difference"])
        except ChildError as error:
            self._has_failed = True
            self._warn(
                "the copies that compute the gradient cannot be checked against your module, as "
                f"that takes a forked process, and {error}. Compare one step with plain PyTorch."
            )
        self._due = monotonic() + (monotonic() - started) / _SHARE_OF_THE_TIME
        return ""

    def _compare(
        self, original: nn.Module, state: ModuleState, units: StepUnits, is_live: bool
    ) -> Header:
        """In the child, where anything may be changed."""
        backend, copy, task = self._backend, self._backend.runner, self._model.task
        if "torch._dynamo" in sys.modules:
            torch.compiler.set_stance("force_eager")
        make_plain(original)
        if not is_live:
            copy.inputs.fit(original, None)
        own = Runner(backend.spec, backend.definition, Replica(original))
        own.rules = state.rules
        own.replica.load(inventory(original) if is_live else merged(backend.base, state.changes))
        unlike = shown(list(differences(inventory(original), inventory(copy.replica.module)))[:4])

        def on_the_copy(unit: Units) -> _Pass:
            with copy.replica.borrowed():
                return _plain_pass(copy, unit, task.seed_of(unit, units.step))

        batches = task.micro_batches(units)
        positions = np.roll(np.arange(len(batches.numbers)), -units.step).tolist()
        short = backend.shortened(batches.take(positions[:1]))
        for unit in chain(filter(None, [short]), (batches.take([at]) for at in positions)):
            if abs((ours := on_the_copy(unit)).loss) > 0:
                break
        if not backend.is_large:
            # A second pass shows whatever the first has left behind.
            ours = on_the_copy(unit)
        theirs = _plain_pass(own, unit, task.seed_of(unit, units.step))
        is_coarse = any(p.element_size() < 4 for p in original.parameters())
        gap = _gap(ours, theirs, TOLERANCE_IN_HALVES if is_coarse else TOLERANCE)
        difference = f"{gap}, and they differ in {unlike}" if gap and unlike else gap
        return {"difference": difference, "is_conclusive": bool(gap) or abs(theirs.loss) > 0}
