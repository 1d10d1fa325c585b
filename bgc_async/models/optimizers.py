"""SGD, momentum and Adam on a flat vector, in operations that have one IEEE result."""

import math
from collections.abc import Mapping

import numpy as np

from ..samples import Array
from .results import Arrays, MeanGradient

MOMENTUM = 0.9
_SQUARE_DECAY = 0.999
_EPSILON = 1e-8


def _flush(values: Array) -> None:
    """Zero what has all but decayed: subnormal numbers are slow, and some CPUs flush them."""
    values += 1e-200
    values -= 1e-200


class Sgd:
    def __init__(self, parameters: Array, lr: float) -> None:
        self.parameters, self.lr = parameters, lr

    def step(self, mean: MeanGradient) -> None:
        self.descend(mean.gradient)

    def descend(self, gradient: Array) -> None:
        self.parameters -= self.lr * gradient

    def state(self) -> Arrays:
        return {}

    def restore(self, state: Mapping[str, Array]) -> None:
        for name, array in self.state().items():
            array[...] = state[name]


class Momentum(Sgd):
    def __init__(self, parameters: Array, lr: float) -> None:
        super().__init__(parameters, lr)
        self.velocity = np.zeros_like(parameters)

    def descend(self, gradient: Array) -> None:
        self.velocity *= MOMENTUM
        self.velocity += gradient
        _flush(self.velocity)
        self.parameters -= self.lr * self.velocity

    def state(self) -> Arrays:
        return {"velocity": self.velocity}


class Nesterov(Momentum):
    """The outer optimiser of local steps."""

    def __init__(self, parameters: Array, lr: float, momentum: float) -> None:
        super().__init__(parameters, lr)
        self.momentum = momentum

    def descend(self, gradient: Array) -> None:
        self.velocity *= self.momentum
        self.velocity += gradient
        _flush(self.velocity)
        self.parameters -= self.lr * (gradient + self.momentum * self.velocity)


class Adam(Sgd):
    _BLOCK = 1 << 14

    def __init__(self, parameters: Array, lr: float) -> None:
        super().__init__(parameters, lr)
        self.mean, self.square = np.zeros_like(parameters), np.zeros_like(parameters)
        # Running products, because pow() differs between C libraries.
        self.decayed = np.ones(2)

    def descend(self, gradient: Array) -> None:
        self.decayed *= (MOMENTUM, _SQUARE_DECAY)
        correction = math.sqrt(1 - self.decayed[1])
        rate = self.lr * correction / (1 - self.decayed[0])
        for start in range(0, len(self.parameters), self._BLOCK):
            block = slice(start, start + self._BLOCK)
            part, mean, square = gradient[block], self.mean[block], self.square[block]
            mean *= MOMENTUM
            mean += (1 - MOMENTUM) * part
            _flush(mean)
            square *= _SQUARE_DECAY
            square += (1 - _SQUARE_DECAY) * part * part
            self.parameters[block] -= rate * mean / (np.sqrt(square) + _EPSILON * correction)

    def state(self) -> Arrays:
        return {"mean": self.mean, "square": self.square, "decayed": self.decayed}


OPTIMIZERS: dict[str, type[Sgd]] = {"sgd": Sgd, "momentum": Momentum, "adam": Adam}
