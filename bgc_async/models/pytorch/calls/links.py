"""The gradients that flow between the outputs of one call, as from a loss to its hidden states.

The workers' backward pass has those flows inside it, so they are needed here only if the script
looks at them: through a hook, `retain_grad`, or `torch.autograd.grad`. Then the main node computes
them, autograd is given them, and they are taken off again before the workers' pass.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..weighing import graph
from .later import Later

Flow = Callable[[int, Tensor, Sequence[int]], Sequence[Tensor | None]]
"""From an output and its gradient to the gradients of some earlier outputs."""


def sources_of(outputs: Sequence[Tensor]) -> list[list[int]]:
    """For each, those among them that it was computed from."""
    edges = [{edge for node in graph(one) for edge in node.next_functions} for one in outputs]
    own = [(one.grad_fn, one.output_nr) if one.grad_fn else None for one in outputs]
    return [[at for at, edge in enumerate(own) if edge in behind] for behind in edges]


def linked(outputs: Sequence[Tensor], sources: Sequence[Sequence[int]], flow: Flow) -> list[Tensor]:
    found, links = list(outputs), _Links(flow)
    involved = {at for at, own in enumerate(sources) if own}.union(*sources)
    for at in sorted(involved, key=lambda at: (len(sources[at]), at)):
        if found[at].requires_grad:
            earlier = [one for one in sources[at] if found[one].requires_grad]
            tensors = links.marker, found[at], *(found[one] for one in earlier)
            found[at] = _Link.apply(links, at, earlier, *tensors)  # type: ignore[no-untyped-call]
            links.watch(at, found[at])
    return found


class _Links:
    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self.marker: Any = torch.zeros((), requires_grad=True).clone()
        self._watched: dict[int, tuple[weakref.ref[Tensor], Any]] = {}
        self._added: dict[int, Tensor] = {}
        self._task = -1

    def watch(self, at: int, output: Tensor) -> None:
        # Its table of hooks outlives it.
        output.register_hook(lambda gradient: None).remove()  # type: ignore[no-untyped-call]
        self._watched[at] = weakref.ref(output), output._backward_hooks

    def _is_looked_at(self, at: int) -> bool:
        reference, hooks = self._watched[at]
        if (output := reference()) is None or type(output) is Later:
            return bool(hooks)
        # Only a backward pass that was given its own inputs leaves the marker out.
        has_inputs = not torch._C._will_engine_execute_node(self.marker.grad_fn)
        return bool(hooks) or output.retains_grad or has_inputs

    def backward(self, at: int, earlier: Sequence[int], gradient: Tensor | None) -> list[Any]:
        """The output's own gradient, and those of the earlier ones."""
        if self._task != (task := torch._C._current_graph_task_id()):
            self._task, self._added = task, {}
        flows: dict[int, Tensor | None] = {}
        if gradient is not None:
            gradient = gradient - self._added.pop(at) if at in self._added else gradient
            if wanted := list(filter(self._is_looked_at, earlier)):
                flows = dict(zip(wanted, self._flow(at, gradient, wanted), strict=True))
        for one, flow in flows.items():
            if flow is not None:
                self._added[one] = self._added[one] + flow if one in self._added else flow
        return [gradient, *map(flows.get, earlier)]


class _Link(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, links: _Links, at: int, earlier: list[int], *tensors: Tensor) -> Any:
        context.place = links, at, earlier
        context.set_materialize_grads(False)
        return tensors[1].detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor | None) -> Any:
        links, at, earlier = context.place
        return None, None, None, None, *links.backward(at, earlier, gradient)
