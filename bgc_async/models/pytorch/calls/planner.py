"""Deciding how a call is computed. It takes the first exact way that is cheap:

1. It is split by rows, if a trial shows that the parts give the whole.
2. It runs at home and its children are tried, if a few of them hold most of its parameters.
3. It goes out whole, as one unit. So does a call with BatchNorm in training mode.
4. It stays at home, if it is small or cannot be sent. Its children are still tried.

A verdict holds for one *form* of a call: the structure of its arguments, which of their tensors
have rows that differ, and the flags and zeros among all that it reads. A new form is tried before
it goes out, and so is a unit whose graph has new kinds of operations. Old forms are tried again
after 16 calls, and then at growing intervals of up to 1,000. A way that has failed is not tried
again. No choice depends on the clock or on the workers, so every run makes the same ones.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from ....host.parcels import Parcel
from ...executor_pool import ExecutorPool
from ...units import unit_sizes
from ..reading import LOSS, Reader, module_at
from ..reference import LEAKS, collectors, on_the_original
from ..replica import CHILDREN, Inventory
from .arguments import Arguments, Axes
from .backend import CallBackend, report_of
from .following import Follower, NotNowError, Reading
from .inspection import Findings, Sample, inspect_call
from .merging import AVERAGE, SAME, TIES, Rule
from .running import CHANGED, Ambient, Callee
from .stage import Call
from .structure import Skeleton, UnfitError, short_digest
from .trial import InconclusiveError, Trial, Tried, try_out

HOME, WHOLE, SPLIT = range(3)
BATCH_NORM = "has BatchNorm in training mode"

_ROWS, _ROWS_IF_LARGE, _MOST_ROWS = 8, 3, 64
_MOST_TRIALS, _CALLS_FOR_ANOTHER_TRIAL, _LONGEST_INTERVAL = 48, 50, 1000
_CALLS_BETWEEN_CHECKS = 64
"""Of the copy against the user's module, in case a change went unseen."""
_BULKY_BYTES = 1 << 20


@dataclass
class Record:
    """What is known of a module's calls with one structure of arguments. It shapes later bits."""

    best: int = SPLIT
    why: str = ""
    calls: int = 0
    reads: dict[str, int] = field(default_factory=dict)
    """How often each output that may stay behind was read."""
    failures: int = 0

    def limit(self, way: int, why: str) -> None:
        if way < self.best:
            self.best, self.why = way, why

    def is_wanted(self, output: str) -> bool:
        """Whether it is read in most calls."""
        return self.reads.get(output, 0) >= max(2, self.calls / 2)


@dataclass(frozen=True, eq=False)
class Request:
    path: str
    parts: Sequence[Arguments]
    """One, unless the user has cut the batch."""
    settings: Ambient
    context: str
    """The forms of the calls that it is within. They may have set up hooks that collect."""
    micro_batch: int

    @property
    def cuts(self) -> list[Axes]:
        """The ways to find its rows."""
        return [] if self.path == LOSS else self.parts[0].cuts

    def sizes(self, axes: Axes) -> list[int]:
        sizes: list[int] = unit_sizes(self.parts[0].rows(axes), self.micro_batch).tolist()
        return sizes

    @cached_property
    def is_cut(self) -> bool:
        return any(self.sizes(axes)[1:] for axes in self.cuts[:1])


@dataclass(eq=False)
class Verdict:
    skeleton: Skeleton
    changing: list[str]
    assigned: Collection[str]
    sources: list[list[int]]
    rules: list[Rule]
    axes: Axes | None
    """None unless it is split."""
    fallback: int
    """The way to take if splitting fails."""
    has_loss: bool
    bulky: Collection[int]
    room: tuple[int, int]
    """The bytes that a unit's report took, and the size of its arguments."""
    due: int

    def behind(self, record: Record) -> list[int]:
        """Beside a loss, that is all with rows. Otherwise the first output is always read."""
        return [
            at
            for at, path in enumerate(self.skeleton.paths)
            if (at or self.has_loss)
            and (self.axes is None or isinstance(self.rules[at], int))
            and not (path.startswith(CHANGED) or record.is_wanted(path))
        ]


class Planner:
    def __init__(
        self,
        backend: CallBackend,
        executor: ExecutorPool,
        follower: Follower,
        compute: Callable[[Callable[[], Any]], Any],
        batch_norm: str,
    ) -> None:
        """`compute` runs some work in the thread that owns the executor."""
        self._executor = executor
        self._backend, self._follower, self._compute = backend, follower, compute
        self._root, self._batch_norm = follower.root, batch_norm
        self.heavy: Collection[str] = ()
        self.records: dict[str, Record] = {}
        self.graphs: dict[str, set[str]] = {}
        self._trials: dict[str, int] = {}
        self._verdicts: dict[str, Verdict] = {}

    def key_of(self, request: Request) -> str:
        is_training = self._module(request).training
        form = request.parts[0].form, request.context, request.is_cut, is_training
        return f"{request.path}:{short_digest(form)}"

    def _module(self, request: Request) -> Any:
        return module_at(self._root, "" if request.path == LOSS else request.path)

    def forget(self) -> None:
        self._verdicts.clear()

    def plan(self, request: Request, doubted: Sequence[Sample]) -> tuple[Verdict, Reading]:
        """Raises UnfitError or NotNowError if it stays at home. Doubted units are tried first."""
        record = self.records[key := self.key_of(request)]
        if any(map(nn.parameter.is_lazy, self._module(request).parameters())):
            raise NotNowError("has lazy layers with no shape yet")
        reading = self._follower.read(request.path)
        verdict = self._verdicts.get(self._form(request, reading.values))
        is_barred = verdict and verdict.axes is not None and record.best < SPLIT
        if not verdict or doubted or is_barred or record.calls >= verdict.due:
            self._trials[key] = self._trials.get(key, 0) + 1
            if self._trials[key] > _MOST_TRIALS + record.calls / _CALLS_FOR_ANOTHER_TRIAL:
                raise UnfitError("keeps changing its form")
            verdict, reading = self._try(request, record, doubted)
            self._verdicts[self._form(request, reading.values)] = verdict
        elif record.calls % _CALLS_BETWEEN_CHECKS == 0:
            self._check_copy(request, request.parts[0], Parcel(reading.values), verdict.axes)
        if set(verdict.bulky) - set(verdict.behind(record)):
            raise UnfitError(
                "returns far more numbers than its last layer takes, and they are read"
            )
        return verdict, reading

    def _form(self, request: Request, values: Inventory) -> str:
        arguments, cuts = request.parts[0], request.cuts if request.is_cut else []
        odd = [list(map(bool, arguments.odd_rows(axes))) for axes in cuts[:1]]
        outlines = [(name, value.role, _outline(value.tree)) for name, value in values.items()]
        facts = self.key_of(request), self._follower.renewals, request.settings
        return short_digest([facts, cuts, odd, outlines])

    def _try(
        self, request: Request, record: Record, doubted: Sequence[Sample]
    ) -> tuple[Verdict, Reading]:
        few = _ROWS_IF_LARGE if self._backend.is_large else _ROWS
        for rows in (few, _MOST_ROWS):
            with suppress(InconclusiveError):
                return self._try_on(rows, request, record, doubted)
        raise NotNowError("gives NaN, or no loss")

    def _try_on(
        self, rows: int, request: Request, record: Record, doubted: Sequence[Sample]
    ) -> tuple[Verdict, Reading]:
        sample, findings = self._inspect(rows, request, doubted)
        self._follower.reads[request.path].update(findings.reads)
        reading = self._follower.read(request.path)
        values = Parcel(reading.values)
        real: Tried = self._trial(request, values, Trial.compare, sample, findings.sketches)
        self.graphs.setdefault(self.key_of(request), set()).add(real.graph)
        norms = self._norms(reading.values)
        verdict = self._whole(request, record, sample[0], real, findings, norms)
        if request.is_cut and norms and self._batch_norm == "whole":
            record.limit(WHOLE, BATCH_NORM)
        if request.is_cut and record.best == SPLIT:
            try:
                verdict = self._split(rows, request, doubted, real, reading.values, verdict, norms)
            except UnfitError as error:
                record.limit(verdict.fallback, str(error))
        if record.best == HOME:
            raise UnfitError(record.why)
        self._check_copy(request, sample[0], values, verdict.axes)
        size = len(report_of(real, verdict.behind(record)).pack(False))
        return replace(verdict, room=(size, sample[0].size)), reading

    def _trial(self, request: Request, values: Parcel, method: object, *arguments: object) -> Any:
        call = Call(request.path, -1, request.settings, (), {})
        work = partial(self._executor.call, try_out, call, values, method, *arguments)
        return self._compute(work)

    def _check_copy(
        self, request: Request, arguments: Arguments, values: Parcel, axes: Axes | None
    ) -> None:
        """Against the user's module itself, on two rows if the call can be split."""
        if axes is not None and not self._norms(self._follower.reads[request.path]):
            arguments = _some_rows(arguments, axes, 2)
        if copy := self._trial(request, values, Trial.calm_pass, arguments.copied()):
            callee = Callee(self._root, self._follower.loss, request.path)
            run = callee.plain(arguments, request.settings)
            own, has_leaked = on_the_original(self._root, run, may_write_parameters=False)
            if found := LEAKS if has_leaked else copy.difference(own):
                raise UnfitError(found)
        elif request.context and collectors():
            raise UnfitError("may hand out tensors to the call that it is within")

    def _inspect(
        self, rows: int, request: Request, doubted: Sequence[Sample]
    ) -> tuple[Sample, Findings]:
        """On a few rows, if the module takes those."""
        arguments = request.parts[0]
        callee = Callee(self._root, self._follower.loss, request.path)
        facts = self._backend.spec, callee, request.settings, self.heavy
        inspection = partial(inspect_call, *facts, seat=self._executor.recipe.seat)
        choices = (
            [axes for axes in request.cuts if arguments.rows(axes) > rows] if not doubted else []
        )
        for axes in choices:
            sample = _some_rows(arguments, axes, rows), 0
            if not (findings := inspection([sample])).error:
                return sample, findings
        samples = [(one.copied(), seed) for one, seed in doubted or [(arguments, 0)]]
        if (findings := inspection(samples)).error:
            raise NotNowError(f"raises {findings.error}")
        return samples[0], findings

    def _norms(self, values: Collection[str]) -> list[str]:
        """The BatchNorms that it calls in training mode, each as the prefix of its attributes."""
        return [
            prefix
            for path, part in self._root.named_modules()
            if isinstance(part, _BatchNorm) and part.training
            if (prefix := f"{path}." if path else "") + CHILDREN in values
        ]

    def _whole(
        self,
        request: Request,
        record: Record,
        sample: Arguments,
        real: Tried,
        findings: Findings,
        norms: Collection[str],
    ) -> Verdict:
        paths, outputs = real.skeleton.paths, real.outputs
        rules: list[Rule] = [SAME] * len(paths)
        if request.path == LOSS:
            is_norm = [path[len(CHANGED) : path.rfind(".") + 1] in norms for path in paths[2:]]
            rules = [0, 0, *(AVERAGE if one else SAME for one in is_norm)]
        growth = request.parts[0].size / sample.size
        return Verdict(
            real.skeleton,
            real.changed,
            real.assigned,
            real.sources,
            rules,
            axes=None,
            fallback=HOME if findings.has_heavy_children or request.path == LOSS else WHOLE,
            has_loss=any(one.requires_grad and not one.ndim for one in outputs[:1]),
            bulky=[
                at
                for at, one in enumerate(outputs)
                if one.numel() == findings.head_size and one.nbytes * growth > _BULKY_BYTES
            ],
            room=(0, 1),
            due=record.calls + min(15 * record.calls + 16, _LONGEST_INTERVAL),
        )

    def _split(
        self,
        rows: int,
        request: Request,
        doubted: Sequence[Sample],
        real: Tried,
        values: Inventory,
        whole: Verdict,
        norms: Collection[str],
    ) -> Verdict:
        reader, prefix = Reader(self._root), f"{request.path}." if request.path else ""
        # Other rows may read other tensors.
        more = reader.values(name for name in reader.tensors if name.startswith(prefix))
        parcel = Parcel(more | values)
        first = None
        for axes in request.cuts:
            if request.parts[0].rows(axes) < 2:
                continue
            sample = _some_rows(request.parts[0], axes, rows)
            with suppress(RuntimeError):
                sample = sample.joined(doubted[0][0], axes) if doubted else sample
            try:
                rules = self._trial(request, parcel, Trial.rules, real, sample, axes, norms)
                return replace(whole, rules=rules, axes=axes)
            except UnfitError as error:
                first = first or error
        raise first or UnfitError(TIES)


def _some_rows(arguments: Arguments, axes: Axes, count: int) -> Arguments:
    """They differ in every tensor whose rows differ."""
    total, chosen = arguments.rows(axes), dict.fromkeys([0, *arguments.odd_rows(axes)])
    for row in (total - 1, *range(0, total, max(1, total // count))):
        if len(chosen) < count:
            chosen[row] = None
    return arguments.take(axes, sorted(chosen))


def _outline(tree: Any) -> object:
    """Text, flags, kinds, and which numbers are zero."""
    if not isinstance(tree, list):
        return tree if tree is None or isinstance(tree, str) else bool(tree)
    kind, children, label = tree
    return kind, list(map(_outline, children)), label[0] if kind in ("tensor", "array") else label
