"""What selects PyTorch's kernels. Where it differs, bits may differ for some inputs only."""

import hashlib
import os
import platform
import re
from contextlib import suppress
from functools import cache

import torch

from ...host.memory import cpu_facts

_VARIABLES = re.compile(
    "(ONEDNN|DNNL|MKLDNN)_(MAX_CPU_ISA|CPU_ISA_HINTS|DEFAULT_FPMATH_MODE)"
    "|MKL_(CBWR|ENABLE_INSTRUCTIONS|DEBUG_CPU_TYPE)"
)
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
