"""The learner of a model whose parameters are one flat float64 array."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from ..errors import InputError
from ..samples import Array
from .backend import ArrayBackend, cut, size_of
from .learner import RESUMPTION, Learner, Optimizer
from .model import Model
from .optimizers import OPTIMIZERS, Nesterov
from .packing import unpack
from .results import Arrays


class FlatLearner(Learner[Array, Array]):
    def __init__(self, model: Model[Array]) -> None:
        super().__init__(model)
        self._shapes = cast(ArrayBackend, model.backend).result_shapes.gradients

    def _flat(self, parameters: Array) -> Array:
        flat, size = np.asarray(parameters, dtype=np.float64), size_of(self._shapes)
        if flat.shape != (size,):
            raise InputError(
                f"the parameters have shape {flat.shape}. Give a flat array of {size}."
            )
        return flat

    def optimizer(self, parameters: Array, name: str, lr: float) -> Optimizer:
        if local := self.model.spec.get("local"):
            return Nesterov(parameters, local["outer_lr"], local["outer_momentum"])
        return OPTIMIZERS[name](parameters, lr)

    def export(self, parameters: Array) -> Arrays:
        return cut(parameters, self._shapes)

    def restore(self, parameters: Array, arrays: Mapping[str, Array]) -> None:
        for name, array in self.export(parameters).items():
            array[...] = arrays[name]
        if RESUMPTION in arrays:
            self.model.encoding.resume(unpack(arrays[RESUMPTION])[0])
