"""The PyTorch adapter of format 1, by which its runs replay and resume. New runs never use it.

It switches every part to training, takes each mean over rows, and puts back only the trainable
parameters and the buffers between micro-batches.
"""

import copy
import hashlib
from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import InputError
from ...learning.backend import ArrayBackend, ResultShapes, cut, size_of
from ...learning.backends.pytorch.calling import SPREAD, call
from ...learning.backends.pytorch.determinism import deterministic
from ...learning.backends.pytorch.fitting import PREDICT_ROWS, ArrayInputs
from ...learning.backends.pytorch.hardware import kernels
from ...learning.backends.pytorch.optimizer import TorchOptimizer
from ...learning.backends.pytorch.trees import (
    from_state_dict,
    to_array,
    to_state_dict,
    trainable_in,
)
from ...learning.definitions import TorchModel
from ...learning.encodings.fixed_point import EXTRA_COORDINATES
from ...learning.learner import Learner, Optimizer, Parts
from ...learning.model import Model, VerifiedSum
from ...learning.results import Arrays, MeanGradient, UnitResult, blaming_the_model, diverged
from ...learning.seeding import seeded
from ...learning.specs import UserSpec
from ...learning.units import Units
from ...samples import Array
from ..fixed_point import Format1Encoding


def _changing(module: nn.Module) -> list[Tensor]:
    return [*trainable_in(module), *module.buffers()]


def _buffers(module: nn.Module) -> list[Array]:
    return [to_array(buffer).astype(np.float64).ravel() for buffer in module.buffers()]


def _frozen(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if not parameter.requires_grad]


def _pack(tensors: Iterable[Tensor]) -> Array:
    parts = [t.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy() for t in tensors]
    return np.concatenate([np.zeros(0, dtype=np.uint8), *parts])


def _unpack(packed: Array, tensors: Iterable[Tensor]) -> None:
    start = 0
    for tensor in tensors:
        target = tensor.detach().view(-1).view(torch.uint8).numpy()
        target[:] = packed[start : start + len(target)]
        start += len(target)


class Format1Backend(ArrayBackend):
    spec: UserSpec
    keeps_state = True

    def __init__(
        self, spec: UserSpec, definition: TorchModel, constants: Array | None, example: Array | None
    ) -> None:
        self.spec, self.definition, self.kernels = spec, definition, kernels()
        module: nn.Module = copy.deepcopy(definition.module).cpu()
        self.module, self.inputs = module, ArrayInputs(spec, module)
        self.inputs.fit(module, example)
        tensors = dict(module.named_parameters()) | dict(module.named_buffers())
        if not trainable_in(module) or any(tensor.is_complex() for tensor in tensors.values()):
            raise InputError("the module needs trainable parameters, and none may be complex.")
        for tensor in tensors.values():
            tensor.data = tensor.data.contiguous()
        if constants is not None:
            _unpack(constants, _frozen(module))
        self.constants = _pack(_frozen(module))
        self._frozen_versions = [parameter._version for parameter in _frozen(module)]
        self.initial = _pack(_changing(module))
        layout = [(n, str(t.dtype), tuple(t.shape), t.requires_grad) for n, t in tensors.items()]
        self.architecture = hashlib.sha256(repr(layout).encode()).hexdigest()[:16]
        shapes = {n: tuple(p.shape) for n, p in module.named_parameters() if p.requires_grad}
        buffers = {name: tuple(buffer.shape) for name, buffer in module.named_buffers()}
        self.result_shapes = ResultShapes(shapes, buffers, len(shapes))
        self.largest_dimension = (
            size_of(shapes) + size_of(buffers) + len(shapes) + EXTRA_COORDINATES
        )

    def compute(self, state: Array, unit: Units, seed: int) -> UnitResult:
        module, trainable = self.module, trainable_in(self.module)
        # A forward pass may write to parameters too, as Embedding(max_norm=...) does.
        _unpack(state, _changing(module))
        versions = [parameter._version for parameter in _frozen(module)]
        if versions != self._frozen_versions:
            _unpack(self.constants, _frozen(module))
            self._frozen_versions = versions
        before = _buffers(module)
        with blaming_the_model(), seeded(seed), deterministic(seed), torch.enable_grad():
            batch = self.inputs.batch(unit.to_samples())
            loss = call(
                SPREAD, module.train(), self.definition.loss, batch, self.spec["classes"]
            ).loss
            gradients = torch.autograd.grad(loss, trainable, allow_unused=True)
        pieces = [
            np.zeros(parameter.numel(), np.float32) if g is None else to_array(g.to_dense()).ravel()
            for parameter, g in zip(trainable, gradients, strict=True)
        ]
        # A constant buffer may hold infinities, as attention masks do.
        changes = [
            np.subtract(new, old, out=np.zeros_like(old), where=new != old)
            for new, old in zip(_buffers(module), before, strict=True)
        ]
        rows, used = len(unit.to_samples()), [g is not None for g in gradients]
        return UnitResult(pieces, loss.item(), rows, rows, changes, used)


class Format1Learner(Learner[nn.Module, Array]):
    def __init__(self, model: Model[Array]) -> None:
        super().__init__(model)
        self._backend = cast(Format1Backend, model.backend)

    def initial(self) -> nn.Module:
        module = copy.deepcopy(self._backend.module)
        _unpack(self._backend.constants, _frozen(module))
        _unpack(self._backend.initial, _changing(module))
        return module.train()

    def state_of(self, parameters: nn.Module) -> Array:
        if not all(np.isfinite(to_array(p)).all() for p in trainable_in(parameters)):
            raise diverged("a parameter is NaN or infinite")
        return _pack(_changing(parameters))

    def receive(self, total: VerifiedSum[Array], parameters: nn.Module) -> MeanGradient:
        mean, shapes = total.mean(), self._backend.result_shapes
        pieces = zip(cut(mean.gradient, shapes.gradients).items(), mean.used, strict=True)
        with deterministic(0), torch.no_grad():
            for (name, piece), is_used in pieces:
                parameter = parameters.get_parameter(name)
                parameter.grad = torch.from_numpy(piece).to(parameter) if is_used else None
            for name, change in cut(mean.changes, shapes.changes).items():
                if change.any():
                    buffer = parameters.get_buffer(name)
                    updated = buffer.cpu().double() + torch.from_numpy(change)
                    buffer.copy_(updated if buffer.is_floating_point() else updated.round())
        return mean

    def optimizer(self, parameters: nn.Module, name: str, lr: float) -> Optimizer:
        return TorchOptimizer(parameters, self._backend.definition, name, lr)

    def predict(self, parameters: nn.Module, features: Array) -> Array | None:
        module, inputs = self._backend.module, self._backend.inputs
        _unpack(self.state_of(parameters), _changing(module))
        with (
            blaming_the_model(" in evaluation"),
            deterministic(self.model.spec["seed"]),
            torch.no_grad(),
        ):
            starts = range(0, len(features), PREDICT_ROWS)
            outputs = [
                module.eval()(inputs.features(features[at:][:PREDICT_ROWS])) for at in starts
            ]
        return to_array(torch.cat(outputs)) if outputs and isinstance(outputs[0], Tensor) else None

    def export(self, parameters: nn.Module) -> Arrays:
        return from_state_dict(parameters.state_dict())

    def snapshot(self, parameters: nn.Module) -> Arrays:
        """With the buffers that are not persistent, which a state_dict leaves out."""
        buffers = {name: to_array(buffer) for name, buffer in parameters.named_buffers()}
        return buffers | self.export(parameters)

    def restore(self, parameters: nn.Module, arrays: Mapping[str, Array]) -> None:
        tensors = to_state_dict(arrays)
        for name in parameters.load_state_dict(tensors, strict=False).unexpected_keys:
            parameters.get_buffer(name).copy_(tensors[name])
        self._backend.constants = _pack(_frozen(parameters))
        _unpack(self._backend.constants, _frozen(self._backend.module))


PARTS = Parts(Format1Backend, Format1Encoding, Format1Learner)
