"""The main node's part of a built-in model. It keeps finer parameters than the grid holds."""

import math
from functools import partial
from typing import cast

import numpy as np

from ...samples import VALUE_LIMIT, Array, random_bits
from ..encodings.grid import Grid
from ..flat import FlatLearner
from ..learner import Parts
from ..model import Model
from .network import Forward, Network

_PREDICT_ROWS = 4096


class NetworkLearner(FlatLearner):
    def __init__(self, model: Model[Array]) -> None:
        super().__init__(model)
        self._network = cast(Network, model.backend)

    def initial(self) -> Array:
        """He-uniform weights, or zeros for a single layer, whose loss is convex."""
        network, seed = self._network, self.model.spec["seed"]
        flat = np.zeros(network.gradient_size)
        for index, (weights, _) in enumerate(network.layers(flat) if network.sizes[1:] else ()):
            bits = random_bits(weights.size, seed, "weights", index) >> np.uint64(11)
            weights.flat[:] = (bits / 2.0**52 - 1) * math.sqrt(6 / len(weights))
        return flat

    def state_of(self, parameters: Array) -> Array:
        return self._network.snapped(self._flat(parameters))

    def predict(self, parameters: Array, features: Array) -> Array:
        forward = partial(Forward, self._network, self.state_of(parameters), limit=VALUE_LIMIT)
        starts = range(0, max(len(features), 1), _PREDICT_ROWS)
        return np.concatenate([forward(features[at : at + _PREDICT_ROWS]).outputs for at in starts])


PARTS = Parts(Network, Grid, NetworkLearner)
