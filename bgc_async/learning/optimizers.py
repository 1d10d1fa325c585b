"""SGD, momentum and Adam on a flat vector, in operations that have one IEEE result."""

import math
from collections.abc import Mapping

import numpy as np

from ..samples import Array
from .results import Arrays, MeanGradient
from .specs import LocalSpec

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

    def step(self, reading: MeanGradient) -> None:
        self.parameters -= self.lr * reading.gradient

    def state(self) -> Arrays:
        return {}

    def restore(self, state: Mapping[str, Array]) -> None:
        for name, array in self.state().items():
            array[...] = state[name]


class Momentum(Sgd):
    def __init__(self, parameters: Array, lr: float) -> None:
        super().__init__(parameters, lr)
        self.velocity = np.zeros_like(parameters)

    def step(self, reading: MeanGradient) -> None:
        self.velocity *= MOMENTUM
        self.velocity += reading.gradient
        _flush(self.velocity)
        self.parameters -= self.lr * self.velocity

    def state(self) -> Arrays:
        return {"velocity": self.velocity}


class Nesterov(Momentum):
    """The outer optimiser of local steps."""

    def __init__(self, parameters: Array, lr: float, momentum: float) -> None:
        super().__init__(parameters, lr)
        self.momentum = momentum

    def step(self, reading: MeanGradient) -> None:
        self.velocity *= self.momentum
        self.velocity += reading.gradient
        _flush(self.velocity)
        self.parameters -= self.lr * (reading.gradient + self.momentum * self.velocity)


class Adam(Sgd):
    _BLOCK = 1 << 14

    def __init__(self, parameters: Array, lr: float) -> None:
        super().__init__(parameters, lr)
        self.mean, self.square = np.zeros_like(parameters), np.zeros_like(parameters)
        # Running products, because pow() differs between C libraries.
        self.decayed = np.ones(2)

    def step(self, reading: MeanGradient) -> None:
        self.decayed *= (MOMENTUM, _SQUARE_DECAY)
        correction = math.sqrt(1 - self.decayed[1])
        rate = self.lr * correction / (1 - self.decayed[0])
        for start in range(0, len(self.parameters), self._BLOCK):
            block = slice(start, start + self._BLOCK)
            gradient, mean, square = reading.gradient[block], self.mean[block], self.square[block]
            mean *= MOMENTUM
            mean += (1 - MOMENTUM) * gradient
            _flush(mean)
            square *= _SQUARE_DECAY
            square += (1 - _SQUARE_DECAY) * gradient * gradient
            self.parameters[block] -= rate * mean / (np.sqrt(square) + _EPSILON * correction)

    def state(self) -> Arrays:
        return {"mean": self.mean, "square": self.square, "decayed": self.decayed}


OPTIMIZERS: dict[str, type[Sgd]] = {"sgd": Sgd, "momentum": Momentum, "adam": Adam}


def main_optimizer(parameters: Array, name: str, lr: float, local: LocalSpec | None) -> Sgd:
    if local:
        return Nesterov(parameters, local["outer_lr"], local["outer_momentum"])
    return OPTIMIZERS[name](parameters, lr)
