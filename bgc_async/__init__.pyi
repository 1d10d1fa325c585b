from .api.open_cluster import Cluster, VerifiedGradient, open_cluster
from .api.predict import load_state_dict, predict
from .api.protect import protect
from .api.simulate import Outcome, simulate, simulate_async
from .api.train import Result, train, train_async
from .audit.auditor import AuditReport, audit_run
from .errors import BgcError, DivergedError, InputError, PluginError, TooManyFaultsError
from .models.definitions import GradientFunction, TorchModel
from .models.micro_batches import MicroBatches
from .models.script import is_worker
from .proofs.verify import Verdict, verify_proof
from .version import __version__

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
    "is_worker",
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
