"""A Lightning callback that has `training_step` computed by workers that may lie.

A worker's module has no Trainer. It gets a few of the Trainer's numbers with each batch, and what
it logs comes back as verified metrics.
"""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import lightning
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.data import extract_batch_size
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch import Tensor, nn
from torchmetrics import Metric

from .. import InputError, MicroBatches, TorchModel, protect

if TYPE_CHECKING:
    from ..protection import Protected

__all__ = ["Protect"]

_SENT = (
    *("current_epoch", "global_step", "max_epochs", "max_steps", "num_training_batches"),
    *("estimated_stepping_batches", "accumulate_grad_batches", "is_last_batch", "training"),
    *("sanity_checking", "world_size", "global_rank", "local_rank", "is_global_zero"),
)
_LOG_ARGUMENTS = "prog_bar", "logger", "on_step", "on_epoch", "reduce_fx"


class _TrainerView(SimpleNamespace):
    def __getattr__(self, name: str) -> Any:
        # Not an AttributeError, which a module would take for one of its own.
        raise RuntimeError(
            f"a worker has no trainer.{name}. Read it in on_train_batch_start, and keep it in an "
            "attribute of the module"
        )


class _Trainee(nn.Module):
    def __init__(self, module: lightning.LightningModule) -> None:
        super().__init__()
        self.module = module
        self.facts: dict[str, Any] = {}
        """Of the Trainer, for the current batch."""


@contextmanager
def _attached(module: lightning.LightningModule, trainer: object) -> Iterator[None]:
    before, module.trainer = module._trainer, trainer
    try:
        yield
    finally:
        module.trainer = before


def _loss(trainee: _Trainee, batch: object) -> dict[str, object]:
    module, facts, found = trainee.module, dict(trainee.facts), dict[str, object]()
    getattr(module, "_hparams", {}).update(facts.pop("hparams"))
    optimizers = [SimpleNamespace(param_groups=groups) for groups in facts.pop("groups")]
    view = _TrainerView(**facts, optimizers=optimizers, logger=None, loggers=[])

    def log(name: str, value: Any, *listed: object, **options: Any) -> None:
        """How it is to be logged travels in the metric's name."""
        options |= dict(zip(_LOG_ARGUMENTS, listed, strict=False))
        how = {
            k: getattr(v, "__name__", v)
            for k in _LOG_ARGUMENTS
            if (v := options.get(k)) is not None
        }
        if isinstance(value, Metric):
            value = value.compute() if value._forward_cache is None else value._forward_cache
        found[json.dumps([name, how, options.get("batch_size") is not None])] = value

    own = optimizers[0] if len(optimizers) == 1 else optimizers
    vars(module).update(log=log, optimizers=lambda *arguments, **options: own)
    try:
        with _attached(module, view):
            output = module.training_step(batch, *facts["arguments"])
    finally:
        del module.log, module.optimizers
    outputs = output if isinstance(output, Mapping) else {"loss": output}
    return found | {
        k if k in ("loss", "weight") else json.dumps([k]): v for k, v in outputs.items()
    }


def adapt(module: lightning.LightningModule) -> TorchModel:
    return TorchModel(_Trainee(module), _loss)


def _check_support(trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
    strategy, precision, refusal = trainer.strategy, trainer.precision, None
    if not isinstance(strategy, SingleDeviceStrategy):
        refusal = f"several devices or {type(strategy).__name__}. Use devices=1 and no strategy"
    elif precision not in ("32-true", "bf16-mixed"):
        refusal = f"precision={precision!r}. Use '32-true' or 'bf16-mixed'"
    elif not module.automatic_optimization:
        refusal = "manual optimisation. Have training_step return the loss"
    elif is_param_in_hook_signature(module.training_step, "dataloader_iter", explicit=True):
        refusal = "dataloader_iter. Have training_step take a batch"
    if refusal:
        raise InputError(f"Protect does not support {refusal}.")


class Protect(lightning.Callback):  # type: ignore[misc]
    """Has `fit` compute its gradients on workers that may lie. Validation runs in this process.

    Args:
        **options: The keywords of `protect`. The factory that `model` names returns the
            LightningModule.

    Examples:
        protection = Protect(micro_batch=2, workers=4, tolerate=1)
        lightning.Trainer(callbacks=[protection]).fit(module, loader)
    """

    def __init__(self, **options: Any) -> None:
        self._options, self._running = options, ExitStack()
        self._cluster: Protected | None = None
        self._module: object = None
        self._saved: dict[str, Any] = {}
        """From a checkpoint, until there is a cluster to take it."""

    @property
    def convicted(self) -> list[int]:
        """The workers that were shown to be faulty so far, sorted."""
        return self._cluster.convicted if self._cluster else []

    @property
    def run_dir(self) -> str | None:
        """The run's folder, or None until training has begun."""
        return self._cluster.run_dir if self._cluster else None

    def state_dict(self) -> dict[str, Any]:
        return self._saved or (self._cluster.state_dict() if self._cluster else {})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict

    def setup(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, stage: str
    ) -> None:
        if stage == "fit":
            _check_support(trainer, module)

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        saved = self.state_dict() if module is self._module else self._saved
        trainee, self._module = _Trainee(module), module
        with _attached(module, None):
            cluster = self._running.enter_context(protect(trainee, _loss, **self._options))
        self._cluster, self._saved = cluster, {}
        if saved:
            cluster.load_state_dict(saved)

        def training_step(batch: object, *arguments: int) -> dict[str, object]:
            groups = [list(map(_numbers, one.param_groups)) for one in trainer.optimizers]
            trainee.facts = {name: getattr(trainer, name) for name in _SENT}
            trainee.facts |= {"groups": groups, "arguments": list(arguments)}
            trainee.facts["hparams"] = _numbers(getattr(module, "_hparams", {}))
            with trainer.precision_plugin.train_step_context(), _attached(module, None):
                loss = cluster.loss(batch)
            return {"loss": loss, **_report(module, batch, loss, cluster.metrics)}

        trainer.strategy.training_step = training_step
        self._running.callback(delattr, trainer.strategy, "training_step")

    def teardown(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, stage: str
    ) -> None:
        self._running.close()

    def on_exception(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, error: BaseException
    ) -> None:
        self._running.__exit__(type(error), error, error.__traceback__)


def _numbers(group: Mapping[str, object]) -> dict[str, object]:
    return {name: value for name, value in group.items() if isinstance(value, int | float)}


def _report(
    module: lightning.LightningModule, batch: object, loss: Tensor, metrics: Mapping[str, float]
) -> dict[str, Tensor]:
    """Logs what the workers logged. Returns what they returned beside the loss."""
    returned = {}
    for key, value in metrics.items():
        name, *logging = json.loads(key)
        if not logging:
            returned[name] = loss.new_tensor(value)
            continue
        how, has_size = logging
        if how.get("reduce_fx", "mean") != "mean":
            warnings.warn(
                f"{name!r} is averaged over the micro-batches before it is reduced.", stacklevel=1
            )
        parts = batch if isinstance(batch, MicroBatches) else [batch]
        module.log(
            name, value, **how, batch_size=sum(map(extract_batch_size, parts)) if has_size else None
        )
    return returned
