"""Hugging Face's Trainer, with its gradients computed by workers that may lie.

The Trainer's loop stays its own, and only `compute_loss` moves. A worker runs that on a shallow
copy of its own Trainer, which is given the step's model and the main node's plain values.
"""

import copy
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from transformers import Trainer, TrainerCallback
from transformers.trainer_pt_utils import find_batch_size

from .. import InputError, TorchModel, protect

if TYPE_CHECKING:
    from ..protection import Protected

__all__ = ["protect_trainer"]

_STATE_KEY = "bgc_async"
_LOGGED, _KEPT = "logged:", "kept:"
"""Open the names of metrics for `Trainer.log`, and for the `_metrics` of trl's SFTTrainer."""
_TOKEN_COUNT = "_total_train_tokens"
_PLAIN, _LONGEST = (type(None), bool, int, float, str, Tensor), 10_000


def _parts(trainer: Trainer) -> dict[str, object]:
    return {"trainer": trainer, "args": trainer.args, "state": trainer.state}


def _is_followed(part: str, value: Any) -> bool:
    """Text among the arguments is not, since it may be a token for the Hub."""
    if part != "trainer":
        return type(value) in (bool, int, float)
    if type(value) in (list, tuple, dict) and len(value) <= _LONGEST:
        items = [*value, *value.values()] if isinstance(value, dict) else value
        return all(type(item) in _PLAIN for item in items)
    return type(value) in _PLAIN


def _values(trainer: Trainer) -> dict[str, object]:
    return {
        f"{part}:{name}": value
        for part, holder in _parts(trainer).items()
        for name, value in vars(holder).items()
        if _is_followed(part, value) and name != _TOKEN_COUNT
    }


def _set_values(trainer: Trainer, values: Mapping[str, object]) -> None:
    parts = _parts(trainer)
    for key, value in values.items():
        part, colon, name = key.partition(":")
        if colon:
            vars(parts[part])[name] = value


class _Trainee(nn.Module):
    """The model, with the Trainer's values as attributes, which `protect` follows as any other."""

    def __init__(self, trainer: Trainer) -> None:
        super().__init__()
        self.model, self.values = trainer.model, nn.Module()


class _Loss:
    # With no __dict__, `protect` does not search the Trainer and its data for changes.
    __slots__ = ("_trainer",)

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer

    def __call__(self, trainee: _Trainee, batch: Mapping[str, Any]) -> dict[str, object]:
        inputs, found = dict(batch["inputs"]), dict[str, Any]()
        trainer, rows = self._stand_in(trainee, found), find_batch_size(inputs)
        # With its share of the divisor, a micro-batch's loss is a mean again, and a penalty that
        # is added to it counts once.
        items = None if batch["items_a_row"] is None else torch.tensor(batch["items_a_row"] * rows)
        labels, before = inputs.get("labels"), _values(trainer)
        found["loss"] = trainer.compute_loss(trainee.model, inputs, num_items_in_batch=items)
        # `protect` carries what has changed, such as a counter, back to the main node.
        for key, value in _values(trainer).items():
            if before.get(key, value) is not value:
                vars(trainee.values)[key] = value
        if hasattr(trainer, _TOKEN_COUNT) and (kept := trainer._metrics["train"]):
            # These are means over tokens, and the loss weighs rows.
            density = 1.0 if labels is None else float((labels[..., 1:] != -100).sum() / rows)
            found |= {_KEPT + name: values[-1] * density for name, values in kept.items() if values}
            found |= {"density": density, "tokens": getattr(trainer, _TOKEN_COUNT) / rows}
        return found

    def _stand_in(self, trainee: _Trainee, found: dict[str, Any]) -> Any:
        trainer: Any = copy.copy(self._trainer)
        trainer.args, trainer.state = copy.copy(trainer.args), copy.copy(trainer.state)
        trainer.model = trainer.model_wrapped = trainee.model
        _set_values(trainer, vars(trainee.values))
        if isinstance(getattr(trainer.compute_loss, "__self__", None), _Bridge):
            del trainer.compute_loss
        trainer.log = lambda logs, *rest: found.update({_LOGGED + k: v for k, v in logs.items()})
        if hasattr(trainer, _TOKEN_COUNT):
            vars(trainer).update({"_metrics": {"train": defaultdict(list)}, _TOKEN_COUNT: 0})
        if smoother := trainer.label_smoother:

            def smoothed(
                output: object, labels: Tensor, shift_labels: bool = False, **more: Any
            ) -> Any:
                """It has two divisors, so its weight cannot be read from the graph."""
                counted = (labels[..., int(shift_labels) :] != smoother.ignore_index).sum()
                found["weight"] = counted if more.get("num_items_in_batch") is None else len(labels)
                return smoother(output, labels, shift_labels=shift_labels, **more)

            trainer.label_smoother = smoothed
        return trainer


class _Bridge(TrainerCallback):  # type: ignore[misc]
    """At the main node: sends each training batch to the cluster, and keeps the cluster's state."""

    def __init__(self, trainer: Trainer, trainee: _Trainee, cluster: "Protected") -> None:
        self._trainer, self._trainee, self._cluster = trainer, trainee, cluster
        self._own_loss, self._has_computed = trainer.compute_loss, False

    def compute_loss(
        self,
        model: nn.Module,
        inputs: Mapping[str, Any],
        return_outputs: bool = False,
        num_items_in_batch: Tensor | float | None = None,
    ) -> Any:
        if not (torch.is_grad_enabled() and model.training):
            options = {"return_outputs": return_outputs, "num_items_in_batch": num_items_in_batch}
            return self._own_loss(model, inputs, **options)
        rows, trainer = find_batch_size(inputs), self._trainer
        if return_outputs or not rows:
            raise InputError(
                "workers take a batch of tensors, and return only its loss and metrics. Use the "
                "model's outputs within compute_loss, and not in training_step."
            )
        self._trainee.values = held = nn.Module()
        vars(held).update(sent := _values(trainer))
        items = None if num_items_in_batch is None else float(num_items_in_batch) / rows
        loss = self._cluster.loss({"inputs": dict(inputs), "items_a_row": items})
        _set_values(trainer, {k: vars(held)[k] for k in sent if vars(held)[k] is not sent[k]})
        self._has_computed = True
        self._report(self._cluster.metrics, rows)
        return loss

    def _report(self, metrics: Mapping[str, float], rows: int) -> None:
        trainer: Any = self._trainer
        if logs := _named(_LOGGED, metrics):
            trainer.log(logs)
        for name, value in _named(_KEPT, metrics).items():
            if name == "num_tokens":
                vars(trainer)[_TOKEN_COUNT] += round(metrics["tokens"] * rows)
                trainer._metrics["train"][name] = [vars(trainer)[_TOKEN_COUNT]]
            else:
                trainer._metrics["train"][name].append(value / (metrics["density"] or 1))

    def on_train_begin(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        if saved := state.stateful_callbacks.get(_STATE_KEY):
            self._cluster.load_state_dict(json.loads(saved))

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        if not self._has_computed:
            raise InputError(
                "this Trainer's training_step does not call self.compute_loss, so the workers "
                "cannot take it over. Compute the loss there."
            )

    def on_step_end(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        state.stateful_callbacks[_STATE_KEY] = json.dumps(self._cluster.state_dict())
        self._has_computed = False


def _named(prefix: str, metrics: Mapping[str, float]) -> dict[str, float]:
    return {k.removeprefix(prefix): value for k, value in metrics.items() if k.startswith(prefix)}


def _check_support(trainer: Trainer) -> None:
    if not isinstance(trainer, Trainer):
        raise InputError("protect_trainer() takes a transformers.Trainer.")
    refused = {
        "DeepSpeed": trainer.is_deepspeed_enabled,
        "FSDP": trainer.is_fsdp_enabled,
        "several devices": trainer.args.n_gpu > 1 or trainer.args.world_size > 1,
        "model_init": trainer.model_init is not None,
        "a compute_loss that is set on the object": "compute_loss" in vars(trainer),
    }
    for name in filter(refused.get, refused):
        raise InputError(
            f"protect_trainer() does not support {name}. Give it a Trainer that has its model on "
            "one device, and compute_loss as a method. The workers share out each batch."
        )


@contextmanager
def protect_trainer(trainer: Trainer, **options: Any) -> Iterator["Protected"]:
    """Have `trainer.train()` compute its gradients on workers that may lie.

    It gives the same cluster as `protect`. Evaluation runs in this process.

    Args:
        trainer: Any Hugging Face `Trainer` on one device.
        **options: The keywords of `protect`. The factory that `model` names returns a Trainer that
            is built alike.

    Examples:
        with protect_trainer(trainer, micro_batch=2, workers=4, tolerate=1) as cluster:
            trainer.train()
    """
    _check_support(trainer)
    with protect(trainee := _Trainee(trainer), _Loss(trainer), **options) as cluster:
        bridge = _Bridge(trainer, trainee, cluster)
        trainer.add_callback(bridge)
        vars(trainer)["compute_loss"] = bridge.compute_loss
        try:
            yield cluster
        finally:
            del trainer.compute_loss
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
    if trainer.train_dataset is None:
        trainer.train_dataset = [{}]
    with suppress(_ReadyError):
        trainer.train()
    return TorchModel(_Trainee(trainer), _Loss(trainer))
