"""What selects PyTorch's kernels. Where it differs, bits may differ for some inputs only."""

import hashlib
import os
import platform
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import zip_longest
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ...errors import DeviceError
from ...host.memory import cpu_facts
from ...text import printable
from ..specs import UserSpec
from . import device

_VARIABLES = re.compile(
    "(ONEDNN|DNNL|MKLDNN)_(MAX_CPU_ISA|CPU_ISA_HINTS|DEFAULT_FPMATH_MODE)"
    "|MKL_(CBWR|ENABLE_INSTRUCTIONS|DEBUG_CPU_TYPE)"
)
_EXACT = re.compile(
    "_?(add|r?sub|mul|div|neg|abs|sqrt|reciprocal|floor|ceil|round|clamp(_min|_max)?|a?m(in|ax)(imum)?"
    "|(to_)?copy|clone|lift_fresh(_copy)?|scalar_tensor|(new_)?(empty|zeros|ones|full)(_like|_strided)?"
    "|fill|zero|eye|arange|rand|cat|stack|repeat|flip|roll|index(_select)?|gather|where|masked_fill"
    "|tri[lu]|unsafe_view|constant_pad_nd)_?"
)
"""Operators that only move numbers, or that round once as IEEE 754 lays down."""
_VECTOR_UNITS = re.compile("s?sse.*|avx.*|amx.*|fma|f16c|asimd.*|sve.*|sme.*|bf16|i8mm|fphp")


@cache
def _processor() -> str:
    """Its maker, on which MKL dispatches, and a digest of its vector units."""
    facts = cpu_facts()
    units = filter(_VECTOR_UNITS.fullmatch, facts.get("flags", facts.get("Features", "")).split())
    digest = hashlib.sha256(" ".join(sorted(units)).encode()).hexdigest()[:6]
    return f"{facts.get('vendor_id', platform.machine())} with vector units {digest}"


def kernels(is_portable: bool = False) -> str:
    if is_portable:
        return f"PyTorch {torch.__version__}"
    parts = [
        f"PyTorch {torch.__version__}",
        torch.backends.cpu.get_cpu_capability(),
        _processor(),
        *(f"{name}={v}" for name, v in sorted(os.environ.items()) if _VARIABLES.fullmatch(name)),
    ]
    if not torch.backends.mkldnn.enabled:
        parts.append("oneDNN off")
    with suppress(RuntimeError):
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            parts.append(f"{precision} matmul precision")
    return ", ".join(parts)


def of_this_machine(spec: UserSpec) -> str:
    """For a run on a device."""
    return device.description() + (
        f", beside a CPU by {_processor()}" if "needs_like_cpus" in spec else ""
    )


def take_seat(spec: UserSpec, seat: int) -> None:
    """The main node's first executor sets the `hardware` that all others must have."""
    needed = printable(spec.get("hardware", ""), 400)
    try:
        device.use(spec["device"], seat)
    except DeviceError as error:
        raise DeviceError(f"{error} It needs: {needed}." if needed else str(error)) from None
    if spec.setdefault("hardware", ours := of_this_machine(spec)) != ours:
        pairs = zip_longest(ours.split(", "), needed.split(", "), fillvalue="")
        here, there = (
            ", ".join(side) for side in zip(*(p for p in pairs if p[0] != p[1]), strict=True)
        )
        raise DeviceError(
            f"this machine has {here}, where the run computes with {there}. Another kind of "
            f"device gives other bits. It needs: {needed}."
        )


class HostArithmetic(TorchDispatchMode):  # type: ignore[no-untyped-call]
    """Notes an operator whose floats depend on the CPU. Rented GPUs sit beside all kinds."""

    found = ""

    def __torch_dispatch__(
        self, function: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result, name = function(*args, **kwargs or {}), function.overloadpacket.__name__
        # With `alpha`, some CPUs fuse the product with the sum.
        is_exact = function.is_view or (_EXACT.fullmatch(name) and "alpha" not in (kwargs or {}))
        floats = (one for one in tree_leaves(result) if isinstance(one, torch.Tensor))
        if not is_exact and any(one.is_cpu and one.is_floating_point() for one in floats):
            self.found = self.found or name
        return result
