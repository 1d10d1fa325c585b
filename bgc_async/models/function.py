"""A gradient function of the user's own: hand-written, JAX, or anything else on NumPy arrays."""

from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from types import ModuleType
from typing import Any, cast

import numpy as np

from ..errors import InputError, PluginError
from ..samples import Array
from ..text import describe
from .backend import ArrayBackend, InnerBatch, LocalCopy, ResultShapes
from .definitions import GradientFunction
from .encodings.fixed_point import EXTRA_COORDINATES, FixedPoint
from .fingerprints import digest_of
from .flat import FlatLearner
from .learner import Parts
from .model import Model
from .optimizers import OPTIMIZERS
from .results import NO_SCORES, Scores, UnitResult, blaming_the_model, diverged, weighted_mean
from .seeding import seeded, with_noise
from .specs import UserSpec
from .statefulness import state_digest
from .units import Units


class FunctionBackend(ArrayBackend):
    def __init__(self, spec: UserSpec, function: GradientFunction, *unused: object) -> None:
        if "call" in spec:
            raise InputError("batches and Datasets need a PyTorch model. Give a torch.nn.Module.")
        if "portable" in spec:
            raise InputError("--portable is for PyTorch models. Leave it out for this one.")
        self.spec, self.function = spec, function
        self.initial = np.array(function.initial(spec["seed"]), dtype=np.float64).ravel()
        self.architecture = str(len(self.initial))
        self.result_shapes = ResultShapes({"flat": self.initial.shape})
        self.largest_dimension = len(self.initial) + EXTRA_COORDINATES
        self._renew: Callable[[], tuple[FunctionBackend, Collection[ModuleType]]] | None = None

    def answer_as_new(self, renew: Callable[[], tuple[Any, Collection[ModuleType]]]) -> None:
        (new, self._modules), self._renew = renew(), renew
        self.function = new.function
        self._as_built: bytes | None = state_digest(self.function, self._modules)

    def compute(self, state: Array, unit: Units, seed: int) -> UnitResult:
        if not self._renew:
            return self._call(state, unit, seed)
        is_new = self._as_built is not None
        try:
            result = self._call(state, unit, seed)
        finally:
            if is_new and state_digest(self.function, self._modules) != self._as_built:
                self._as_built, self.provable_from = None, 3
        if not is_new and digest_of(result) != digest_of(self._renew()[0]._call(state, unit, seed)):
            raise PluginError(
                "the gradient function keeps state from call to call, which changes its result. "
                "Make it depend on its arguments alone."
            )
        return result

    def _call(self, state: Array, unit: Units, seed: int) -> UnitResult:
        with blaming_the_model(), seeded(seed):
            samples = unit.to_samples()
            # A fresh copy is aligned alike everywhere, and the function cannot spoil the original.
            loss, flat = self.function.gradient(
                state.copy(), samples.features, samples.targets, seed
            )
            flat = np.asarray(flat, dtype=np.float64).ravel()
            if len(flat) != len(self.initial):
                raise ValueError(f"{len(flat)} gradients for {len(self.initial)} parameters")
            return UnitResult([flat], float(loss), len(samples), weight=len(samples))

    def local_copy(self, state: Array, seed: int) -> AbstractContextManager[LocalCopy]:
        return nullcontext(_FunctionCopy(self, state))

    def perturbed(self, state: Array) -> Array:
        return with_noise(state)


class _FunctionCopy:
    def __init__(self, backend: FunctionBackend, start: Array) -> None:
        local, self._backend, self._start = backend.spec["local"], backend, start
        self._optimizer = OPTIMIZERS[local["optimizer"]](start.copy(), local["lr"])
        self._losses: list[tuple[float, float]] = []

    @np.errstate(all="ignore")
    def step(self, batch: InnerBatch) -> None:
        gradient, rows = np.zeros_like(self._start), int(batch.units.sizes.sum())
        for unit, seed in batch.micro_batches():
            result = self._backend.compute(self._optimizer.parameters, unit, seed)
            gradient += result.gradient[0] * (result.rows / rows)
            self._losses.append((result.loss, result.weight))
        self._optimizer.descend(gradient)

    def result(self, samples: int) -> UnitResult:
        fall, loss = self._start - self._optimizer.parameters, weighted_mean(self._losses)
        return UnitResult([fall], loss or 0.0, samples, weight=samples)


class FunctionLearner(FlatLearner):
    def __init__(self, model: Model[Array]) -> None:
        super().__init__(model)
        self._backend = cast(FunctionBackend, model.backend)

    def initial(self) -> Array:
        return self._backend.initial.copy()

    def state_of(self, parameters: Array) -> Array:
        if not np.isfinite(flat := self._flat(parameters)).all():
            raise diverged("a parameter is NaN or infinite")
        return flat.copy()

    def predict(self, parameters: Array, features: Array) -> Array | None:
        if not hasattr(function := self._backend.function, "predict"):
            return None
        try:
            return np.asarray(function.predict(parameters.copy(), features))
        except Exception as error:
            raise PluginError(f"the model's predict() raised {describe(error)}") from error

    def scores(self, parameters: Array, batches: Iterable[Units]) -> Scores:
        seed_of = self.model.task.seed_of
        results = (self._backend.compute(parameters, one, seed_of(one, 0)) for one in batches)
        return {**NO_SCORES, "test_loss": weighted_mean((one.loss, one.weight) for one in results)}


# Gradients that converge in float64 would have their scale refined without end.
PARTS = Parts(FunctionBackend, partial(FixedPoint, refines=False), FunctionLearner)
