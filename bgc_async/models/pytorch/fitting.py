"""Finding how the user's data fits their module, by trying it.

Labels reach the loss as they are if each is an output of the module or is ignored by the loss, such
as 3 and 7 for ten outputs, or −100. So do counts and the like, of which there are more than
outputs. Text, and numbers that do not fit, such as 1 and 2 for two outputs, become 0, 1, ... in
their order, with a note.

A Dataset's batch is tried in these ways:

- `(x, y)` or `(x1, x2, y)` as `loss(module(*inputs), y)`.
- `({name: x}, y)`, or a dict with `labels`, `label`, `targets`, `target` or `y`, as
  `loss(module(**inputs), y)`, then with the dict whole, then with its values in order.
- A dict with no loss given, as `module(**batch).loss` first.
- Anything as `loss(module, batch)` last, as in `protect`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import DeviceMemoryError, InputError, UnportableError
from ...samples import Array, Samples
from ...text import describe
from ..definitions import TorchModel
from ..seeding import seeded
from ..specs import WHOLE_BATCH, UserSpec
from .calling import SPREAD, call, possible_calls, scores_of
from .determinism import deterministic_for
from .device import home_of
from .trees import moved
from .undo import Snapshot, is_no_parameter
from .weighing import graph

T = TypeVar("T")

PREDICT_ROWS = 256
_IGNORED = -100


def _first_that_works(
    choices: Sequence[T],
    attempt: Callable[[T], object],
    spec: UserSpec,
    label: Callable[[T], object],
) -> T | str:
    """The choice, or else why each failed."""
    failures = []
    for choice in choices:
        try:
            with deterministic_for(spec), seeded(spec["seed"]):
                attempt(choice)
            return choice
        except (UnportableError, DeviceMemoryError):
            raise
        except Exception as error:
            failures.append(f"{label(choice)}: {describe(error)}")
    return " | ".join(failures)


class ArrayInputs:
    """Rows of arrays as a module takes them."""

    def __init__(self, spec: UserSpec, module: nn.Module) -> None:
        self._spec, self._home = spec, home_of(module)
        floats = [p.dtype for p in module.parameters() if p.is_floating_point()]
        self._dtype = floats[0] if floats else torch.float32

    def tensor(self, array: Array) -> Tensor:
        tensor = torch.tensor(array).to(self._home)
        return tensor.to(self._dtype) if tensor.is_floating_point() else tensor

    def features(self, features: Array) -> Tensor:
        return self.tensor(features).reshape(len(features), *self._spec["input_shape"])

    def batch(self, samples: Samples) -> tuple[Tensor, Tensor]:
        return self.features(samples.features), self.tensor(samples.targets)

    def fit(self, module: nn.Module, example: Array | None) -> None:
        """Leaves the module in eval(). Without an example, it only shapes lazy layers."""
        if example is not None:
            self._spec["input_shape"] = self._fitting_shape(module, example)
        elif is_lazy(module):
            blank = np.zeros((2, *self._spec["feature_shape"]), self._spec["feature_dtype"])
            self._fitting_shape(module, blank)

    def _fitting_shape(self, module: nn.Module, example: Array) -> list[int]:
        """Images go in as (1, height, width) if the module takes that, else bare or flat."""
        image, given = self._spec["image_shape"], list(example.shape[1:])
        shapes = [given]
        if image and given == [math.prod(image)]:
            shapes = [[1, *image], given, image] if len(image) == 2 else [image, given]
        with torch.no_grad():
            found = _first_that_works(
                shapes,
                lambda shape: module.eval()(self.tensor(example).reshape(-1, *shape)),
                self._spec,
                lambda shape: (len(example), *shape),
            )
        if isinstance(found, str):
            raise InputError(
                f"the model does not take this data's {example.dtype} features. Make it fit one of "
                f"these input shapes. {found}"
            )
        return found


def is_lazy(module: nn.Module) -> bool:
    return any(map(nn.parameter.is_lazy, (*module.parameters(), *module.buffers())))


def _fitting_call(module: nn.Module, definition: TorchModel, batch: object, spec: UserSpec) -> str:
    calls = possible_calls(batch, has_loss=definition.loss is not None)
    found = _first_that_works(
        calls, lambda form: call(form, module, definition.loss, batch, None), spec, str
    )
    if found not in calls:
        raise InputError(
            "the model and its loss do not take this data's batches. Make them fit one of these "
            f"calls. {found}"
        )
    return found


def prepare(spec: UserSpec, definition: TorchModel, example: Any) -> None:
    """Fit the module to the data, and put its parts into the modes that training gives them."""
    module: nn.Module = definition.module
    if "call" in spec and is_lazy(module):
        raise InputError(
            "the module has lazy layers with no shape yet. Run one batch through it first."
        )
    if spec.get("call") == WHOLE_BATCH and definition.loss is None:
        raise InputError(
            "this run's model has a loss of the user's own. Give both, as the factory's result "
            "bgc_async.TorchModel(module, loss=compute_loss)."
        )
    modes = {name: part.training for name, part in module.named_modules()}
    # What a trial changes is no part of training, but for the shapes of lazy layers.
    before = None if is_lazy(module) else Snapshot(module, is_no_parameter)
    if spec.get("call") == "":
        start_training(module, modes)
        spec["call"] = _fitting_call(module, definition, moved(example, home_of(module)), spec)
    elif "call" not in spec:
        ArrayInputs(spec, module).fit(module, example)
    if before:
        before.restore()
    start_training(module, modes)


def start_training(module: nn.Module, modes: Mapping[str, bool]) -> None:
    """Parts that the user left in eval() stay so, unless that is all of them."""
    module.train()
    for name, part in module.named_modules() if any(modes.values()) else ():
        part.training &= modes.get(name, True)


def label_outputs(
    module: nn.Module,
    definition: TorchModel,
    features: Tensor,
    labels: Sequence[int],
    spec: UserSpec,
) -> list[int] | None:
    """The output of each whole-number label, or −1. None if the labels are to be numbered.

    They pass as they are if each is an output or is ignored by the loss. They also do if the head
    has too few outputs for their numbers either, as for counts, provided that the loss takes them.
    """

    def attempt(label: int) -> Any:
        with deterministic_for(spec), seeded(spec["seed"]), torch.enable_grad():
            batch = features, torch.full((len(features),), label).to(features.device)
            return call(SPREAD, module.eval(), definition.loss, batch, len(labels))

    try:
        _, done = attempt(min(labels)), attempt(max(labels))
    except DeviceMemoryError:
        raise
    except Exception:
        return None
    scores = scores_of(done.output)
    width = 0 if scores is None else scores.numel() // len(features)
    ignored = {getattr(node, "_saved_ignore_index", _IGNORED) for node in graph(done.loss)}
    # The graph gives a negative index as unsigned.
    ignored = {_IGNORED, *((index + 2**63) % 2**64 - 2**63 for index in ignored)}
    outputs = [label if 0 <= label < width and label not in ignored else -1 for label in labels]
    if all(output >= 0 or label in ignored for output, label in zip(outputs, labels, strict=True)):
        return outputs
    if len(labels) <= max(width, 2):
        return None
    return outputs if width > 1 else [-1] * len(labels)
