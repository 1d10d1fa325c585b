"""The PyTorch adapter of format 1, by which its runs replay and resume. New runs never use it.

It switches every part to training, takes each mean over rows, and puts back only the trainable
parameters and the buffers between micro-batches.
"""

import copy
import hashlib
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from ....errors import InputError, PluginError
from ....samples import Array
from ....text import describe
from ...definitions import TorchModel
from ...fixed_point import FixedPointLayout
from ...floating import FirstRules
from ...model import Optimizer, VerifiedSum
from ...results import Arrays, MeanGradient, UnitResult, diverged
from ...specs import UserSpec
from ...units import Units
from .calling import SPREAD, call
from .determinism import deterministic
from .fitting import PREDICT_ROWS, ArrayInputs
from .hardware import kernels
from .optimizer import TorchOptimizer
from .trees import cut, from_state_dict, to_array, to_state_dict


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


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


class FirstModuleModel(FirstRules[nn.Module]):
    def __init__(
        self, spec: UserSpec, definition: TorchModel, constants: Array | None, example: Array | None
    ) -> None:
        super().__init__(spec)
        self._definition, self.kernels = definition, kernels()
        module: nn.Module = copy.deepcopy(definition.module).cpu()
        self._module, self._inputs = module, ArrayInputs(spec, module)
        self._inputs.fit(module, example)
        tensors = dict(module.named_parameters()) | dict(module.named_buffers())
        if not _trainable(module) or any(tensor.is_complex() for tensor in tensors.values()):
            raise InputError("the module needs trainable parameters, and none may be complex.")
        for tensor in tensors.values():
            tensor.data = tensor.data.contiguous()
        if constants is not None:
            _unpack(constants, _frozen(module))
        self.constants = _pack(_frozen(module))
        self._frozen_versions = [parameter._version for parameter in _frozen(module)]
        self._initial = _pack([*_trainable(module), *module.buffers()])
        layout = [(n, str(t.dtype), tuple(t.shape), t.requires_grad) for n, t in tensors.items()]
        self.layout = hashlib.sha256(repr(layout).encode()).hexdigest()[:16]
        shapes = {n: tuple(p.shape) for n, p in module.named_parameters() if p.requires_grad}
        buffers = {name: tuple(buffer.shape) for name, buffer in module.named_buffers()}
        self._shapes = dict(shapes), dict(buffers), len(shapes)
        self.largest_dimension = FixedPointLayout(*self._shapes, 1, self._scales).dimension

    def initial(self) -> nn.Module:
        module = copy.deepcopy(self._module)
        _unpack(self.constants, _frozen(module))
        _unpack(self._initial, [*_trainable(module), *module.buffers()])
        return module.train()

    def encode(self, parameters: nn.Module) -> Array:
        if not isinstance(parameters, nn.Module):
            raise InputError("a PyTorch model's parameters are the module. Pass the module itself.")
        encoded = _pack([*_trainable(parameters), *parameters.buffers()])
        if len(encoded) != len(self._initial):
            raise InputError("this module has other parameters than the one that the workers run.")
        if not all(np.isfinite(to_array(p)).all() for p in _trainable(parameters)):
            raise diverged("a parameter is NaN or infinite")
        return encoded

    def compute(self, encoded: Array, unit: Units, seed: int) -> UnitResult:
        module, trainable = self._module, _trainable(self._module)
        # A forward pass may write to parameters too, as Embedding(max_norm=...) does.
        _unpack(encoded, [*trainable, *module.buffers()])
        versions = [parameter._version for parameter in _frozen(module)]
        if versions != self._frozen_versions:
            _unpack(self.constants, _frozen(module))
            self._frozen_versions = versions
        before = [_floats(buffer) for buffer in module.buffers()]
        with deterministic(seed), torch.enable_grad():
            batch = self._inputs.batch(unit.to_samples())
            loss = call(
                SPREAD, module.train(), self._definition.loss, batch, self.spec["classes"]
            ).loss
            gradients = torch.autograd.grad(loss, trainable, allow_unused=True)
        pieces = [
            np.zeros(parameter.numel(), np.float32) if g is None else to_array(g.to_dense()).ravel()
            for parameter, g in zip(trainable, gradients, strict=True)
        ]
        after = [_floats(buffer) for buffer in module.buffers()]
        # A constant buffer may hold infinities, as attention masks do.
        changes = [
            np.subtract(new, old, out=np.zeros_like(old), where=new != old)
            for new, old in zip(after, before, strict=True)
        ]
        rows, used = len(unit.to_samples()), [g is not None for g in gradients]
        return UnitResult(pieces, loss.item(), rows, rows, changes, used)

    def read(self, total: VerifiedSum, parameters: nn.Module) -> MeanGradient:
        layout = self.coordinates(total.encoded)
        gradient, changes, used = layout.means(total.values, total.samples)
        trainable, buffers = _trainable(parameters), list(parameters.buffers())
        with deterministic(0), torch.no_grad():
            for parameter, piece, flag in zip(
                trainable, _cut(gradient, trainable), used, strict=True
            ):
                parameter.grad = piece.to(parameter) if flag else None
            for buffer, change in zip(buffers, _cut(changes, buffers), strict=True):
                if change.any():
                    updated = buffer.cpu().double() + change
                    buffer.copy_(updated if buffer.is_floating_point() else updated.round())
        return MeanGradient(gradient, layout.loss(total.values, total.samples))

    def optimizer(self, parameters: nn.Module, name: str, lr: float) -> Optimizer:
        return TorchOptimizer(parameters, self._definition, name, lr)

    def predict(self, parameters: nn.Module, features: Array) -> Array | None:
        _unpack(self.encode(parameters), [*_trainable(self._module), *self._module.buffers()])
        try:
            with deterministic(self.spec["seed"]), torch.no_grad():
                outputs = [
                    self._module.eval()(self._inputs.features(features[at : at + PREDICT_ROWS]))
                    for at in range(0, len(features), PREDICT_ROWS)
                ]
        except Exception as error:
            raise PluginError(f"the model raised {describe(error)} in evaluation") from error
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
        self.constants = _pack(_frozen(parameters))
        _unpack(self.constants, _frozen(self._module))


def _floats(tensor: Tensor) -> Array:
    return to_array(tensor).astype(np.float64).ravel()


def _cut(flat: Array, like: Iterable[Tensor]) -> list[Tensor]:
    return list(map(torch.from_numpy, cut(flat, [tensor.shape for tensor in like])))
