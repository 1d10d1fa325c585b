"""Sending one call to the workers: its forward step, and the checks on what comes back."""

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, cast

import numpy as np
from torch import nn

from ....errors import PluginError, UnportableError
from ....options import naming_keywords
from ...encodings.fixed_point import Scales
from ...encodings.slotted import MOST_BYTES
from ...executor_pool import ExecutorPool
from ...units import StreamedUnits
from ..device import home_of
from ..reading import held, locate
from .arguments import Arguments, Axes
from .backend import CallBackend, CallStep, Report
from .following import Follower, NotNowError, Reading
from .inspection import Sample
from .learner import CallLearner
from .merging import Merge
from .passes import SentCall, Steps, reports_in
from .planner import HOME, Planner, Record, Request, Verdict
from .structure import UnfitError
from .summary import Summary

_MOST_ATTEMPTS, _MOST_FORMS = 12, 64
_SPARE_ROOM = 128
_CALLS_BETWEEN_CHECKS = 64
"""Of whether the workers' probe still gives what it gave, in case a change went unseen."""


class StaysHomeError(Exception):
    """The call is to run in the user's process, as it would unprotected."""


class _DoubtError(Exception):
    """These units did what no trial has seen."""

    def __init__(self, units: Mapping[int, Sample]) -> None:
        self.units = units


class Dispatcher:
    def __init__(self, learner: CallLearner, steps: Steps, batch_norm: str) -> None:
        self._learner, self._steps, self._model = learner, steps, learner.model
        self._backend = cast(CallBackend, learner.model.backend)
        self._executor = cast(ExecutorPool, learner.executor)
        self._unfinished = weakref.WeakSet[SentCall]()
        self._finished: list[SentCall] = []
        """Until the next call, since their other outputs may get a backward pass of their own."""
        self._follower = Follower(learner, lambda: steps.can_renew, lambda: bool(self._unfinished))
        self.root, self.spec = self._follower.root, self._backend.spec
        self.planner = Planner(
            self._backend, self._executor, self._follower, steps.compute, batch_norm
        )
        self.summary = Summary(self.root, steps.tell)
        self._calls = 0
        """That have gone out. Dropout follows it."""
        self._next_check = _CALLS_BETWEEN_CHECKS

    def state(self) -> dict[str, Any]:
        records = {key: asdict(record) for key, record in self.planner.records.items()}
        return {"calls": self._calls, "records": records, "scales": self._learner.scales}

    def load(self, state: Mapping[str, Any]) -> None:
        calls, scales = int(state["calls"]), dict(state["scales"])
        records = {key: Record(**record) for key, record in state["records"].items()}
        for one in scales.values():
            Scales(**one["scales"])
        self._calls, self.planner.records, self._learner.scales = calls, records, scales
        self.planner.forget()

    @naming_keywords
    def send(self, request: Request) -> Any:
        """What the call returns. Raises StaysHomeError."""
        self._finished.clear()
        if self._calls >= self._next_check and not self._unfinished:
            self._next_check = self._calls + _CALLS_BETWEEN_CHECKS
            if self._steps.has_moved():
                self._follower.renew(is_unseen=True)
        key, records = self.planner.key_of(request), self.planner.records
        try:
            if key not in records:
                if sum(one.startswith(f"{request.path}:") for one in records) >= _MOST_FORMS:
                    raise NotNowError("takes ever new kinds of arguments")
                records[key] = Record()
            return self._attempts(request, records[key])
        except (UnfitError, NotNowError) as error:
            if isinstance(error, UnfitError):
                records[key].limit(HOME, str(error))
            self.summary.stayed(request.path, str(error))
        raise StaysHomeError

    def _attempts(self, request: Request, record: Record) -> Any:
        doubted: Mapping[int, Sample] = {}
        tried: set[int] = set()
        for _ in range(_MOST_ATTEMPTS):
            if record.best == HOME:
                raise UnfitError(record.why)
            verdict, reading = self.planner.plan(request, list(doubted.values()))
            doubted, fallback = {}, HOME if verdict.axes is None else verdict.fallback
            try:
                sent = self._forward(request, record, verdict, reading)
            except _DoubtError as doubt:
                if (first := min(doubt.units)) not in tried:
                    doubted, tried = doubt.units, {*tried, first}
                    continue
                record.limit(fallback, "does other things for other rows")
            except UnfitError as error:
                record.limit(fallback, str(error))
            except (PluginError, UnportableError) as error:
                # If the batch is at fault, running it at home raises the user's own error.
                record.failures += 1
                if record.failures > 1:
                    record.limit(fallback, f"fails on a copy of the module ({error})")
                raise NotNowError(f"fails on a copy of the module ({error})") from None
            else:
                self._calls, record.calls = self._calls + 1, record.calls + 1
                why = record.why if verdict.axes is None and request.is_cut else ""
                self.summary.went(request, sent.units.sizes.tolist(), why, reading.is_alone)
                return self._result(sent, verdict)
            tried = set()
        raise NotNowError("does something new in each of its parts")

    def _forward(
        self, request: Request, record: Record, verdict: Verdict, reading: Reading
    ) -> SentCall:
        parts, sizes, axes = _divided(request, verdict)
        packed = [part.pack(axes) for part in parts]
        units = StreamedUnits(np.arange(len(parts)), np.array(sizes), packed)
        call = self._follower.call(
            request.path, self._calls, request.settings, verdict.changing, reading.values
        )
        size = max(part.size for part in parts)
        room = round(verdict.room[0] * max(1, size / verdict.room[1])) + _SPARE_ROOM
        room = min(room, MOST_BYTES // len(parts))
        step = CallStep(call, slots=len(parts), room=room, behind=verdict.behind(record))
        total = self._steps.total(step, units, reading.is_alone)
        reports, step = reports_in(total), total.input.state
        verdict.room = cast(Any, total.input.layout).needed(total.values), size
        self._check(request, verdict, parts, units, reports)
        columns = zip(verdict.rules, *(report.tensors for report in reports), strict=True)
        merges = [Merge(rule, outputs, sizes) for rule, *outputs in columns]
        values = self._backend.values(step.call)
        places = {n: locate(self.root, n) for n, v in values.items() if v.role == "trainable"}

        def on_read(path: str) -> None:
            record.reads[path] = record.reads.get(path, 0) + 1

        return SentCall(
            self._backend,
            self._executor,
            self._steps,
            step,
            values,
            parts,
            units,
            reports,
            verdict.skeleton.paths,
            merges,
            parameters={name: held(*place)[1] for name, place in places.items()},
            sparse={name for name, (holder, _) in places.items() if _is_sparse(holder)},
            is_alone=reading.is_alone,
            on_read=on_read,
            on_backward=self._on_backward,
        )

    def _check(
        self,
        request: Request,
        verdict: Verdict,
        parts: Sequence[Arguments],
        units: StreamedUnits,
        reports: Sequence[Report],
    ) -> None:
        for report in reports:
            if report.unfit:
                raise UnfitError(report.unfit)
        self._follower.reads[request.path].update(one.unsent for one in reports if one.unsent)
        graphs = self.planner.graphs[self.planner.key_of(request)]
        doubted = {
            at: (parts[at], self._model.task.seed_of(unit, self._calls))
            for at, (unit, report) in enumerate(zip(units.each(), reports, strict=True))
            if report.structure != verdict.skeleton.digest or report.graph not in graphs
        }
        if doubted:
            raise _DoubtError(doubted)

    def _result(self, sent: SentCall, verdict: Verdict) -> Any:
        """It also does to the module what the forward pass did."""
        outputs = sent.outputs(home_of(self.root), verdict.sources)
        if any(merge.requires_grad for merge in sent.merges):
            self._unfinished.add(sent)
        result, changes = verdict.skeleton.filled(outputs)
        for name, value in changes.items():
            holder, field = locate(self.root, name)
            if name in verdict.assigned:
                setattr(holder, field, value)
            else:
                held(holder, field)[1].data.copy_(value)
        return result

    def _on_backward(self, sent: SentCall) -> None:
        self._unfinished.discard(sent)
        self._finished.append(sent)
        if self._steps.is_open:
            self.summary.tell()


def _divided(request: Request, verdict: Verdict) -> tuple[Sequence[Arguments], list[int], Axes]:
    """The arguments of each unit, its rows, and where those are."""
    if verdict.axes is not None:
        sizes = request.sizes(verdict.axes)
        return request.parts[0].split(verdict.axes, sizes), sizes, verdict.axes
    sizes = [max(1, part.rows(part.cuts[0])) if part.cuts else 1 for part in request.parts]
    return request.parts, sizes, ()


def _is_sparse(holder: object) -> bool:
    return isinstance(holder, nn.Embedding | nn.EmbeddingBag) and holder.sparse
