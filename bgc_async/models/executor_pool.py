"""Executors in processes of their own, each with one replica of the user's model.

The main node has `threads` of them. A remote worker has one for each GPU, if the run computes on
those. Otherwise, without `--threads`, it times one unit, and if that
took 10 ms or more, it takes as many cores as fit in memory. Each needs the memory of a pass, and
two vectors of 8·d bytes. They share the frozen weights. If one of the further ones dies, the first
does the rest of the run, and a warning says so. Under `portable`, cores that are left over share
each operator.
"""

import os
import re
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np

from ..errors import BgcError, InputError
from ..host.blocking import in_a_thread
from ..host.child import Child, ChildEndedError, Kept, Remote, Tick
from ..host.fork_server import Server, server
from ..host.parcels import Parcel, loaded_libraries
from ..host.plugins import is_script, load_object
from ..host.shared_memory import KNOWN, SharedBytes
from ..samples import Array
from ..text import describe, printable
from . import script
from .building import answer_as_new, build_model, task_of
from .constants import NamedTensors
from .definitions import Definition
from .encodings.compressed import Compressed
from .encodings.fixed_point import FixedPoint
from .encodings.slotted import Slotted
from .executor import AnyInput, Executor, StepInput, Traits
from .model import AnyModel, Model
from .partials import Share, Sum
from .provenance import Source, read_source
from .specs import CALLS, Spec
from .units import Units

_FOR_PYTORCH = [f"{__package__}.pytorch.{name}" for name in ("learner", "calls.learner")]
_FOR_PYTORCH += ["torch.fx.experimental.symbolic_shapes"]
"""Each process would import that for its first backward pass, which takes half a second."""
_SET_BY_LIBRARIES = re.compile("TORCH|KMP_|.*_THREADS")
_EDITED = "the model's files have been edited since this process started. Start it again."


class Recipe:
    """How a child process gets the user's model, as it is now."""

    def __init__(self, definition: Definition, seat: int = 0) -> None:
        """Its executors take the machine's devices from `seat` on."""
        self._spare: Child | None = None
        self.source, self.libraries = Source(), {__name__}
        self.seat = seat
        if isinstance(definition, str):
            self.definition: Parcel | str = definition
            with suppress(InputError):
                self.source = read_source(definition)
            names = (one.partition(" ")[0] for one in self.source.libraries)
            has_torch = is_script(definition) or "torch" in names
        else:
            try:
                self.definition = Parcel(definition)
            except Exception as error:
                raise InputError(
                    f"the model cannot be copied to another process ({describe(error)}). Put a "
                    "function that builds it in a file, and name that as 'FILE.py:FACTORY'."
                ) from error
            self.libraries.update(self.definition.libraries)
            has_torch = "torch" in sys.modules
        self.libraries.update(_FOR_PYTORCH if has_torch else ())

    def start(self, number: int = 0) -> Child:
        """For the executor of this number. If the model is a script's, that has then run."""
        if spare := self._spare:
            self._spare = None
            return spare
        child = Child(self.libraries)
        if isinstance(self.definition, str) and is_script(self.definition):
            variables = child.call(script.run, self.definition, self.seat + number)
            if number and variables != self.source.variables:
                raise InputError("the script gives its model other variables each time it runs.")
            self.source = replace(self.source, variables=variables)
        return child

    def check_name(self) -> None:
        """Raises unless the named model can be loaded. The next process has then done so."""
        self._spare = self.start()
        if not is_script(self.definition):
            self._spare.keep(load_object, self.definition, "model")

    def refresh(self) -> None:
        """A worker's files may have been edited between two runs."""
        source = read_source(self.definition) if isinstance(self.definition, str) else self.source
        if source.digest != self.source.digest:
            self.source, self._spare = source, None

    def learn(self, child: Child) -> None:
        """Later processes share the libraries that this one has imported for the model."""
        if isinstance(self.definition, str):
            self.libraries.update(child.call(_libraries, dict(os.environ)))


def _libraries(environment: dict[str, str]) -> list[str]:
    """None if the model's file has changed a variable, which they may read as they are imported."""
    changed = (name for name, value in os.environ.items() if environment.get(name) != value)
    return loaded_libraries() if all(map(_SET_BY_LIBRARIES.match, changed)) else []


@dataclass
class BuiltTraits:
    largest_dimension: int
    constants: Array
    tensors: NamedTensors
    kernels: str
    devices: int

    @classmethod
    def of(cls, model: AnyModel) -> "BuiltTraits":
        backend = model.backend
        return cls(
            backend.largest_dimension,
            backend.constants,
            backend.tensors,
            backend.kernels,
            backend.devices,
        )


@dataclass(eq=False)
class Member:
    """One process of a pool."""

    child: Child
    model: Remote
    constants: Array
    held: int
    """How many of their tensors it has."""
    inputs: WeakKeyDictionary[AnyInput, Remote] = field(default_factory=WeakKeyDictionary)

    def loaded(self, step_input: AnyInput) -> Remote:
        if step_input not in self.inputs:
            self.inputs[step_input] = self.child.keep(Model.unpack, self.model, step_input.packed)
        return self.inputs[step_input]


class ExecutorPool(Executor):
    def __init__(
        self, spec: Spec, recipe: Recipe, traits: Traits, scratch: str | None = None
    ) -> None:
        """Its processes start when they are needed. With a `scratch` folder, they are confined."""
        self.task, self.recipe, self._traits, self._scratch = task_of(spec), recipe, traits, scratch
        fine = (Slotted if spec.get("call") == CALLS else FixedPoint)(None, self.task.unit_size)
        self.encoding = Compressed(fine, None) if "compress" in spec.get("local", {}) else fine
        self.members: list[Member] = []
        self._coming: list[Future[tuple[Member, BuiltTraits]]] = []
        self._server: Server | None = server()
        """It is held, so that later processes need not import again."""
        self.is_signing = False
        """Whether its answers must be those of a verifier's new model."""
        self.gap = ""
        """What the sandbox cannot stop compiled code from doing."""
        self._warnings: list[str] = []

    @classmethod
    def built(
        cls,
        spec: Spec,
        recipe: Recipe,
        constants: Array | None,
        scratch: str | None = None,
        is_signing: bool = False,
    ) -> "ExecutorPool":
        """As a worker builds it."""
        pool = cls(spec, recipe, cast(Traits, None), scratch)
        pool.is_signing = is_signing
        first, pool._traits = pool._start(0, constants)
        pool.members.append(first)
        return pool

    @property
    def traits(self) -> Traits:
        return self._traits

    def _start(self, number: int, constants: Array | None) -> tuple[Member, BuiltTraits]:
        recipe, known = self.recipe, list(KNOWN.values())
        source = recipe.source if self.is_signing or number else Source()
        child = recipe.start(number)
        try:
            facts = constants, known, source, self.is_signing, recipe.seat + number
            model, built, completed = child.call(_build, self.spec, recipe.definition, *facts)
            if not number:
                self.spec.update(completed)
                recipe.learn(child)
            if self._scratch:
                self.gap = child.confine(self._scratch)
        except BaseException:
            child.close()
            raise
        traits = cast(BuiltTraits, built)
        if constants is not None:
            traits.constants = constants
        return Member(child, model, traits.constants, len(traits.tensors.held)), traits

    def _ready(self, wanted: int) -> int:
        """How many processes can compute now. A worker would be late if it waited for a new one."""
        if not self.is_signing:
            return wanted
        while self._coming and self._coming[0].done():
            self.members.append(self._coming.pop(0).result()[0])
        for number in range(max(1, len(self.members)) + len(self._coming), wanted):
            self._coming.append(in_a_thread(partial(self._start, number, self._traits.constants)))
        return min(wanted, len(self.members))

    def member(self, number: int = 0) -> Member:
        """It has the constants and tensors that the pool has."""
        self.members = [one for one in self.members if one.child.is_open]
        constants, held = self._traits.constants, list(self._traits.tensors.held.values())
        while len(self.members) <= number:
            self.members.append(self._start(len(self.members), constants)[0])
        member = self.members[number]
        if member.constants is not constants or member.held < len(held):
            member.child.call(_open, member.model, constants, held)
            member.constants, member.held = constants, len(held)
        return member

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        """`function(model, *arguments)` in the first process."""
        member = self.member()
        given = (member.loaded(one) if isinstance(one, StepInput) else one for one in arguments)
        return member.child.call(function, member.model, *given)

    def reopen(self, constants: Array) -> None:
        """Its processes go on with other constants."""
        traits = self._traits
        own, held = traits.tensors.own.values(), traits.tensors.held.values()
        traits.constants, traits.tensors = constants, NamedTensors(constants, own, held)

    def renew(self, recipe: Recipe) -> None:
        self._keep(0)
        self.recipe, recipe.seat = recipe, self.recipe.seat

    def unpack(self, packed: Array) -> AnyInput:
        return StepInput(None, self.encoding.layout_of(packed), packed)

    def add_up(
        self,
        step_input: AnyInput,
        step: int,
        tick: Callable[[], None] | None,
        shares: Sequence[Share],
    ) -> list[Sum]:
        """Cores that no share takes go to the backend's own threads, if it has any."""
        threads, asked = max(1, self.cores // len(shares)), list[Child]()

        def ask(number: int, share: Share) -> Child:
            member = self.member(number)
            loaded, ticking = member.loaded(step_input), Tick() if tick and not number else None
            facts = step, ticking, share, threads, self.is_signing and number > 0
            member.child.send(_add_up, member.model, loaded, *facts)
            return member.child

        sums, ready = list[Sum](), 1
        try:
            try:
                ready = self._ready(len(shares))
                asked += (ask(number, shares[number]) for number in range(1, ready))
            except BgcError as error:
                self._go_on_alone(error)
            sums.append(Sum(*ask(0, shares[0]).receive(tick)))
            with suppress(ChildEndedError):
                while asked and self.cores > 1:
                    sums.append(Sum(*asked.pop(0).receive()))
        finally:
            for child in asked:
                child.close()
        if len(sums) < ready:
            self._go_on_alone("it ended")
        return sums + [Sum(*ask(0, share).receive(tick)) for share in shares[len(sums) :]]

    def _go_on_alone(self, cause: object) -> None:
        if self.cores > 1:
            self.use_cores(1)
            self._warnings.append(
                f"a process could not compute its share ({printable(cause)}), so one core does it "
                "all from here on. The result is the same. Use fewer --threads if memory is short."
            )

    def fingerprint(self, step_input: AnyInput, units: Units) -> str:
        return str(self.call(Model.fingerprint, step_input, units))

    def shortened(self, unit: Units) -> Units | None:
        short: Units | None = self.call(Model.shortened, unit)
        return short

    def check_state(self, step_input: AnyInput, units: int) -> None:
        self.call(Model.check_state, step_input, units)

    def check_units(self, units: Units) -> None:
        """Only a built-in model computes several units at once."""

    def unlike(self) -> str:
        return str(self.call(Model.unlike))

    def rest(self) -> None:
        for member in self.members:
            if member.child.is_open:
                member.child.call(Model.rest, member.model)

    def use_cores(self, count: int) -> None:
        self.cores = count
        self._keep(count)

    def _keep(self, count: int) -> None:
        # A process ends once nothing holds it.
        del self._coming[max(0, count - len(self.members)) :]
        while self.members[count:]:
            self.members.pop().child.close()

    def take_warnings(self) -> list[str]:
        warnings, self._warnings = self._warnings, []
        return warnings

    def close(self) -> None:
        self._keep(0)
        self._server = None


def _build(
    spec: Spec,
    definition: Definition,
    constants: Array | None,
    known: Sequence[SharedBytes],
    source: Source,
    is_signing: bool,
    seat: int,
) -> tuple[Kept, BuiltTraits, Spec]:
    """Tensors that are among the `known` ones take no more memory."""
    if source.reference and read_source(source.reference).logic != source.logic:
        raise InputError(_EDITED)
    model = build_model(spec, definition, constants, seat)
    if is_signing:
        answer_as_new(model, source)
    return Kept(model), BuiltTraits.of(model), spec


def _open(model: AnyModel, constants: Array, tensors: Sequence[SharedBytes]) -> None:
    model.backend.open(constants, tensors)


def _add_up(
    model: AnyModel,
    step_input: AnyInput,
    step: int,
    tick: Callable[[], None] | None,
    share: Share,
    threads: int,
    is_wary: bool,
) -> tuple[Array, int]:
    model.use_cores(threads)
    if is_wary:
        model.check_state(step_input, len(share.times))
    values, bound = model.add_up(step_input, step, tick, [share])[0]
    return np.asarray(values), bound
