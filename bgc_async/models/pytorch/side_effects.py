"""Telling what a forward pass merely caches from what it means to carry over.

Every micro-batch starts from the step's state. A cache can be thrown away after each. A counter or
a teacher's weights would then stand still, so their changes are averaged and verified, as those of
buffers are.

If `forward` changes:

- a buffer, or a number or tensor that keeps moving or affects later passes, its change is averaged
  over the step. So a counter advances by one a step;
- a count of rows, such as a metric's, the same happens, which misses most rows. A warning names it;
- `requires_grad`, as `set_adapter` does, the parameter gets its gradient, and stays frozen in the
  user's module;
- a cache, or a projection such as `max_norm`, that is thrown away, and fills again;
- the form of something that affects later passes, such as None to a tensor, the run stops, with its
  name and the fix;
- a list that only grows, a warning says that it will stay as it is.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

import numpy as np
from torch import nn

from ...errors import InputError
from ..results import UnitResult
from ..units import Units
from .replica import (
    HOOKS,
    Differences,
    Inventory,
    Replica,
    differences,
    hooks_of,
    owner_of,
    put,
    shown,
)
from .values import Capture, Value
from .weighing import distance

_NEGLIGIBLE = 1e-4
_LONG_RUN = 4096


@dataclass(frozen=True)
class SideEffects:
    """What becomes of each attribute that a forward pass is known to change."""

    carried: Mapping[str, bool] = field(default_factory=dict)
    """Whether its plain whole numbers stay whole."""
    caches: Sequence[str] = ()
    thawed: Sequence[str] = ()
    """Frozen parameters for which a pass turns on `requires_grad`, as choosing an adapter does."""
    metrics: Sequence[str] = ()
    """The scalars that a pass has returned beside its loss."""

    def with_gradients(self, values: Mapping[str, Value]) -> list[str]:
        return [n for n, value in values.items() if value.role == "trainable" or n in self.thawed]

    def untracked(self, start: Mapping[str, Value], changes: Differences) -> list[str]:
        return [
            name
            for name, value in changes.items()
            if name not in self.caches
            and not (name in self.carried and can_carry(start.get(name), value))
        ]


def can_carry(old: Value | None, new: Value | None) -> bool:
    return bool(old and new and old.is_real and (old.role, old.outline) == (new.role, new.outline))


def change(old: Value, new: Value) -> np.ndarray:
    """A constant may be infinite, as in a mask. One that leaves infinity counts from 0."""
    before, after = old.numbers(), new.numbers()
    origin = np.where(np.isinf(before), 0, before)
    is_same = (after == before) | (np.isnan(after) & np.isnan(before))
    return np.subtract(after, origin, out=np.zeros_like(before), where=~is_same)


def advanced(old: Value, mean: np.ndarray, keeps_whole: bool) -> Value:
    before = old.numbers()
    return old.with_numbers(np.where(np.isinf(before) & (mean != 0), 0, before) + mean, keeps_whole)


class SideEffectFinder:
    """`run` computes a unit on the replica as it is, and leaves it changed."""

    def __init__(
        self, replica: Replica, run: Callable[[Units], UnitResult], warn: Callable[[str], None]
    ) -> None:
        self._replica, self._run, self._warn = replica, run, warn

    def find(self, known: SideEffects, unit: Units, other: Units) -> SideEffects:
        """`known`, with a place for all that `unit` changes."""
        replica = self._replica
        replica.has_undone = False
        with replica.borrowed():
            self._run(unit)
            first = replica.changes()
        if stuck := list(replica.changes()):
            raise _refusal(stuck[:1], "cannot be put back")
        # A flag that says "the hooks are in place" must stay for as long as they do.
        self._kept = known.caches if any(name.endswith(HOOKS) for name in first) else ()
        start, untracked = replica.start, known.untracked(replica.start, first)
        able = [name for name in untracked if can_carry(start.get(name), first[name])]
        carried = [name for name in able if start[name].role == "buffer"]
        rest = [name for name in untracked if name not in carried and not self._is_projected(name)]
        if rest:
            with replica.borrowed():
                self._after(unit, keep=rest)
                self._run(unit)
                second = {**start, **replica.changes()}
            carried += [n for n in rest if n in able and _drifts(start[n], first[n], second[n])]
            restless = {
                name: later
                for name in rest
                if name not in carried and (later := _much_later(first[name], second.get(name)))
            }
            matters = partial(self._matters, unit=unit, other=other, restless=restless)
            if (idle := [name for name in rest if name not in carried]) and matters(idle):
                fixed = [name for name in idle if name not in able]
                if not (fixed and matters(fixed)):
                    carried += [name for name in idle if name in able]
                # A cache may span a buffer and an attribute, such as a table and its length.
                elif not matters([*idle, *(tables := self._settled(carried, unit, first))]):
                    carried = [name for name in carried if name not in tables]
                else:
                    raise _refusal(fixed, "changes its form and affects later passes")
            self._tell_of_stillness(name for name in restless if name not in carried)
        elif replica.has_undone and not known.caches and self._matters([], unit, other, {}):
            raise _refusal(["state"], "cannot be described, and affects later passes")
        self._tell_of_stillness(self._restless_hooks(unit))
        whole = {name: _stays_whole(start[name], first[name]) for name in carried}
        caches = [name for name in untracked if name not in carried]
        return replace(known, carried={**known.carried, **whole}, caches=[*known.caches, *caches])

    def _tell_of_stillness(self, names: Iterable[str]) -> None:
        for name in names:
            self._warn(
                f"the module's {shown([name])} changes in each forward pass, but has no fixed form "
                "that could carry over. It will stay as it is."
            )

    def _settled(self, names: list[str], unit: Units, first: Differences) -> list[str]:
        """Those that a second pass leaves as the first one did."""
        with self._replica.borrowed():
            self._run(unit)
            self._run(unit)
            start, second = self._replica.start, self._replica.changes()
        return [name for name in names if not _drifts(start[name], first[name], second.get(name))]

    def _restless_hooks(self, unit: Units) -> list[str]:
        """Hooks that are objects, and keep count of something."""
        module = self._replica.module
        names = [name for name in self._replica.start if name.endswith(HOOKS)]
        if not names:
            return []
        hooks = {name: hooks_of(owner_of(module, name)[0]) for name in names}

        def after_a_pass() -> Inventory:
            self._run(unit)
            capture = Capture(chain(module.modules(), module.parameters(), module.buffers()))
            return {name: capture("attribute", held).kept() for name, held in hooks.items()}

        with self._replica.borrowed():
            return list(differences(after_a_pass(), after_a_pass()))

    def _is_projected(self, name: str) -> bool:
        """max_norm rescales the rows that it reads. That settles, though not to the last bit."""
        owner, last = owner_of(self._replica.module, name)
        is_table = isinstance(owner, nn.Embedding | nn.EmbeddingBag)
        return is_table and last == "weight" and owner.max_norm is not None

    def _after(self, unit: Units, keep: Collection[str]) -> None:
        self._run(unit)
        kept = {*keep, *self._kept}
        self._replica.reset(name for name in self._replica.changes() if name not in kept)

    def _matters(self, names: list[str], unit: Units, other: Units, restless: Inventory) -> bool:
        """Whether a unit's gradient depends on what an earlier one left in these attributes."""
        for earlier, later in (unit, other), (other, unit):
            with self._replica.borrowed():
                fresh = self._run(later)
            with self._replica.borrowed() as module:
                self._after(earlier, keep=names)
                for name in restless.keys() & set(names):
                    put(module, name, restless[name])
                try:
                    if distance([(1, fresh), (-1, self._run(later))]) > _NEGLIGIBLE:
                        return True
                except Exception:
                    return True
        return False


def _drifts(start: Value, first: Value | None, second: Value | None) -> bool:
    if not (first and second and can_carry(first, second)):
        return False
    once, again = np.abs(change(start, first)).sum(), np.abs(change(first, second)).sum()
    return bool(again > _NEGLIGIBLE * once)


def _much_later(first: Value | None, second: Value | None) -> Value | None:
    """What a value that keeps changing might be after many passes. None if it has settled."""
    if not (first and second):
        return None
    if can_carry(first, second):
        step = change(first, second)
        is_moving = np.abs(step).sum() > _NEGLIGIBLE * np.abs(np.nan_to_num(first.numbers())).sum()
        return advanced(first, _LONG_RUN * step, keeps_whole=True) if is_moving else None
    if not second.arrays and isinstance(tree := second.tree, list) and tree[0] == "list":
        return replace(second, tree=["list", tree[1] + tree[1][-1:] * _LONG_RUN, None])
    return None if first.equals(second) else second


def _stays_whole(old: Value, new: Value | None) -> bool:
    return bool(new and repr(old.with_numbers(new.numbers()).tree) == repr(new.tree))


def _refusal(names: Iterable[str], problem: str) -> InputError:
    return InputError(
        f"a forward pass changes the module's {shown(names)}, which {problem}. "
        "Micro-batches are computed apart, so only numbers and tensors of a fixed shape can carry "
        "over. Keep it in a buffer of a fixed shape, or set it in your loop, not in forward()."
    )
