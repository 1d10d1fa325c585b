"""Models that compute in floating point, a micro-batch a unit, and are then rounded to fixed point.

Such a model repeats its bits only on like hardware and software, which the joining probe checks.
Its encoded parameters are packed with the terms of their step, such as the scales, so a unit is a
function of those bytes, the constants, its samples and its seed.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from ..coding import field
from ..coding.code import Indices
from ..coding.field import Integers, Vector
from ..digests import vector_digest
from ..errors import InputError, PluginError
from ..protocol.answers import Partials
from ..samples import Array
from . import arithmetic
from .fixed_point import SEGMENTS, FixedPointLayout, Format1Layout, Scales, Shapes
from .islands import Island, Tick
from .model import FAILED, Model, Parameters, Revision, VerifiedSum
from .packing import Header, pack, unpack
from .results import UnitResult, blaming_the_model, diverged
from .seeding import derived_seed, seeded
from .specs import UserSpec
from .units import HeldUnits, StepUnits, Units

RESUMPTION = "bgc.resumption"
"""In a snapshot, all that is neither a parameter nor in the module's state_dict."""

_SMALL_WEIGHT = 1 << 16

UNREPEATABLE = (
    "Draw random numbers only from the global generators of PyTorch, NumPy or Python, or from the "
    "given seed, and keep all state in the module."
)


class FloatingModel(Model[Parameters]):
    spec: UserSpec
    layout: str
    """Equal for two models whose parameters have the same names and shapes."""
    _refines = True
    """Whether the gradient's scale may become finer than it was at first."""

    def __init__(self, spec: UserSpec) -> None:
        self.spec = spec
        self.unit_size = self.local["size"] if self.local else spec["micro_batch"]
        self._scales = Scales.fitting([1.0] * len(SEGMENTS), 1, self._refines)
        self._is_calibrated = False
        self._warnings: dict[str, bool] = {}
        self._latest: tuple[Array, FixedPointLayout] | None = None

    @abstractmethod
    def compute(self, encoded: Array, unit: Units, seed: int) -> UnitResult: ...

    def descend(self, encoded: Array, island: Island) -> UnitResult:
        """An island's change in place of a gradient. It weighs as much as it has samples."""
        raise InputError("a run of format 1 has no local steps.")

    @abstractmethod
    def perturbed(self, encoded: Array) -> Array: ...

    def _terms(self, gradients: Shapes, changes: Shapes, flags: int, is_sum: bool) -> Header:
        layout = {"gradients": gradients, "changes": changes, "flags": flags, "is_sum": is_sum}
        return {"ledger": layout, "scales": asdict(self._scales)}

    def coordinates(self, encoded: Array) -> FixedPointLayout:
        if (latest := self._latest) is None or latest[0] is not encoded:
            facts, _ = unpack(encoded)
            scales = Scales(**facts["scales"])
            latest = (
                encoded,
                FixedPointLayout(**facts["ledger"], unit_size=self.unit_size, scales=scales),
            )
            self._latest = latest
        return latest[1]

    def partials(
        self, encoded: Array, units: Units, step: int, tick: Tick | None = None
    ) -> Partials:
        run = partial(self.run, encoded, step=step, tick=tick)
        return RoundedPartials(self.coordinates(encoded), units, run)

    def seed_of(self, unit: Units, step: int) -> int:
        return derived_seed(self.spec["seed"], f"unit {unit.numbers[0]}", step)

    def run(
        self,
        encoded: Array,
        unit: Units,
        step: int,
        is_trial: bool = False,
        tick: Tick | None = None,
    ) -> UnitResult:
        with blaming_the_model(), seeded(seed := self.seed_of(unit, step)):
            if self.local:
                island = Island(self.spec, unit, step, is_trial, tick)
                return self.descend(encoded, island)
            return self.compute(encoded, unit, seed)

    def probe(self, encoded: Array, units: Units) -> str:
        """Of the floats themselves, which a scale that does not suit them would hide."""
        digests = []
        # Whatever a step of this size needs is loaded now, when there is no deadline.
        self.coordinates(encoded)
        for parameters in (encoded, self.perturbed(encoded)) if len(units.numbers) else ():
            try:
                result = self.run(parameters, units, 0, is_trial=True)
            except PluginError as error:
                if parameters is encoded:
                    return f"{FAILED}{error}"
                digests.append(FAILED)
            else:
                digests += [_digest(piece) for part in result.segments() for piece in part]
        return vector_digest(np.frombuffer("".join(digests).encode(), np.uint8))

    def calibrate(self, parameters: Parameters, first: StepUnits, units_per_step: int) -> None:
        """Choose the scales, and refuse a model that does not repeat its own numbers."""
        unit = first.take([0])
        try:
            self._study(parameters, first)
            result = self.run(self.encode(parameters), unit, first.step, is_trial=True)
        except PluginError as error:
            shown = ""
            if isinstance(unit, HeldUnits) and not self.local:
                shown = (
                    f" ({(given := unit.samples.features).dtype} features of shape {given.shape})"
                )
            raise InputError(
                f"{error}, on the first micro-batch{shown}. Check that the model and its loss fit "
                "the data."
            ) from error
        sizes = [max(map(arithmetic.magnitude, pieces), default=0) for pieces in result.segments()]
        if not result.weight:
            sizes = [1.0] * len(SEGMENTS)
        if not all(np.isfinite(p).all() for s in result.segments() for p in s if result.weight):
            raise diverged("the model gives NaN or infinity before the first step")
        self._set_scales(Scales.fitting(sizes, units_per_step, self._refines))
        encoded = self.encode(parameters)
        run = partial(self.run, encoded, step=first.step, is_trial=True)
        trial = RoundedPartials(self.coordinates(encoded), unit, run)
        if len({vector_digest(trial.sum()) for _ in range(3)}) > 1:
            raise InputError(
                "the model is not deterministic: one micro-batch gave two different gradients, so "
                f"honest workers would contradict each other. {UNREPEATABLE}"
            )
        self._is_calibrated = True

    def label_outputs(self, features: Array, labels: Sequence[int]) -> list[int] | None:
        """The output of each whole-number label, or −1. None if the labels are to be numbered."""
        return None

    def _study(self, parameters: Parameters, first: StepUnits) -> None:
        """Find out what else the terms of a step must say."""

    def _set_scales(self, scales: Scales) -> None:
        self._scales = scales

    def revise(self, total: VerifiedSum, draw: StepUnits) -> Revision | None:
        layout = self.coordinates(total.encoded)
        scales = layout.rescaled(total.values, len(draw.numbers))
        if not layout.is_finite(total.values) or scales == layout.scales:
            return None
        self._scales, (facts, arrays) = scales, unpack(total.encoded)
        return Revision(pack(facts | {"scales": asdict(scales)}, arrays), "scale")

    def make_room(self, units: int) -> None:
        bits = min(self._scales.unit_bits, Scales.bits_for(units))
        self._scales = replace(self._scales, unit_bits=bits)

    def warn(self, text: str) -> None:
        self._warnings.setdefault(text, True)

    def take_warnings(self) -> list[str]:
        new = [text for text, is_new in self._warnings.items() if is_new]
        self._warnings |= dict.fromkeys(new, False)
        return new

    def _resume(self, arrays: Mapping[str, Array]) -> Array | None:
        if (packed := arrays.get(RESUMPTION)) is not None:
            self._scales = Scales(**unpack(packed)[0]["scales"])
        return packed


class FirstRules(FloatingModel[Parameters]):
    """Runs of format 1 replay and resume by the rules that they were made with.

    Their encoded parameters are bare, and the scales are in the spec.
    """

    _shapes: tuple[Shapes, Shapes, int]
    """Of the gradient and the buffers, and the number of flags."""

    def _set_scales(self, scales: Scales) -> None:
        self.spec["unit_bits"], self.spec["exponents"] = scales.unit_bits, [*scales.exponents[:3]]

    def coordinates(self, encoded: Array) -> FixedPointLayout:
        scales = Scales(self.spec["unit_bits"], self.spec["exponents"], ())
        return Format1Layout(*self._shapes, self.unit_size, scales)

    def perturbed(self, encoded: Array) -> Array:
        return encoded


class RoundedPartials(Partials):
    """Keeps no gradient. Each question runs its units once, so memory is O(d)."""

    def __init__(
        self, layout: FixedPointLayout, units: Units, run: Callable[[Units], UnitResult]
    ) -> None:
        self._ledger, self._units, self._run = layout, units, run
        self.dimension = layout.dimension

    def _each(self, members: Indices | None) -> Iterator[Units]:
        for unit in self._units.numbers if members is None else self._units.numbers[members]:
            yield self._units.take(np.array([unit]))

    def sum(self, members: Indices | None = None) -> Integers:
        total = np.zeros(self.dimension, dtype=np.int64)
        for unit in self._each(members):
            self._ledger.add(total, self._run(unit))
        return total

    def weighted(self, weights: Vector) -> Vector:
        """Small weights multiply in plain integers, which is exact unless the bound says not."""
        factors, bound = field.to_signed(weights).tolist(), 0
        if max(map(abs, factors), default=0) > _SMALL_WEIGHT:
            return super().weighted(weights)
        total = np.zeros(self.dimension, dtype=np.int64)
        for unit, times in zip(self._each(None), factors, strict=True):
            bound += abs(times) * self._ledger.add(total, self._run(unit), times)
            if bound >= field.MODULUS:
                return super().weighted(weights)
        return field.wrap(total)

    def column(self, coordinate: int) -> Integers:
        positions = np.arange(len(self._units.numbers))[:, None]
        return np.array([self.sum(one)[coordinate] for one in positions], dtype=np.int64)


def _digest(floats: Array) -> str:
    """CPUs differ in the sign of a zero and of a NaN, which no later step can see."""
    return vector_digest(np.where(np.isnan(floats), np.nan, floats + 0))
