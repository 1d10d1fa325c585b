"""Trials on the private copy: whether it gives what the user's module gives, and in parts too.

A call is tried on a few rows, whole and in two uneven parts, with dropout and other noise held
still. Both the outputs and the gradients must agree. Parameters that are all zero, as half of
LoRA's are at first, are given noise, since they would hide what lies behind them.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from ....errors import BgcError, PluginError, UnportableError
from ....host.parcels import Parcel
from ...model import AnyModel
from ...results import Arrays, blaming_the_model
from ...seeding import DRAWS
from .. import device
from ..copies import noisy
from ..reference import HALVES, Calm, CalmPass, on_the_copy
from ..replica import Inventory
from ..sketches import INPUT, OUTPUT, PARAMETER, difference, has_nan, sketched
from ..values import Value
from ..watching import UnsentError
from ..weighing import graph
from .arguments import Arguments, Axes
from .backend import CallBackend
from .inspection import Sample
from .links import sources_of
from .merging import AVERAGE, TIES, Merge, Output, Rule, rule_for
from .running import CHANGED, Forward, Graph, Result, ambience, pattern, without_tf32
from .stage import Call, Stage
from .structure import UnfitError

_SEEDS = 8
"""For a call that draws single numbers, which may choose a branch."""


class InconclusiveError(BgcError):
    """These rows show nothing, as when they have no labels."""


@dataclass(frozen=True, eq=False)
class Tried(Result):
    """A pass on the copy, as the user's process needs to know it."""

    assigned: Collection[str]
    sources: list[list[int]]


@dataclass
class Trial:
    stage: Stage
    call: Call
    values: Inventory
    is_large: bool

    def __post_init__(self) -> None:
        self._is_coarse = self._has_drawn = False

    def compare(self, sample: Sample, reference: Arrays) -> Tried:
        """With a new copy of the user's module. Raises UnfitError if this one differs."""
        if has_nan(reference):
            raise InconclusiveError
        try:
            with blaming_the_model():
                self.stage.load(self.call, self.values)
                done = self._forward(*sample)
                outputs = sketched(OUTPUT, zip(done.skeleton.paths, done.outputs, strict=True))
                # The reference lacks what the call changes in place.
                sketches = {name: one for name, one in outputs.items() if name in reference}
                sketches |= self._backward(done, list(map(pattern, done.outputs)), sample[1])
        except (PluginError, UnsentError) as error:
            raise UnfitError(f"fails on a copy of the module ({error})") from None
        if found := difference(sketches, reference, self._is_coarse):
            raise UnfitError(f"gives another {found.split()[0]} on a copy of the module")
        assigned, sources = set(done.watcher.assigned.values()), sources_of(done.outputs)
        return Tried(done.skeleton, done.outputs, done.changed, done.graph, assigned, sources)

    def calm_pass(self, arguments: Arguments) -> CalmPass | None:
        """For a comparison with the user's module itself."""
        call, stage = self.call, self.stage
        with blaming_the_model():
            stage.load(call, self.values, is_strict=False)
        try:
            with ambience(call.ambient):
                return on_the_copy(stage.module, stage.callee().plain(arguments, call.ambient))
        finally:
            stage.distrust()

    def _forward(self, arguments: Arguments, seed: int) -> Forward:
        done = self.stage.forward(arguments.on(device.current()), seed)
        own = set(map(id, self.stage.module.parameters()))
        for node in graph(*done.outputs):
            leaf = getattr(node, "variable", None)
            if isinstance(leaf, nn.Parameter) and id(leaf) not in own:
                raise UnfitError("reaches the module through a variable")
            self._is_coarse |= any(one.dtype in HALVES for one in node._input_metadata)
        self._is_coarse |= any(one.dtype in HALVES for one in done.outputs)
        return done

    def _backward(self, done: Forward, incoming: Sequence[Tensor | None], seed: int) -> Arrays:
        own, self._of_inputs = self.stage.backward(self.call, Graph.of(done), incoming, seed)
        named = zip(self.stage.parameters, own, strict=True)
        return sketched(PARAMETER, named) | sketched(INPUT, enumerate(self._of_inputs))

    def rules(
        self, real: Tried, sample: Arguments, axes: Axes, norms: Collection[str]
    ) -> list[Rule]:
        """For the outputs of `real`. Raises UnfitError unless the parts give the whole.

        The BatchNorms at `norms` are to take their statistics over each part, so they are left out.
        """
        values = self.values | {f"{one}training": Value("attribute", False) for one in norms}
        for name, value in values.items():
            if value.role == "trainable" and not any(array.any() for array in value.arrays):
                values[name] = noisy(value)
        averaged = [name for name in real.changed if name[: name.rfind(".") + 1] in norms]
        changing = [name for name in real.changed if name not in averaged]
        call = replace(self.call, changing=changing, ambient=without_tf32(self.call.ambient))
        calm = replace(self, call=call, values=values)
        token = DRAWS.set(draws := list[object]())
        try:
            with blaming_the_model():
                found = calm._in_parts(sample, axes, 0)
                seeds = range(1, 2 if self.is_large else _SEEDS)
                for seed in seeds if draws or calm._has_drawn else ():
                    if calm._in_parts(sample, axes, seed) != found:
                        raise UnfitError(TIES)
        except (PluginError, UnportableError):
            raise UnfitError("does not take a part of its batch") from None
        finally:
            DRAWS.reset(token)
        found |= {CHANGED + name: AVERAGE for name in averaged}
        if found.keys() != set(real.skeleton.paths):
            raise UnfitError("returns other things for other rows")
        return [found[path] for path in real.skeleton.paths]

    def _in_parts(self, sample: Arguments, axes: Axes, seed: int) -> dict[str, Rule]:
        rows = sample.rows(axes)
        sizes = [first := 3 if rows > 6 else 1, rows - first]
        self.stage.load(self.call, self.values, is_strict=False)
        passes = []
        for arguments in (sample, *sample.split(axes, sizes)):
            if not self.stage.is_loaded:
                self.stage.load(self.call, self.values, is_strict=False)
            with Calm(seed) as calm:
                passes.append(self._forward(arguments, seed))
            self._has_drawn |= calm.has_drawn
        whole, *parts = passes
        if any(part.skeleton.digest != whole.skeleton.digest for part in parts):
            raise UnfitError("returns other things for other rows")
        paths, incoming = whole.skeleton.paths, list(map(pattern, whole.outputs))
        expected = sketched(OUTPUT, zip(paths, whole.outputs, strict=True))
        is_idle = any(
            one.requires_grad and one.numel() == 1 and not one for one in whole.outputs[:1]
        )
        if is_idle or has_nan(expected):
            raise InconclusiveError
        own, *columns = ([Output.of(one) for one in done.outputs] for done in passes)
        rules = [rule_for(one, others) for one, *others in zip(own, *columns, strict=True)]
        merges = [Merge(rule, others, sizes) for rule, *others in zip(rules, *columns, strict=True)]
        if [merge.shape for merge in merges] != [one.shape for one in own]:
            raise UnfitError(TIES)
        found = sketched(OUTPUT, zip(paths, (merge.value() for merge in merges), strict=True))
        shares = [merge.shares(one) for merge, one in zip(merges, incoming, strict=True)]
        with Calm(seed):
            expected |= self._backward(whole, incoming, seed)
            found |= self._joined_gradients(parts, shares, axes, seed)
        if has_nan(expected):
            raise InconclusiveError
        if difference(found, expected, self._is_coarse):
            raise UnfitError(TIES)
        return dict(zip(paths, rules, strict=True))

    def _joined_gradients(
        self, parts: Sequence[Forward], shares: Sequence[Sequence[Any]], axes: Axes, seed: int
    ) -> Arrays:
        total: Arrays = {}
        of_inputs = []
        for at, part in enumerate(parts):
            for name, one in self._backward(part, [each[at] for each in shares], seed).items():
                if name.startswith(PARAMETER):
                    total[name] = total.get(name, 0) + one
            pairs = zip(self._of_inputs, part.inputs, strict=True)
            of_inputs.append([torch.zeros_like(one) if g is None else g for g, one in pairs])
        joined = (
            (at, first + second if axis is None else torch.cat([first, second], axis))
            for at, (axis, first, second) in enumerate(zip(axes, *of_inputs, strict=True))
            if parts[0].inputs[at].requires_grad
        )
        return total | sketched(INPUT, joined)


def try_out(model: AnyModel, call: Call, values: Parcel, method: Any, *arguments: object) -> Any:
    """In an executor: a method of `Trial`."""
    backend = cast(CallBackend, model.backend)
    with device.watching_memory():
        return method(Trial(backend.stage, call, values.open(), backend.is_large), *arguments)
