"""Exact model training on workers that you cannot trust.

The names in `__all__`, here, in `bgc_async.adversaries` and in the modules of
`bgc_async.integrations`, are public. The rest is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import BgcError, DivergedError, InputError, PluginError, TooManyFaultsError
from .micro_batches import MicroBatches
from .version import __version__

if TYPE_CHECKING:
    from .audit.verdict import Verdict, verify_proof
    from .audit.verify import AuditReport, audit_run
    from .learning.definitions import GradientFunction, TorchModel
    from .own_loop import Cluster, VerifiedGradient, open_cluster
    from .prediction import load_state_dict, predict
    from .protection import protect
    from .simulation import Outcome, simulate, simulate_async
    from .training import Result, train, train_async

__all__ = [
    "AuditReport",
    "BgcError",
    "Cluster",
    "DivergedError",
    "GradientFunction",
    "InputError",
    "MicroBatches",
    "Outcome",
    "PluginError",
    "Result",
    "TooManyFaultsError",
    "TorchModel",
    "Verdict",
    "VerifiedGradient",
    "__version__",
    "audit_run",
    "load_state_dict",
    "open_cluster",
    "predict",
    "protect",
    "simulate",
    "simulate_async",
    "train",
    "train_async",
    "verify_proof",
]

# Imported on first use, so that a worker process loads none of the main node.
_HOMES = {
    name: module
    for module, names in {
        "audit.verdict": ("Verdict", "verify_proof"),
        "audit.verify": ("AuditReport", "audit_run"),
        "learning.definitions": ("GradientFunction", "TorchModel"),
        "own_loop": ("Cluster", "VerifiedGradient", "open_cluster"),
        "prediction": ("load_state_dict", "predict"),
        "protection": ("protect",),
        "simulation": ("Outcome", "simulate", "simulate_async"),
        "training": ("Result", "train", "train_async"),
    }.items()
    for name in names
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
