"""Exact model training on workers that you cannot trust.

The names in `__all__`, here, in `bgc_async.adversaries` and in the modules of
`bgc_async.integrations`, are public. The rest is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import BgcError, DivergedError, InputError, PluginError, TooManyFaultsError
from .models.micro_batches import MicroBatches
from .version import __version__

if TYPE_CHECKING:
    from .api.open_cluster import Cluster, VerifiedGradient, open_cluster
    from .api.predict import load_state_dict, predict
    from .api.protect import protect
    from .api.simulate import Outcome, simulate, simulate_async
    from .api.train import Result, train, train_async
    from .audit.auditor import AuditReport, audit_run
    from .models.definitions import GradientFunction, TorchModel
    from .proofs.verify import Verdict, verify_proof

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
        "proofs.verify": ("Verdict", "verify_proof"),
        "audit.auditor": ("AuditReport", "audit_run"),
        "models.definitions": ("GradientFunction", "TorchModel"),
        "api.open_cluster": ("Cluster", "VerifiedGradient", "open_cluster"),
        "api.predict": ("load_state_dict", "predict"),
        "api.protect": ("protect",),
        "api.simulate": ("Outcome", "simulate", "simulate_async"),
        "api.train": ("Result", "train", "train_async"),
    }.items()
    for name in names
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
