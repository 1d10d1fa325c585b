"""A gradient function of the user's own: hand-written, JAX, or anything else on NumPy arrays."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np

from ..coding.field import Integers
from ..errors import PluginError
from ..samples import Array, Samples
from ..text import describe
from .floating import FloatingModel, UnitResult
from .model import Arrays, Optimizer, Reading, UserSpec, diverged
from .network import flat_parameters
from .optimizers import OPTIMIZERS


@runtime_checkable
class GradientFunction(Protocol):
    """A model as two methods. Add `predict(parameters, features)` to have it evaluated."""

    def initial(self, seed: int) -> Array:
        """The first parameters, as one flat array."""

    def gradient(
        self, parameters: Array, features: Array, targets: Array, seed: int
    ) -> tuple[float, Array]:
        """The mean loss of a micro-batch and its gradient. Equal arguments must give equal bits."""


class CustomModel(FloatingModel[Array]):
    def __init__(self, spec: UserSpec, function: GradientFunction) -> None:
        self._function = function
        self._initial = np.array(function.initial(spec["seed"]), dtype=np.float64).ravel()
        self.layout = str(len(self._initial))
        super().__init__(spec, {"flat": self._initial.shape}, {}, flags=0)

    def initial(self) -> Array:
        return self._initial.copy()

    def encode(self, parameters: Array) -> Array:
        encoded = flat_parameters(parameters, self.gradient_size).copy()
        if not np.isfinite(encoded).all():
            raise diverged("a parameter is NaN or infinite")
        return encoded

    def compute(self, encoded: Array, samples: Samples, seed: int) -> UnitResult:
        # A fresh copy is aligned alike everywhere, and the function cannot spoil the original.
        arguments = encoded.copy(), samples.features, samples.targets, seed
        loss, gradient = self._function.gradient(*arguments)
        flat = np.asarray(gradient, dtype=np.float64).ravel()
        if len(flat) != self.gradient_size:
            raise ValueError(f"{len(flat)} gradients for {self.gradient_size} parameters")
        return UnitResult([flat], float(loss))

    def read(self, total: Integers, samples: int, parameters: Array) -> Reading:
        return Reading(self.unpack(total, samples)[0], self.loss(total, samples))

    def optimizer(self, parameters: Array, name: str, lr: float) -> Optimizer:
        return OPTIMIZERS[name](parameters, lr)

    def predict(self, parameters: Array, features: Array) -> Array | None:
        if not hasattr(self._function, "predict"):
            return None
        try:
            return np.asarray(self._function.predict(parameters.copy(), features))
        except Exception as error:
            raise PluginError(f"the model's predict() raised {describe(error)}") from error

    def export(self, parameters: Array) -> Arrays:
        return {"flat": parameters}

    def restore(self, parameters: Array, arrays: Mapping[str, Array]) -> None:
        parameters[...] = arrays["flat"]
