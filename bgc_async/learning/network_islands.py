"""The built-in models under local steps, on the grid as ever."""

from functools import partial

import numpy as np

from ..coding.field import Integers
from ..digests import vector_digest
from ..errors import DivergedError
from ..protocol.answers import Partials, Separate
from ..samples import Array
from .arithmetic import ONE, PRODUCT_ONE
from .islands import Island, Tick
from .model import VerifiedSum
from .network import Network
from .optimizers import OPTIMIZERS
from .results import MeanGradient
from .specs import NetworkSpec
from .units import Units


class NetworkIslands(Network):
    """A unit's vector is the fall of each parameter, the mean loss, and the clipped fraction."""

    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__(spec)
        self._local, self._plain = spec["local"], Network(spec)

    def partials(
        self, encoded: Array, units: Units, step: int, tick: Tick | None = None
    ) -> Partials:
        return self._islands(encoded, units, step, False, tick)

    def probe(self, encoded: Array, units: Units) -> str:
        return vector_digest(self._islands(encoded, units, 0, True, None).sum())

    def _islands(
        self, encoded: Array, units: Units, step: int, is_trial: bool, tick: Tick | None
    ) -> Partials:
        island = partial(Island, self.spec)

        def vector(unit: int) -> Integers:
            return self._descend(
                encoded, island(units.take(np.array([unit])), step, is_trial, tick)
            )

        return Separate(self.dimension, units.numbers, vector)

    def _descend(self, encoded: Array, island: Island) -> Integers:
        parameters, start, losses = encoded * (1 / ONE), encoded, []
        clipped = seen = 0
        optimizer = OPTIMIZERS[self._local["optimizer"]](parameters, self._local["lr"])
        vector = np.zeros(self.dimension, dtype=np.int64)
        try:
            for batch in island.batches():
                values = self._plain.partials(encoded, batch, island.step).sum()
                reading = self._plain.read(
                    VerifiedSum(values, len(batch.numbers), encoded), parameters
                )
                clipped, seen = clipped + int(values[-1]), seen + len(batch.numbers)
                with np.errstate(all="ignore"):
                    optimizer.step(reading)
                encoded = self.encode(parameters)
                losses.append(round(reading.loss * ONE))
        except DivergedError:
            # A weight left its range, which counts as if every island had been clipped.
            vector[-1] = ONE * self._local["islands"]
        else:
            vector[:-2] = np.rint((start * (1 / ONE) - parameters) * PRODUCT_ONE)
            vector[-2:] = sum(losses) // len(losses), clipped * ONE // seen
        return vector

    def loss(self, values: Integers, samples: int) -> float:
        return super().loss(values, self._local["islands"])

    def read(self, total: VerifiedSum, parameters: Array) -> MeanGradient:
        change = total.values[:-2] * (1 / (PRODUCT_ONE * self._local["islands"]))
        is_saturated = total.values[-1] > ONE * self._local["islands"] / 2
        return MeanGradient(change, self.loss(total.values, total.samples), is_saturated)
