"""Hugging Face's Trainer, with the calls of its model computed by workers that may lie."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from transformers import Trainer, TrainerCallback

from .. import InputError, TorchModel, protect
from ..models.script import hand_over

if TYPE_CHECKING:
    from ..api.protect import Protected

__all__ = ["protect_trainer"]

_STATE_KEY = "bgc_async"


def _holder(trainer: Trainer) -> nn.Module:
    """With `model_init`, each `train()` puts another model into it."""
    return nn.ModuleDict({"model": getattr(trainer.model, "_orig_mod", trainer.model)})


class _Bridge(TrainerCallback):  # type: ignore[misc]
    def __init__(self, trainer: Trainer, holder: nn.Module, cluster: "Protected") -> None:
        self._trainer, self._holder, self._cluster = trainer, holder, cluster
        self._fresh = cluster.state_dict()

    def on_train_begin(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        self._holder.model = _holder(self._trainer).model
        self._cluster.follow_new_parts()
        saved = state.stateful_callbacks.get(_STATE_KEY)
        if saved or self._trainer.model_init:
            self._cluster.load_state_dict(json.loads(saved) if saved else self._fresh)

    def on_optimizer_step(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        """Any callback may save a checkpoint from here on."""
        state.stateful_callbacks[_STATE_KEY] = json.dumps(self._cluster.state_dict())


def _check_support(trainer: Trainer) -> None:
    if not isinstance(trainer, Trainer):
        raise InputError("protect_trainer() takes a transformers.Trainer.")
    refused = {
        "DeepSpeed": trainer.is_deepspeed_enabled,
        "FSDP": trainer.is_fsdp_enabled,
        "several devices": trainer.args.n_gpu > 1 or trainer.args.world_size > 1,
    }
    for name in filter(refused.get, refused):
        raise InputError(
            f"protect_trainer() does not support {name}. Give it a Trainer that has its model on "
            "one device. The workers share out each batch."
        )


@contextmanager
def protect_trainer(trainer: Trainer, **options: Any) -> Iterator["Protected"]:
    """Make `trainer.train()` compute its gradients on workers that may lie.

    Use it in `with`, like `protect`. Evaluation runs in this process.

    Args:
        trainer: Any Hugging Face `Trainer` on one device.
        **options: The keywords of `protect`. The `seed` is the Trainer's unless you give one. A
            factory that `model` names must build its Trainer in the same way.

    Examples:
        with protect_trainer(trainer, micro_batch=2, workers=4, tolerate=1) as cluster:
            trainer.train()
    """
    _check_support(trainer)
    hand_over(TorchModel(holder := _holder(trainer)), lambda: adapt(trainer))
    with protect(holder, **{"seed": trainer.args.seed} | options) as cluster:
        trainer.add_callback(bridge := _Bridge(trainer, holder, cluster))
        try:
            yield cluster
        finally:
            trainer.remove_callback(bridge)


class _ReadyError(Exception):
    pass


class _Halt(TrainerCallback):  # type: ignore[misc]
    def on_train_begin(self, *arguments: Any, **more: Any) -> None:
        raise _ReadyError


def adapt(trainer: Trainer) -> TorchModel:
    """Starts and halts a worker's Trainer, so that it prepares its model as the main node's has."""
    _check_support(trainer)
    trainer.callback_handler.callbacks = [_Halt()]
    # It is halted before it takes a batch, so it needs no data.
    trainer.get_train_dataloader = lambda: DataLoader(TensorDataset(torch.zeros(1)))
    with suppress(_ReadyError):
        trainer.train()
    return TorchModel(_holder(trainer))
