"""A call that has gone out, as a node in autograd. Its backward pass is a second verified step."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from ....errors import BgcError, PluginError
from ....host.allocator import LARGE_DIMENSION, release_freed_memory
from ....samples import Array
from ...backend import cut
from ...encodings.slotted import SlottedLayout
from ...executor import AnySum
from ...executor_pool import ExecutorPool
from ...model import Model
from ...results import on_host
from ...units import StreamedUnits
from ..memory import raw, same_bytes
from ..replica import Inventory, differences
from ..trees import scaled
from .arguments import Arguments
from .backend import BACKWARD, READ, CallBackend, CallStep, Report, with_incoming
from .derivatives import HAS_CHANGED, Repeat, differentiable, is_batched, pulled_back
from .later import Later, placeholder
from .links import linked
from .merging import Merge
from .structure import UnfitError

T = TypeVar("T")
Gradients = list[Tensor | None]

_ROOM_FOR_A_LABEL = 160


class Steps(Protocol):
    """The running cluster, as the user's thread sees it."""

    @property
    def is_open(self) -> bool: ...

    @property
    def can_renew(self) -> bool: ...

    def compute(self, work: Callable[[], T], /) -> T:
        """In the thread that owns the executor."""

    def total(self, step: CallStep, units: StreamedUnits, is_alone: bool) -> AnySum: ...

    def has_moved(self) -> bool: ...

    def tell(self, text: str, is_warning: bool) -> None: ...


def reports_in(total: AnySum) -> list[Report]:
    layout = cast(SlottedLayout, total.input.layout)
    if layout.needed(total.values) > layout.room:
        raise UnfitError("returns more than a step can hold")
    try:
        return list(map(Report.unpack, layout.payloads(total.values)))
    except (ValueError, TypeError, LookupError, RuntimeError, StopIteration) as error:
        raise BgcError(
            "the workers' answer cannot be read, so more of them lie than the run tolerates. Use a "
            "higher tolerate, or other machines."
        ) from error


@dataclass(eq=False)
class SentCall:
    """It has its own copy of all that the call read, whatever the loop does afterwards."""

    backend: CallBackend
    executor: ExecutorPool
    steps: Steps
    step: CallStep
    values: Inventory
    parts: Sequence[Arguments]
    units: StreamedUnits
    reports: Sequence[Report]
    paths: Sequence[str]
    merges: Sequence[Merge]
    parameters: Mapping[str, nn.Parameter]
    sparse: set[str]
    """The parameters whose gradients are sparse."""
    is_alone: bool
    on_read: Callable[[str], None]
    on_backward: Callable[["SentCall"], None]

    def __post_init__(self) -> None:
        self._inputs = [one for part in self.parts for one in part.tensors]
        self._complete: list[Report] = []
        self._unread = {at for at, merge in enumerate(self.merges) if not merge.is_here}

    def outputs(self, device: torch.device, sources: Sequence[Sequence[int]]) -> list[Tensor]:
        """`sources` says which of them each was computed from."""
        outputs = _Node.apply(self, device, *self._inputs, *self.parameters.values())  # type: ignore[no-untyped-call]
        node = next((one.grad_fn for one in outputs if one.grad_fn), None)
        outputs = linked(outputs, sources, lambda *arguments: _sent_of(node).flow(*arguments))
        for at, merge in enumerate(self.merges):
            if not merge.is_here:
                Later.become(outputs[at], partial(self._fetch, at, device))
        return list(outputs)

    def _again(self, kind: str, **changes: Any) -> CallStep:
        """The constants may have changed since."""
        call = self.step.call
        call = replace(call, changes=differences(self.values, self.backend.base_of(call.path)))
        return replace(self.step, call=call, kind=kind, **changes)

    def _at_home(self, step: CallStep, units: StreamedUnits, at: int) -> Any:
        return self._compute(Model.run, step, units.take(np.array([at])), 0)

    def _compute(self, *call: Any) -> Any:
        return self.steps.compute(partial(self.executor.call, *call))

    def _fetch(self, at: int, device: torch.device) -> Tensor:
        """The main node repeats the forward pass, which gives the bits that the workers have."""
        if not self._complete:
            step, count = self._again(READ, behind=()), len(self.parts)
            again = [
                Report.unpack(self._at_home(step, self.units, one).payload) for one in range(count)
            ]
            if not all(map(_agree, self.reports, again)):
                raise PluginError(
                    f"this output can no longer be read: {HAS_CHANGED}. Read it earlier."
                )
            self._complete = again
        self._unread.discard(at)
        self.on_read(self.paths[at])
        tensors: list[Any] = [cast(Any, report.tensors[at]).tensor for report in self._complete]
        with torch.no_grad(), torch.inference_mode(False):
            return self.merges[at].value(tensors).to(self.merges[at].place(device))

    def gradients(self, incoming: Sequence[Tensor | None]) -> Gradients:
        """Of the inputs, and then of the parameters."""
        self.on_backward(self)
        if any(incoming[at] is not None for at in self._unread):
            raise PluginError(
                "compiled code used a large output that was still with the workers. Give it "
                "`output.clone()`, which fetches it."
            )
        if torch.is_grad_enabled() or any(map(is_batched, incoming)):
            return self._differentiable(incoming)
        shares = [merge.shares(one) for merge, one in zip(self.merges, incoming, strict=True)]
        packed = [
            with_incoming(unit, [each[at] for each in shares])
            for at, unit in enumerate(self.units.packed)
        ]
        units = replace(self.units, packed=packed)
        room = max(
            sum(_ROOM_FOR_A_LABEL + one.nbytes * one.requires_grad for one in part.tensors)
            for part in self.parts
        )
        step = self._again(BACKWARD, room=room + _ROOM_FOR_A_LABEL, behind=(), loss=self._loss())
        # Infinity has no fixed point, and a GradScaler must see just where it is.
        is_finite = all(one.isfinite().all() for one in incoming if one is not None)
        found = self._verified(step, units) if is_finite and self.steps.is_open else None
        reports, own = found or self._in_floats(step, units)
        of_inputs = (one.tensor if one else None for report in reports for one in report.tensors)
        pairs = zip(self._inputs, of_inputs, strict=True)
        return [
            *(None if gradient is None else gradient.to(one.device) for one, gradient in pairs),
            *(
                one.to_sparse(1) if one is not None and name in self.sparse else one
                for name, one in zip(self.parameters, own, strict=True)
            ),
        ]

    def _loss(self) -> float | None:
        first = self.merges[0]
        is_loss = first.requires_grad and first.is_here and not first.shape
        return value if is_loss and np.isfinite(value := first.value().item()) else None

    def _verified(
        self, step: CallStep, units: StreamedUnits
    ) -> tuple[list[Report], Gradients] | None:
        if sum(one.numel() for one in self.parameters.values()) > LARGE_DIMENSION:
            release_freed_memory()
        total = self.steps.total(step, units, self.is_alone)
        layout = cast(SlottedLayout, total.input.layout)
        if not layout.inner.is_finite(layout.fixed(total.values)):
            return None
        mean = total.mean()
        pieces = cut(mean.integers, {name: one.shape for name, one in self.parameters.items()})
        return reports_in(total), [
            scaled(pieces[name], mean.factor, one) if is_used else None
            for (name, one), is_used in zip(self.parameters.items(), mean.used, strict=True)
        ]

    def _in_floats(self, step: CallStep, units: StreamedUnits) -> tuple[list[Report], Gradients]:
        reports, sums = [], dict[int, Array]()
        for position in range(len(self.parts)):
            result = self._at_home(step, units, position)
            reports.append(Report.unpack(result.payload))
            with np.errstate(all="ignore"):
                for at in np.flatnonzero(result.used).tolist():
                    sums[at] = sums.get(at, 0) + on_host(result.gradient[at])
        return reports, [
            torch.from_numpy(sums[at]).to(one).view_as(one) if at in sums else None
            for at, one in enumerate(self.parameters.values())
        ]

    def _repeat(self) -> tuple[Repeat, list[Tensor]]:
        """The call again, with its seeds, and the tensors that its outputs come from."""
        call, seed_of = self._again(READ).call, self.executor.task.seed_of
        seeds = [seed_of(unit, call.number) for unit in self.units.each()]
        repeat = Repeat(call, self.units.packed, seeds, [*self.parameters], self.paths, self.merges)
        return repeat, [*self._inputs, *self.parameters.values()]

    def flow(self, at: int, gradient: Tensor, earlier: Sequence[int]) -> Gradients:
        """What one output's gradient gives to outputs that it was computed from."""
        repeat, sources = self._repeat()
        function = partial(repeat.flows, at, earlier)
        found = differentiable(self._compute, function, [*sources, gradient])
        return [None if one is None else one.to(gradient.device) for one in found]

    def _differentiable(self, incoming: Sequence[Tensor | None]) -> Gradients:
        """For `create_graph=True`, and for many gradients at once."""
        repeat, sources = self._repeat()
        return pulled_back(self._compute, repeat.values, sources, incoming)


def _agree(first: Report, again: Report) -> bool:
    return first.structure == again.structure and all(
        same_bytes(raw(one.tensor), raw(other.tensor))
        for one, other in zip(first.tensors, again.tensors, strict=True)
        if one and other and one.tensor is not None and other.tensor is not None
    )


def _sent_of(node: Any) -> SentCall:
    if not isinstance(sent := node.sent(), SentCall):
        raise RuntimeError(
            "Trying to backward through the graph a second time. Specify retain_graph=True."
        )
    return sent


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, sent: SentCall, device: torch.device, *sources: Tensor) -> Any:
        outputs = [
            merge.value().to(merge.place(device))
            if merge.is_here
            else placeholder(merge.shape, merge.dtype, merge.place(device))
            for merge in sent.merges
        ]
        pairs = zip(outputs, sent.merges, strict=True)
        context.mark_non_differentiable(*(one for one, merge in pairs if not merge.requires_grad))
        context.set_materialize_grads(False)
        context.sent = lambda: sent
        return tuple(outputs)

    @staticmethod
    def backward(context: Any, *incoming: Tensor | None) -> Any:
        sent = _sent_of(context)
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            # A loop may keep its losses, and each would keep a copy of the weights.
            context.sent = weakref.ref(sent)
        if all(one is None for one in incoming):
            return (None,) * len(context.needs_input_grad)
        return None, None, *sent.gradients(incoming)
