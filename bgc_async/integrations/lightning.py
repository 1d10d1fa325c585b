"""A Lightning callback that has the calls of the module computed by workers that may lie."""

import importlib
import importlib.util
import os
import sys
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from .. import InputError, TorchModel, protect
from ..models.script import hand_over

if TYPE_CHECKING:
    from ..api.protect import Protected

__all__ = ["Protect"]

_PACKAGES = "lightning.pytorch", "pytorch_lightning"
"""The same library under two names, each with classes of its own."""


def _callback_classes() -> list[type]:
    """Of those that are imported, or else of those that are installed."""
    names = [name for name in _PACKAGES if name in sys.modules]
    installed = [name for name in _PACKAGES if importlib.util.find_spec(name.partition(".")[0])]
    return [importlib.import_module(name).Callback for name in names or installed or _PACKAGES[:1]]


class Protect(*_callback_classes()):  # type: ignore[misc]
    """A callback that makes `fit` compute its gradients on workers that may lie.

    Args:
        **options: The keywords of `protect`. The `seed` is that of `seed_everything` unless you
            give one. The factory that `model` names returns the LightningModule.

    Examples:
        protection = Protect(micro_batch=2, workers=4, tolerate=1)
        lightning.Trainer(callbacks=[protection]).fit(module, loader)
    """

    def __init__(self, **options: Any) -> None:
        self._options, self._running = options, ExitStack()
        self._cluster: Protected | None = None
        self._module: object = None
        self._is_running = False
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
        """Going back to a checkpoint undoes no conviction."""
        now = self._cluster.state_dict() if self._cluster else {}
        if not (self._saved and now):
            return self._saved or now
        convicted = sorted({*self._saved["convicted"], *now["convicted"]}, key=str)
        return now | self._saved | {"convicted": convicted}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._cluster and self._is_running:
            self._cluster.load_state_dict(state_dict)
        else:
            self._saved = state_dict

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        if stage == "fit" and trainer.world_size > 1:
            raise InputError("Protect does not support several devices. Use devices=1.")

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        # The module is ready here, and no data has been asked for.
        hand_over(TorchModel(getattr(module, "_orig_mod", module)))

    def on_train_start(self, trainer: Any, module: Any) -> None:
        if self._is_running:
            return
        saved = self.state_dict() if module is self._module else self._saved
        options: dict[str, Any] = {"seed": int(os.environ.get("PL_GLOBAL_SEED", 0))}
        cluster = self._running.enter_context(protect(module, **options | self._options))
        self._running.callback(setattr, self, "_is_running", False)
        self._cluster, self._module, self._saved, self._is_running = cluster, module, {}, True
        if saved:
            cluster.load_state_dict(saved)

    def teardown(self, trainer: Any, module: Any, stage: str) -> None:
        self._running.close()

    def on_exception(self, trainer: Any, module: Any, error: BaseException) -> None:
        self._running.__exit__(type(error), error, error.__traceback__)
