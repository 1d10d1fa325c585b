"""The dispatch mode, and the switches that keep fused kernels from being chosen ahead of it."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._pytree import tree_leaves

from ..errors import UnportableError
from . import draws, losses, norms, pointwise, products, reductions, resampling, scatters
from .arguments import ArgumentCheck
from .halves import HALVES, has_halves, in_float32
from .handover import Watch, refusing_handovers
from .registry import (
    ANY_DTYPE,
    COMPOSITE,
    EXACT,
    OPERATORS,
    base_name,
    has_fractions,
    is_composite,
    is_exact,
    is_view,
)

_REGISTERED = draws, losses, norms, pointwise, products, reductions, resampling, scatters
_COVERED = {
    torch.float32,
    torch.bool,
    torch.uint8,
    torch.int8,
    torch.int16,
    torch.int32,
    torch.int64,
}
_UNROUNDED = *HALVES, torch.float64
_NO_DISPATCH = Tensor.__torch_dispatch__
Handler = Callable[..., Any]


class Portable(Watch):  # type: ignore[no-untyped-call]
    def __init__(self, is_strict: bool) -> None:
        super().__init__(strays=[])
        self._is_strict, self._decomposing = is_strict, list[Any]()
        self.widens = is_strict
        self._thread, self._calls = threading.get_ident(), 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if threading.get_ident() != self._thread:
            # TorchScript's `fork` takes the mode along to a thread of its own.
            return super().__torch_dispatch__(op, types, args, kwargs)
        self._calls += 1
        if subclasses := [kind for kind in types if kind.__torch_dispatch__ is not _NO_DISPATCH]:
            return self._unwrap(op, subclasses, args, kwargs or {})
        try:
            return (_HANDLERS.get(op) or _resolve(op))(self, *args, **kwargs or {})
        except UnportableError:
            if self._is_strict:
                raise
            return op(*args, **kwargs or {})

    def _unwrap(self, op: Any, subclasses: list[Any], args: Any, kwargs: Any) -> Any:
        """Only a subclass knows where its values are. The operators it calls come back here."""
        for kind in subclasses:
            calls = self._calls
            with self:
                result = kind.__torch_dispatch__(op, tuple(subclasses), args, kwargs)
            if result is NotImplemented:
                continue
            is_unseen = self._calls == calls and not is_exact(op) and has_fractions(result)
            if is_unseen and self._is_strict:
                raise UnportableError(
                    f"{op} on a {kind.__name__}, which calls PyTorch's kernel directly",
                    "Use a plain tensor",
                )
            return result
        return NotImplemented

    def in_halves(self, op: Any, function: Handler, args: Any, kwargs: Any) -> Any:
        """Exact steps are portable in half precision too. Anything else is done in float32."""
        self.widens = False
        try:
            return function(*args, **kwargs)
        except UnportableError:
            pass
        finally:
            self.widens = True
        return in_float32(op, function, args, kwargs)

    def decompose(self, op: Any, *args: Any, **kwargs: Any) -> Any:
        from torch._decomp import decomposition_table

        function: Handler | None
        if is_composite(op):
            function = partial(op._op_dk, COMPOSITE)
        elif op.namespace == "prims":
            function = getattr(op, "impl_aten", None)
        else:
            function = decomposition_table.get(op) if op.namespace == "aten" else None
        if function is None or self._decomposing.count(op) > 2:
            raise UnportableError(f"the operator {(*self._decomposing, op)[0]}")
        self._decomposing.append(op)
        try:
            with self:
                result = function(*args, **kwargs)
        finally:
            self._decomposing.pop()
        if result is NotImplemented:
            raise UnportableError(f"the operator {op}")
        return result


_HANDLERS: dict[Any, Handler] = {}


def _resolve(op: Any) -> Handler:
    name, base = op.overloadpacket.__name__, base_name(op)
    outputs = [argument.name for argument in op._schema.arguments if argument.is_out]
    handler: Handler
    if is_view(op):
        handler = partial(_passed, op)
    elif base in EXACT:
        handler = partial(_exact, op)
    elif base.startswith("_foreach_"):
        handler = partial(_each, getattr(torch.ops.aten, name.removeprefix("_foreach_"), None), op)
        handler = partial(_checked, ArgumentCheck(op), handler)
    elif base in OPERATORS and not is_composite(op):
        handler = partial(_replaced, op, OPERATORS.get(name, OPERATORS[base]), base in ANY_DTYPE)
        if outputs or base != name:
            handler = partial(_written, handler, outputs)
        handler = partial(_checked, ArgumentCheck(op), handler)
        if torch.Tag.nondeterministic_seeded not in op.tags and base not in ANY_DTYPE:
            handler = partial(_unless_whole, op, handler)
    else:
        handler = partial(_decomposed, op)
        # A composite is PyTorch's own code, checks included.
        if op.namespace == "aten" and not is_composite(op):
            handler = partial(_checked, ArgumentCheck(op), handler)
        handler = partial(_unless_whole, op, handler)
    _HANDLERS[op] = handler
    return handler


def _decomposed(op: Any, mode: Portable, /, *args: Any, **kwargs: Any) -> Any:
    stepwise = partial(mode.decompose, op)
    if mode.widens and has_halves(args, kwargs) and not (is_composite(op) or op._schema.is_mutable):
        return mode.in_halves(op, stepwise, args, kwargs)
    return stepwise(*args, **kwargs)


def _passed(op: Any, _: Portable, /, *args: Any, **kwargs: Any) -> Any:
    return op(*args, **kwargs)


def _exact(op: Any, _: Portable, /, *args: Any, **kwargs: Any) -> Any:
    result = op(*args, **kwargs)
    if isinstance(result, Tensor) and result.is_complex():
        raise UnportableError(f"{op} in {result.dtype}")
    return result


def _checked(
    check: ArgumentCheck, handler: Handler, mode: Portable, /, *args: Any, **kwargs: Any
) -> Any:
    check(args, kwargs)
    return handler(mode, *args, **kwargs)


def _unless_whole(op: Any, handler: Handler, mode: Portable, /, *args: Any, **kwargs: Any) -> Any:
    """Arithmetic on whole numbers is exact in any order."""
    if not (has_fractions(args) or has_fractions(list(kwargs.values()))):
        result = op(*args, **kwargs)
        if not has_fractions(result):
            return result
    return handler(mode, *args, **kwargs)


def _replaced(
    op: Any, function: Handler, any_dtype: bool, mode: Portable, /, *args: Any, **kwargs: Any
) -> Any:
    kernel = partial(_computed, op, function, any_dtype)
    if mode.widens and has_halves(args, kwargs):
        return mode.in_halves(op, kernel, args, kwargs)
    return kernel(*args, **kwargs)


def _computed(op: Any, function: Handler, any_dtype: bool, /, *args: Any, **kwargs: Any) -> Any:
    for value in args:
        if isinstance(value, Tensor) and not (value.is_cpu and value.layout is torch.strided):
            if value.is_meta or (any_dtype and value.is_cpu and not kwargs):
                return op(*args, **kwargs)
            raise UnportableError(f"{op} on {value.device}, in the layout {value.layout}")
        # A Python number may arrive as a float64 tensor with no dimensions.
        if isinstance(value, Tensor) and value.dtype not in _COVERED:
            is_scalar = value.dtype == torch.float64 and not value.ndim and value is not args[0]
            if not (is_scalar or (any_dtype and value.dtype in _UNROUNDED)):
                raise UnportableError(f"{op} in {value.dtype}")
    if not any_dtype and (dtype := kwargs.get("dtype")) and dtype not in _COVERED:
        raise UnportableError(f"{op} in {dtype}")
    return function(*args, **kwargs)


def _written(
    handler: Handler, outputs: Sequence[str], mode: Portable, /, *args: Any, **kwargs: Any
) -> Any:
    """The in-place or `out=` form of an operator."""
    targets = [kwargs.pop(name) for name in outputs] or [args[0]]
    for target, result in zip(targets, tree_leaves(handler(mode, *args, **kwargs)), strict=False):
        if result is not target:
            (target.resize_(result.shape) if outputs else target).copy_(result)
    return targets[0] if len(targets) == 1 else tuple(targets)


def _each(single: Any, op: Any, mode: Portable, /, *args: Any, **kwargs: Any) -> Any:
    if single is None:
        raise UnportableError(f"the operator {op}")
    if single is torch.ops.aten.norm:
        single = torch.linalg.vector_norm
    elif single.__name__.startswith("addc") and len(args) > 3:
        single = partial(lambda f, a, b, c, value: f(a, b, c, value=value), single)
    with mode:
        results = [
            single(*(arg[at] if isinstance(arg, list | tuple) else arg for arg in args), **kwargs)
            for at in range(len(args[0]))
        ]
    return results if op._schema.returns else None


@contextmanager
def portable(is_strict: bool = True) -> Iterator[None]:
    """Unless it is strict, what is not covered runs as PyTorch has it."""
    with ExitStack() as stack:
        stack.callback(torch._C._set_mkldnn_enabled, torch._C._get_mkldnn_enabled())
        stack.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch._C._set_mkldnn_enabled(False)
        torch.backends.mha.set_fastpath_enabled(False)
        mode = Portable(is_strict)
        if is_strict:
            stack.enter_context(refusing_handovers(mode))
        with sdpa_kernel(SDPBackend.MATH), mode:
            yield
