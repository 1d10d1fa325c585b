"""A PyTorch module as a backend.

Every micro-batch starts from the step's state of the module, and is put back to it afterwards. Its
gradient and its changes to that state, such as BatchNorm's running statistics, are averaged over
the step and verified.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...samples import Array
from ..backend import LocalCopy, ResultShapes, cut, size_of
from ..definitions import TorchModel
from ..packing import Header, unpack
from ..results import METRIC_TERMS, UnitResult, blaming_the_model
from ..seeding import seeded
from ..specs import UserSpec
from ..units import Units
from . import device
from .batches import first_row
from .copies import LARGE_FROM, CopyingBackend, make_plain, noisy
from .fitting import prepare
from .local_steps import ModuleCopy
from .replica import (
    PARAMETERS,
    Inventory,
    Replica,
    inventory,
    merged,
    read_state,
    shown,
    write_state,
)
from .runner import ModuleState, PassRules, Runner
from .trees import Tree
from .weighing import SUMMED

_SPARE_COORDINATES = 1 << 20


class ModuleBackend(CopyingBackend[ModuleState]):
    provable_from = 2

    def __init__(
        self, spec: UserSpec, definition: TorchModel, constants: Array | None, example: object
    ) -> None:
        """The main node has an `example` of the data, and workers have the `constants`."""
        super().__init__(spec)
        if "device" in spec:
            spec.setdefault("switches", device.switches())
        self.copy(definition, constants, example)
        # Each parameter may come to need a gradient, and each value may come to be carried over.
        count = sum(value.count for value in read_state(*unpack(self.constants)).values() if value)
        self.largest_dimension = 2 * count + _SPARE_COORDINATES
        self.is_large = count >= LARGE_FROM

    def copy(self, definition: TorchModel, constants: Array | None, example: object = None) -> None:
        """The definition's module becomes the replica."""
        self._share(inventory(module := make_plain(definition.module)))
        self._map(module)
        prepare(self.spec, definition, example)
        self._map(module)
        self.runner, self.definition = Runner(self.spec, definition, Replica(module)), definition
        own = inventory(module)
        self._parameters = _parameters_in(own)
        trees = repr(list(self._parameters.items()))
        self.architecture = hashlib.sha256(trees.encode()).hexdigest()[:16]
        if constants is None:
            self.adopt(own)
        else:
            self.open(constants)

    def load(self, state: ModuleState) -> Runner:
        self.runner.load(state, self.base)
        return self.runner

    def write(self, state: ModuleState) -> tuple[Header, Sequence[Array]]:
        header, arrays = write_state(state.changes)
        schedule = {"schedule": state.schedule} if state.schedule else {}
        return {**schedule, "terms": state.rules.to_header(), **header}, arrays

    def read(self, header: Header, arrays: Sequence[Array]) -> ModuleState:
        rules = PassRules.from_header(header["terms"])
        return ModuleState(read_state(header, arrays), rules, header.get("schedule", ()))

    def shapes(self, state: ModuleState) -> ResultShapes:
        values, rules = merged(self.base, state.changes), state.rules
        gradients = {name: values[name].shape for name in rules.with_gradients(values)}
        carried = {
            name: values[name].shape for name in rules.side_effects.carried if name in values
        }
        size = size_of(gradients) + size_of(carried) + len(gradients)
        size += METRIC_TERMS * len(metrics := rules.side_effects.metrics)
        if size + 64 > self.largest_dimension:
            raise InputError(
                f"a step would have {size:,} coordinates, and this run has room for "
                f"{self.largest_dimension:,}. The module has grown too much, so start a new run."
            )
        return ResultShapes(gradients, carried, len(gradients), rules.weighing == SUMMED, metrics)

    @contextmanager
    def _running(self, state: ModuleState, seed: int) -> Iterator[Runner]:
        with blaming_the_model(), seeded(seed):
            runner = self.load(state)
            try:
                yield runner
            except BaseException:
                runner.replica.finish()
                raise

    def seeding_step(self, state: ModuleState, step: int) -> int:
        return abs(step + state.rules.shift)

    def compute(self, state: ModuleState, unit: Units, seed: int) -> UnitResult:
        with self._running(state, seed) as runner:
            done = runner.run(runner.batch(unit), seed)
            return runner.finish(done, state.rules.weight(done, self.spec["micro_batch"]))

    @contextmanager
    def local_copy(self, state: ModuleState, seed: int) -> Iterator[LocalCopy]:
        with self._running(state, seed) as runner:
            yield ModuleCopy(runner, self.definition, state.schedule)

    def without_parameters(self, state: ModuleState) -> tuple[Array, ModuleState]:
        values = self._with_gradients(state)
        is_double = any(value.tree[2][0] == "float64" for value in values.values())
        numbers = [np.zeros(0), *(value.numbers() for value in values.values())]
        emptied = {name: replace(value, arrays=()) for name, value in values.items()}
        flat = np.concatenate(numbers, dtype=np.float64 if is_double else np.float32)
        return flat, replace(state, changes=state.changes | emptied)

    def with_parameters(self, rest: ModuleState, parameters: Array) -> ModuleState:
        values = self._with_gradients(rest)
        numbers = cut(parameters, {name: [value.count] for name, value in values.items()})
        filled = {n: value.with_numbers(numbers[n].astype(float)) for n, value in values.items()}
        return replace(rest, changes=rest.changes | filled)

    def _with_gradients(self, state: ModuleState) -> Inventory:
        values = merged(self.base, state.changes)
        return {name: values[name] for name in state.rules.with_gradients(values)}

    def perturbed(self, state: ModuleState) -> ModuleState:
        moved = {
            name: noisy(value)
            for name, value in merged(self.base, state.changes).items()
            if value.role == "trainable"
        }
        return replace(state, changes=state.changes | moved)

    def shortened(self, unit: Units) -> Units | None:
        return first_row(unit) if self.is_large and unit.sizes[0] > 1 else None

    def check_state(self, state: ModuleState, units: int) -> None:
        if _parameters_in(wanted := merged(self.base, state.changes)) != self._parameters:
            raise ValueError("the state has other parameters than the module")
        if strays := self.load(state).replica.strays(wanted):
            raise ValueError(f"the module cannot take on what was sent for {shown(strays)}")

    def unlike(self) -> str:
        return shown(self.runner.replica.unlike)

    def rest(self) -> None:
        self.runner.unload()
        super().rest()


def _parameters_in(values: Inventory) -> dict[str, Tree]:
    return {name: value.tree for name, value in values.items() if value.role in PARAMETERS}
