"""A gradient function of the user's own: hand-written, JAX, or anything else on NumPy arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict

import numpy as np

from ..errors import PluginError
from ..samples import Array
from ..text import describe
from .definitions import GradientFunction
from .fixed_point import FixedPointLayout, Shapes
from .floating import RESUMPTION, FirstRules, FloatingModel
from .islands import Island
from .model import Optimizer, VerifiedSum
from .network import flat_parameters
from .optimizers import OPTIMIZERS, main_optimizer
from .packing import pack, unpack
from .results import (
    Arrays,
    MeanGradient,
    Scores,
    UnitResult,
    blaming_the_model,
    diverged,
    weighted_mean,
)
from .seeding import noise, seeded
from .specs import UserSpec
from .units import Units


class CustomModel(FloatingModel[Array]):
    # A run that converges in float64 would refine without end, and its digest is released.
    _refines = False

    def __init__(self, spec: UserSpec, function: GradientFunction) -> None:
        super().__init__(spec)
        self._function = function
        self._initial = np.array(function.initial(spec["seed"]), dtype=np.float64).ravel()
        self.layout = str(len(self._initial))
        self._shapes: tuple[Shapes, Shapes, int] = {"flat": self._initial.shape}, {}, 0
        self.largest_dimension = FixedPointLayout(*self._shapes, 1, self._scales).dimension

    def initial(self) -> Array:
        return self._initial.copy()

    def encode(self, parameters: Array) -> Array:
        flat = flat_parameters(parameters, len(self._initial))
        if not np.isfinite(flat).all():
            raise diverged("a parameter is NaN or infinite")
        return self._packed(flat)

    def _packed(self, flat: Array) -> Array:
        return pack(self._terms(*self._shapes, is_sum=False), [flat])

    def _flat(self, encoded: Array) -> Array:
        return unpack(encoded)[1][0]

    def perturbed(self, encoded: Array) -> Array:
        return self._packed(self._flat(encoded) + noise(len(self._initial)))

    def compute(self, encoded: Array, unit: Units, seed: int) -> UnitResult:
        return self._gradient(self._flat(encoded), unit, seed)

    def _gradient(self, parameters: Array, unit: Units, seed: int) -> UnitResult:
        # A fresh copy is aligned alike everywhere, and the function cannot spoil the original.
        arguments = parameters.copy(), unit.to_samples().features, unit.to_samples().targets, seed
        loss, gradient = self._function.gradient(*arguments)
        flat, rows = np.asarray(gradient, dtype=np.float64).ravel(), len(unit.to_samples())
        if len(flat) != len(self._initial):
            raise ValueError(f"{len(flat)} gradients for {len(self._initial)} parameters")
        return UnitResult([flat], float(loss), rows, weight=rows)

    def _seeded(self, parameters: Array, unit: Units, seed: int) -> UnitResult:
        with blaming_the_model(), seeded(seed):
            return self._gradient(parameters, unit, seed)

    def descend(self, encoded: Array, island: Island) -> UnitResult:
        parameters, losses = self._flat(encoded).copy(), []
        optimizer = OPTIMIZERS[island.local["optimizer"]](parameters, island.local["lr"])
        for batch in island.micro_batches():
            gradient, rows = np.zeros_like(parameters), sum(int(u.sizes[0]) for u, _ in batch)
            with np.errstate(all="ignore"):
                for result in (self._seeded(parameters, *terms) for terms in batch):
                    gradient += result.gradient[0] * (result.rows / rows)
                    losses.append((result.loss, result.weight))
                optimizer.step(MeanGradient(gradient, losses[-1][0]))
        size, loss = int(island.unit.sizes[0]), weighted_mean(losses) or 0.0
        return UnitResult([self._flat(encoded) - parameters], loss, size, weight=size)

    def read(self, total: VerifiedSum, parameters: Array) -> MeanGradient:
        layout = self.coordinates(total.encoded)
        gradient, _, _ = layout.means(total.values, total.samples)
        return MeanGradient(gradient, layout.loss(total.values, total.samples))

    def scores(self, parameters: Array, batches: Iterable[Units]) -> Scores:
        results = (self._seeded(parameters, batch, self.seed_of(batch, 0)) for batch in batches)
        loss = weighted_mean((result.loss, result.weight) for result in results)
        return super().scores(parameters, ()) | {"test_loss": loss}

    def optimizer(self, parameters: Array, name: str, lr: float) -> Optimizer:
        return main_optimizer(parameters, name, lr, self.local)

    def predict(self, parameters: Array, features: Array) -> Array | None:
        if not hasattr(self._function, "predict"):
            return None
        try:
            return np.asarray(self._function.predict(parameters.copy(), features))
        except Exception as error:
            raise PluginError(f"the model's predict() raised {describe(error)}") from error

    def export(self, parameters: Array) -> Arrays:
        return {"flat": parameters}

    def snapshot(self, parameters: Array) -> Arrays:
        return self.export(parameters) | {RESUMPTION: pack({"scales": asdict(self._scales)}, [])}

    def restore(self, parameters: Array, arrays: Mapping[str, Array]) -> None:
        parameters[...] = arrays["flat"]
        self._resume(arrays)


class FirstCustomModel(FirstRules[Array], CustomModel):
    def _packed(self, flat: Array) -> Array:
        return flat.copy()

    def _flat(self, encoded: Array) -> Array:
        return encoded
