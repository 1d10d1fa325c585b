"""The built-in models: dense layers with ReLU between them, computed on the grid.

Nothing is rounded after the samples' products are summed, so the gradient of a batch is exactly
the sum of its samples' gradients. One sample is a unit, at the cost of a batched product.

These limits keep a step's total within the field:

- Features and activations are clipped to ±128, and back-propagated errors to ±16, or less for
  batches above 131,071. If half of a batch is clipped, the run has diverged.
- So it has if a weight passes ±256, or less for layers wider than 32,768.
- A batch may have 2,000,000 samples.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import pairwise

import numpy as np
from threadpoolctl import threadpool_limits

from ...coding import field
from ...coding.code import Indices
from ...coding.field import Integers, Vector
from ...errors import DivergedError, InputError
from ...protocol.answers import Partials
from ...samples import VALUE_LIMIT, Array, Samples
from .. import arithmetic
from ..arithmetic import ONE, PRODUCT_ONE, blocks
from ..backend import ArrayBackend, InnerBatch, LocalCopy, ResultShapes, size_of
from ..optimizers import OPTIMIZERS
from ..results import UnitResult, diverged, runs
from ..specs import NetworkSpec
from ..units import Units

MAX_BATCH = 2_000_000
_LOSS, _CLIPPED = -2, -1
_LOSS_LIMIT = _TARGET_LIMIT = 2.0**20
_ERROR_LIMIT = 16


def network_spec(
    widths: list[int], classes: int, batch_size: int, seed: int, features: Array
) -> NetworkSpec:
    if batch_size > MAX_BATCH:
        raise InputError(
            f"a batch of {batch_size:,} samples does not fit the field. "
            f"Use --batch-size {MAX_BATCH} or less."
        )
    # With errors clipped to this, no step's total can pass the field.
    error_limit = min(
        _ERROR_LIMIT, field.SIGNED_LIMIT // int(batch_size * VALUE_LIMIT * PRODUCT_ONE)
    )
    return {
        "kind": "network",
        "widths": widths,
        "classes": classes,
        "feature_limit": arithmetic.magnitude(features),
        "error_limit": error_limit,
        "seed": seed,
    }


class Network(ArrayBackend):
    """Softmax cross-entropy if there are classes, else half the squared error.

    Its state is each parameter as a whole number of grid steps.
    """

    spec: NetworkSpec

    def __init__(self, spec: NetworkSpec, *unused: object) -> None:
        self.spec, self.sizes = spec, list(pairwise(spec["widths"]))
        self.result_shapes = ResultShapes(
            {
                f"{index}.{name}": shape
                for index, size in enumerate(self.sizes)
                for name, shape in (("weight", size), ("bias", size[1:]))
            }
        )
        self.gradient_size = size_of(self.result_shapes.gradients)
        self.largest_dimension = self.gradient_size + 2
        # With weights below this, no layer's sum can pass int64.
        self.weight_limit = min(256.0, 2**62 / (max(spec["widths"]) * VALUE_LIMIT * PRODUCT_ONE))

    def layers(self, flat: Array) -> Iterator[tuple[Array, Array]]:
        """Views of each layer's weights and biases."""
        start = 0
        for inputs, outputs in self.sizes:
            stop = start + (inputs + 1) * outputs
            block = flat[start:stop].reshape(inputs + 1, outputs)
            yield block[:-1], block[-1]
            start = stop

    def snapped(self, parameters: Array) -> Array:
        state = np.empty(len(parameters), np.int32)
        for run in runs(len(parameters)):
            if not arithmetic.magnitude(parameters[run]) <= self.weight_limit:
                raise diverged(f"a weight left the range ±{self.weight_limit:g}")
            np.rint(parameters[run] * ONE, out=state[run], casting="unsafe")
        return state

    def without_parameters(self, state: Array) -> tuple[Array, Array]:
        return (state * (1 / ONE)).astype(np.float32), state[:0]

    def with_parameters(self, rest: Array, parameters: Array) -> Array:
        return self.snapped(np.clip(parameters, -self.weight_limit, self.weight_limit, dtype=float))

    def exact_partials(self, state: Array, units: Units) -> Partials:
        return Backward(self, state, units.to_samples())

    def compute(self, state: Array, unit: Units, seed: int) -> UnitResult:
        """Of any number of samples. Its one change is the number that were clipped."""
        values, rows = self.exact_partials(state, unit).sum(), len(unit.to_samples())
        gradient, loss = values[:_LOSS] * (1 / (PRODUCT_ONE * rows)), int(values[_LOSS])
        return UnitResult([gradient], loss / (ONE * rows), rows, rows, [values[_CLIPPED:]])

    def local_copy(self, state: Array, seed: int) -> AbstractContextManager[LocalCopy]:
        return nullcontext(_NetworkCopy(self, state))

    def check_units(self, units: Units) -> None:
        samples, spec = units.to_samples(), self.spec
        features, targets = samples.features, samples.targets
        (inputs, *_, outputs), limit = spec["widths"], spec["feature_limit"]
        is_fit = (
            features.shape[1:] == (inputs,)
            and arithmetic.magnitude(features) <= limit <= VALUE_LIMIT
        )
        for rows in blocks(features) if is_fit else ():
            steps = features[rows].astype(np.float64) * ONE
            is_fit &= bool((steps == np.rint(steps)).all())
        if spec["classes"]:
            is_fit &= targets.dtype.kind in "iu" and targets.shape == (len(features),)
            is_fit = is_fit and bool(((targets >= 0) & (targets < outputs)).all())
        else:
            is_fit &= targets.shape == (len(features), outputs)
            is_fit = is_fit and bool((np.abs(targets) <= _TARGET_LIMIT).all())
        if not is_fit:
            raise ValueError("the samples are not on the model's grid")

    def check_state(self, state: Array, units: int) -> None:
        if state.shape != (self.gradient_size,) or state.dtype != np.int32:
            raise ValueError("the parameters do not fit the model")
        error_limit = self.spec["error_limit"]
        samples = self.spec["local"]["batch"] if "local" in self.spec else units
        largest = samples * VALUE_LIMIT * error_limit * PRODUCT_ONE
        is_fit = error_limit in range(1, _ERROR_LIMIT + 1) and largest <= field.SIGNED_LIMIT
        if not is_fit or arithmetic.magnitude(state) > math.ceil(self.weight_limit * ONE):
            raise ValueError("the step is outside the range of exact arithmetic")

    def use_threads(self, count: int) -> None:
        threadpool_limits(count, user_api="blas")


class _NetworkCopy:
    def __init__(self, network: Network, start: Array) -> None:
        self._network, self._local, self._start = network, network.spec["local"], start * (1 / ONE)
        self._optimizer = OPTIMIZERS[self._local["optimizer"]](
            self._start.copy(), self._local["lr"]
        )
        self._state: Array | None = start
        """None once a weight has left its range."""
        self._losses: list[int] = []
        self._clipped = self._seen = 0

    @np.errstate(all="ignore")
    def step(self, batch: InnerBatch) -> None:
        if self._state is not None:
            result, self._state = self._network.compute(self._state, batch.units, 0), None
            self._losses.append(round(result.loss * ONE))
            self._clipped += int(result.changes[0][0])
            self._seen += result.rows
            self._optimizer.descend(result.gradient[0])
            with suppress(DivergedError):
                self._state = self._network.snapped(self._optimizer.parameters)

    def result(self, samples: int) -> UnitResult:
        fall = self._start - self._optimizer.parameters
        loss, clipped = sum(self._losses) // len(self._losses), self._clipped * ONE // self._seen
        if self._state is None:
            # That counts as if every island had been clipped.
            fall, loss, clipped = np.zeros_like(fall), 0, ONE * self._local["islands"]
        return UnitResult([fall], loss / ONE, samples, samples, [np.array([clipped / ONE])])


class Forward:
    """The forward pass. `inputs` keeps what entered each layer, and its largest magnitude."""

    def __init__(self, network: Network, state: Array, features: Array, limit: float) -> None:
        self.clipped = np.zeros(len(features), dtype=np.bool_)
        self.inputs: list[tuple[Array, float]] = []
        self.weights: list[tuple[Array, float]] = []
        values = features.astype(np.float64)
        for index, (integers, biases) in enumerate(network.layers(state), start=1):
            weights, weight_limit = integers * (1 / ONE), arithmetic.magnitude(integers) / ONE
            self.inputs.append((values, limit))
            self.weights.append((weights, weight_limit))
            values, limit = arithmetic.product(values, weights, limit * weight_limit), 0.0
            for rows in blocks(values):
                block = arithmetic.snap(values[rows], plus=biases / ONE)
                if index < len(network.sizes):
                    np.maximum(block, 0, out=block)
                limit = max(limit, self.clip(block, rows, VALUE_LIMIT))
        self.outputs = values

    def clip(self, block: Array, rows: slice, limit: float) -> float:
        """Clip in place, note the samples affected, and return the largest magnitude left."""
        largest = arithmetic.magnitude(block)
        if largest > limit:
            self.clipped[rows] |= (np.abs(block) > limit).any(axis=1)
            np.clip(block, -limit, limit, out=block)
        return min(largest, limit)


class Backward(Partials):
    """Each layer's inputs and back-propagated errors. Their outer products are the gradients."""

    def __init__(self, network: Network, state: Array, samples: Samples) -> None:
        self.dimension, self._network = network.largest_dimension, network
        forward = Forward(network, state, samples.features, network.spec["feature_limit"])
        objective = _cross_entropy if network.spec["classes"] else _squared_error
        errors, losses = objective(forward.outputs, samples.targets)
        self._inputs = forward.inputs
        error_limit = network.spec["error_limit"]
        limit = forward.clip(errors, slice(None), error_limit)
        self._errors = [(errors, limit)]
        for index in range(len(network.sizes) - 1, 0, -1):
            (weights, weight_limit), (inputs, _) = forward.weights[index], forward.inputs[index]
            errors, limit = arithmetic.product(errors, weights.T, limit * weight_limit), 0.0
            for rows in blocks(errors):
                block = arithmetic.snap(errors[rows])
                block *= inputs[rows] > 0
                limit = max(limit, forward.clip(block, rows, error_limit))
            self._errors.insert(0, (errors, limit))
        losses = np.rint(np.minimum(losses, _LOSS_LIMIT) * ONE)
        self._extras = np.array([losses, forward.clipped], dtype=np.int64)
        self._term_limit = max(
            max(inputs[1], 1) * errors[1]
            for inputs, errors in zip(self._inputs, self._errors, strict=True)
        )

    def sum(self, members: Indices | None = None) -> Integers:
        return self._total(slice(None) if members is None else members, None)

    def weighted(self, weights: Vector) -> Vector:
        """Small weights multiply the errors, and one product then encodes all units at once."""
        integers = field.to_signed(weights)
        largest = max(self._term_limit * PRODUCT_ONE, _LOSS_LIMIT * ONE)
        term_limit = largest * arithmetic.magnitude(integers)
        if (
            term_limit * 64 > arithmetic.EXACT_LIMIT
            or term_limit * len(weights) > field.SIGNED_LIMIT
        ):
            return super().weighted(weights)
        return field.wrap(self._total(slice(None), integers))

    def _total(self, rows: Indices | slice, factors: Integers | None) -> Integers:
        total = np.empty(self.dimension, dtype=np.int64)
        term_limit = self._term_limit * (1 if factors is None else arithmetic.magnitude(factors))
        layers = zip(self._network.layers(total), self._inputs, self._errors, strict=True)
        for (weights, biases), (inputs, _), (errors, _) in layers:
            scaled = errors[rows] if factors is None else errors[rows] * (1.0 * factors)[:, None]
            arithmetic.integer_product(inputs[rows].T, scaled, term_limit, weights)
            arithmetic.integer_product(np.ones((1, len(scaled))), scaled, term_limit, biases[None])
        extras = self._extras[:, rows]
        total[_LOSS:] = extras.sum(axis=1) if factors is None else extras @ factors
        return total

    def column(self, coordinate: int) -> Integers:
        for (inputs, _), (errors, _) in zip(self._inputs, self._errors, strict=True):
            row, column = divmod(coordinate, errors.shape[1])
            if row <= inputs.shape[1]:
                factor = inputs[:, row] if row < inputs.shape[1] else 1.0
                terms: Integers = (factor * errors[:, column] * PRODUCT_ONE).astype(np.int64)
                return terms
            coordinate -= (inputs.shape[1] + 1) * errors.shape[1]
        extra: Integers = self._extras[coordinate]
        return extra


def _cross_entropy(logits: Array, labels: Array) -> tuple[Array, Array]:
    picked = np.arange(len(labels)), labels
    shifted = logits - logits.max(axis=1, keepdims=True)
    odds = arithmetic.snap(arithmetic.exp(shifted), bits=30)
    totals = odds.sum(axis=1)
    errors = arithmetic.snap(odds / totals[:, None])
    errors[picked] -= 1
    return errors, arithmetic.log(totals) - shifted[picked]


def _squared_error(outputs: Array, targets: Array) -> tuple[Array, Array]:
    errors = arithmetic.snap(outputs - targets)
    return errors, arithmetic.snap(errors * errors / 2).sum(axis=1)
