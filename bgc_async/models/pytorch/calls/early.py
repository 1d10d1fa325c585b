"""Taking each parameter's gradient from a backward pass as it comes, so that none is kept."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...results import Piece
from ..trees import as_piece
from ..weighing import behind

Take = Callable[[int, Piece], None]
"""Is given a term of one parameter's gradient, and where that starts among all of them."""

_LARGE_FROM, _FEW_USES = 1 << 20, 4


@contextmanager
def handing_over(
    parameters: Sequence[Tensor], ends: Sequence[GradientEdge], take: Take | None
) -> Iterator[dict[int, Tensor]]:
    """Gives an empty tensor for each parameter that has had a gradient, by its id."""
    if take is None:
        yield {}
        return
    offsets = accumulate((one.numel() for one in parameters), initial=0)
    starts, taken = dict(zip(map(id, parameters), offsets, strict=False)), dict[int, Tensor]()

    def hand_over(parameter: Tensor, term: Tensor | None) -> None:
        if term is not None:
            take(starts[id(parameter)], as_piece(term.to_dense()))
            taken[id(parameter)] = torch.empty(0)

    def after_the_sum(parameter: Tensor) -> None:
        hand_over(parameter, parameter.grad)
        parameter.grad = None

    def after_a_use(parameter: Tensor, at: int, terms: Any, _: object) -> Any:
        hand_over(parameter, terms[at])
        return (*terms[:at], None, *terms[at + 1 :])

    with ExitStack() as hooks:
        for one in parameters:
            hooks.enter_context(one.register_post_accumulate_grad_hook(after_the_sum))  # type: ignore[no-untyped-call]
        for one, node, at in _uses_of_tied(parameters, ends):
            hooks.enter_context(node.register_hook(partial(after_a_use, one, at)))
        yield taken


def _uses_of_tied(
    parameters: Sequence[Tensor], ends: Sequence[GradientEdge]
) -> Iterator[tuple[Tensor, Any, int]]:
    """Each large parameter that is used a few times, with the node and the input of each use.

    Autograd would hold both terms of a tied embedding and their sum at once.
    """
    large = {id(one): one for one in parameters if one.numel() >= _LARGE_FROM}
    uses = defaultdict[int, list[tuple[Any, int]]](list)
    for node in behind(end.node for end in ends) if large else ():
        for at, (source, _) in enumerate(node.next_functions):
            if id(leaf := getattr(source, "variable", None)) in large:
                uses[id(leaf)].append((node, at))
    for key, found in uses.items():
        # A hook on the parameter is due the whole sum.
        if 1 < len(found) <= _FEW_USES and not large[key]._backward_hooks:
            yield from ((large[key], node, at) for node, at in found)
