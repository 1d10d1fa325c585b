"""The built-in models: dense layers with ReLU between them, computed on the grid.

Nothing is rounded after the samples' products are summed, so the gradient of a batch is exactly
the sum of its samples' gradients. One sample is a unit, at the cost of a batched product.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
from threadpoolctl import threadpool_limits

from ..coding import field
from ..coding.code import Indices
from ..coding.field import Integers, Vector
from ..errors import InputError
from ..protocol.answers import Partials
from ..samples import VALUE_LIMIT, Array, Samples, random_bits
from . import arithmetic
from .arithmetic import ONE, PRODUCT_ONE
from .islands import Tick
from .model import Block, Model, Optimizer, VerifiedSum
from .optimizers import main_optimizer
from .results import Arrays, MeanGradient, diverged
from .specs import NetworkSpec
from .units import StepUnits, Units

MAX_BATCH = 2_000_000
_LOSS, _CLIPPED = -2, -1
_LOSS_LIMIT = _TARGET_LIMIT = 2.0**20
_ERROR_LIMIT = 16
_PREDICT_ROWS, _TRIAL_ROWS = 4096, 32
_BLOCK_VALUES = 1 << 15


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


class Network(Model[Array]):
    """Softmax cross-entropy if there are classes, else half the squared error."""

    spec: NetworkSpec
    scale = PRODUCT_ONE

    def __init__(self, spec: NetworkSpec) -> None:
        self.spec = spec
        self.shapes: list[tuple[int, int]] = list(pairwise(spec["widths"]))
        self.gradient_size = sum((inputs + 1) * outputs for inputs, outputs in self.shapes)
        self.dimension = self.largest_dimension = self.gradient_size + 2
        # With weights below this, no layer's sum can pass int64.
        self.weight_limit = min(256.0, 2**62 / (max(spec["widths"]) * VALUE_LIMIT * PRODUCT_ONE))

    def use_threads(self, count: int) -> bool:
        threadpool_limits(count, user_api="blas")
        return True

    def coordinates(self, encoded: Array) -> "Network":
        return self

    def blocks(self) -> list[Block]:
        arrays = self.export(np.empty(self.gradient_size, dtype=np.bool_))
        weights = [(name, array.shape, PRODUCT_ONE) for name, array in arrays.items()]
        return [*weights, ("loss", (), ONE), ("clipped", (), 1.0)]

    def layers(self, flat: Array) -> Iterator[tuple[Array, Array]]:
        """Views of each layer's weights and biases."""
        start = 0
        for inputs, outputs in self.shapes:
            stop = start + (inputs + 1) * outputs
            block = flat[start:stop].reshape(inputs + 1, outputs)
            yield block[:-1], block[-1]
            start = stop

    def initial(self) -> Array:
        """He-uniform weights, or zeros for a single layer, whose loss is convex."""
        parameters = np.zeros(self.gradient_size)
        for index, (weights, _) in enumerate(self.layers(parameters) if self.shapes[1:] else ()):
            bits = random_bits(weights.size, self.spec["seed"], "weights", index) >> np.uint64(11)
            weights.flat[:] = (bits / 2.0**52 - 1) * math.sqrt(6 / len(weights))
        return parameters

    def encode(self, parameters: Array) -> Array:
        parameters = flat_parameters(parameters, self.gradient_size)
        if not arithmetic.magnitude(parameters) <= self.weight_limit:
            raise diverged(f"a weight left the range ±{self.weight_limit:g}")
        scaled = parameters * ONE
        encoded: Array = np.rint(scaled, out=scaled).astype(np.int32)
        return encoded

    def partials(
        self, encoded: Array, units: Units, step: int, tick: Tick | None = None
    ) -> Partials:
        return Backward(self, encoded, units.to_samples())

    def check_units(self, units: Units) -> None:
        samples, spec = units.to_samples(), self.spec
        features, targets = samples.features, samples.targets
        (inputs, *_, outputs), limit = spec["widths"], spec["feature_limit"]
        is_fit = (
            features.shape[1:] == (inputs,)
            and arithmetic.magnitude(features) <= limit <= VALUE_LIMIT
        )
        for rows in _blocks(features) if is_fit else ():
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

    def check_step(self, encoded: Array, units: int) -> None:
        if encoded.shape != (self.gradient_size,) or encoded.dtype != np.int32:
            raise ValueError("the parameters do not fit the model")
        error_limit, samples = (
            self.spec["error_limit"],
            self.local["batch"] if self.local else units,
        )
        largest = samples * VALUE_LIMIT * error_limit * PRODUCT_ONE
        is_fit = error_limit in range(1, _ERROR_LIMIT + 1) and largest <= field.SIGNED_LIMIT
        if not is_fit or arithmetic.magnitude(encoded) > math.ceil(self.weight_limit * ONE):
            raise ValueError("the step is outside the range of exact arithmetic")

    def trial(self, draw: StepUnits) -> Units:
        return super().trial(draw) if self.local else draw.source.take(draw.numbers[:_TRIAL_ROWS])

    def loss(self, values: Integers, samples: int) -> float:
        return int(values[_LOSS]) / (ONE * samples)

    def read(self, total: VerifiedSum, parameters: Array) -> MeanGradient:
        values, samples = total.values, total.samples
        gradient = values[: self.gradient_size] * (1 / (PRODUCT_ONE * samples))
        return MeanGradient(
            gradient, self.loss(values, samples), values[_CLIPPED] > max(samples / 2, 3)
        )

    def optimizer(self, parameters: Array, name: str, lr: float) -> Optimizer:
        return main_optimizer(parameters, name, lr, self.local)

    def predict(self, parameters: Array, features: Array) -> Array:
        encoded = self.encode(parameters)
        starts = range(0, max(len(features), 1), _PREDICT_ROWS)
        passes = (
            Forward(self, encoded, features[i : i + _PREDICT_ROWS], VALUE_LIMIT) for i in starts
        )
        return np.concatenate([forward.outputs for forward in passes])

    def export(self, parameters: Array) -> Arrays:
        return {
            f"{index}.{name}": array
            for index, layer in enumerate(self.layers(parameters))
            for name, array in zip(("weight", "bias"), layer, strict=True)
        }

    def restore(self, parameters: Array, arrays: Mapping[str, Array]) -> None:
        for name, array in self.export(parameters).items():
            array[...] = arrays[name]


def flat_parameters(parameters: Array, size: int) -> Array:
    flat = np.asarray(parameters, dtype=np.float64)
    if flat.shape != (size,):
        raise InputError(f"the parameters have shape {flat.shape}. Give a flat array of {size}.")
    return flat


def _blocks(values: Array) -> Iterator[slice]:
    """Runs of rows that stay in the cache through several element-wise passes."""
    stride = max(1, _BLOCK_VALUES // values.shape[1])
    return (slice(start, start + stride) for start in range(0, len(values), stride))


class Forward:
    """The forward pass. `inputs` keeps what entered each layer, and its largest magnitude."""

    def __init__(self, network: Network, encoded: Array, features: Array, limit: float) -> None:
        self.clipped = np.zeros(len(features), dtype=np.bool_)
        self.inputs: list[tuple[Array, float]] = []
        self.weights: list[tuple[Array, float]] = []
        values = features.astype(np.float64)
        for index, (integers, biases) in enumerate(network.layers(encoded), start=1):
            weights, weight_limit = integers * (1 / ONE), arithmetic.magnitude(integers) / ONE
            self.inputs.append((values, limit))
            self.weights.append((weights, weight_limit))
            values, limit = arithmetic.product(values, weights, limit * weight_limit), 0.0
            for rows in _blocks(values):
                block = arithmetic.snap(values[rows], plus=biases / ONE)
                if index < len(network.shapes):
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

    def __init__(self, network: Network, encoded: Array, samples: Samples) -> None:
        self.dimension, self._network = network.dimension, network
        forward = Forward(network, encoded, samples.features, network.spec["feature_limit"])
        objective = _cross_entropy if network.spec["classes"] else _squared_error
        errors, losses = objective(forward.outputs, samples.targets)
        self._inputs = forward.inputs
        error_limit = network.spec["error_limit"]
        limit = forward.clip(errors, slice(None), error_limit)
        self._errors = [(errors, limit)]
        for index in range(len(network.shapes) - 1, 0, -1):
            (weights, weight_limit), (inputs, _) = forward.weights[index], forward.inputs[index]
            errors, limit = arithmetic.product(errors, weights.T, limit * weight_limit), 0.0
            for rows in _blocks(errors):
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
