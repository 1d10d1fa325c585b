"""A learner for the user's own model, which lives in the main node's first executor.

So the factory, the trials, the optimiser and the evaluation all leave the user's process alone.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast
from weakref import WeakKeyDictionary

from ..errors import InputError
from ..host.child import Kept, Remote
from ..text import printable
from .building import build_learner
from .definitions import Definition
from .encodings.rounding import COMPILED_FROM
from .executor import AnyInput, AnySum, StepInput, VerifiedSum
from .executor_pool import BuiltTraits, ExecutorPool, Member, Recipe
from .learner import AnyLearner, Learner, Optimizer, Revision, Warnings
from .results import Scores
from .specs import CALLS, Spec
from .units import StepUnits, Units


def open_learner(
    spec: Spec, definition: Definition | None = None, example: object = None, seat: int = 0
) -> AnyLearner:
    """`build_learner` for any process. Its executor must be closed."""
    if spec["kind"] == "network" or definition is None:
        return build_learner(spec)
    if spec.get("call") != CALLS:
        return HostedLearner(spec, Recipe(definition, seat=seat), example)
    # Under `protect`, the learner only describes the user's module.
    learner = build_learner(spec, definition, seat=None)
    learner.executor = pool = ExecutorPool(
        spec, Recipe(definition, seat=seat), learner.model.backend
    )
    if "device" in spec:
        # It completes the spec with the device's description.
        pool.member()
    elif cast(int, learner.describe()["dimension"]) >= COMPILED_FROM:
        pool.recipe.libraries.add(f"{__package__}.encodings.rounding_kernel")
    return learner


@contextmanager
def _naming_what_is_missing(recipe: Recipe) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if isinstance(recipe.definition, str) or not recipe.definition.left_out:
            raise
        raise InputError(
            f"{error} The model computes in another process, where its "
            f"{printable(recipe.definition.left_out[0])} is None. Make it where it is used."
        ) from error


def _forwarded(name: str) -> Any:
    return lambda self, *arguments: self.invoke(name, *arguments)


class HostedLearner(Learner[Any, None]):
    """Its parameters and optimisers are `Remote`. Parameters may also be given as plain values."""

    executor: ExecutorPool

    def __init__(self, spec: Spec, recipe: Recipe, example: object) -> None:
        self.warnings = Warnings()
        self._child, self._sums = recipe.start(), WeakKeyDictionary[AnySum, Remote]()
        try:
            with _naming_what_is_missing(recipe):
                self._learner, model, traits, completed = self._child.call(
                    _build, spec, recipe.definition, example, recipe.seat
                )
            recipe.learn(self._child)
        except BaseException:
            self._child.close()
            raise
        cast(dict[str, Any], spec).clear()
        spec.update(completed)
        self._traits: BuiltTraits = traits
        self._member = Member(self._child, model, traits.constants, len(traits.tensors.held))
        self.executor = ExecutorPool(spec, recipe, traits)
        self.executor.members.append(self._member)

    def invoke(self, method: str | Callable[..., Any], *arguments: object) -> Any:
        """A method of the learner there, or a function that takes it first."""
        given = map(self._there, arguments)
        result, warnings, traits = self._child.call(
            _invoke, self._learner, self.executor.spec, method, *given
        )
        for text in warnings:
            self.warnings.add(text)
        if traits:
            vars(self._traits).update(vars(traits))
            self._member.constants, self._member.held = traits.constants, len(traits.tensors.held)
        if isinstance(result, Revision):
            return replace(result, input=self._here(result.input))
        return self._here(result) if isinstance(result, StepInput) else result

    def _there(self, value: object) -> object:
        if not isinstance(value, VerifiedSum):
            return value
        if value not in self._sums:
            parts = value.values, value.units.as_sent(), self._member.loaded(value.input)
            self._sums[value] = self._child.keep(VerifiedSum, *parts, value.is_checked)
        return self._sums[value]

    def _here(self, sent: AnyInput) -> AnyInput:
        step_input = replace(sent, state=None)
        self._member.inputs[step_input] = sent.state
        return step_input

    def renew(self, recipe: Recipe) -> None:
        """The replica is made afresh, and all that the learner has found stays."""
        cores = self.executor.cores
        self.executor.use_cores(1)
        self.invoke("renew", recipe.definition)
        recipe.seat = self.executor.recipe.seat
        self.executor.cores, self.executor.recipe = cores, recipe

    def initial(self) -> Remote:
        return cast(Remote, self.invoke(_kept, "initial"))

    def optimizer(self, parameters: Remote, name: str, lr: float) -> Optimizer:
        return cast(Optimizer, self.invoke(_kept, "optimizer", parameters, name, lr))

    def calibrate(self, parameters: Remote, first: StepUnits, units_a_step: int) -> None:
        with _naming_what_is_missing(self.executor.recipe):
            spec = self.invoke(_calibrated, parameters, first.as_sent(), units_a_step)
        self.executor.spec.update(spec)

    def follow(self, parameters: object, units: StepUnits) -> AnyInput:
        return cast(AnyInput, self.invoke("follow", parameters, units.as_sent()))

    def scores(self, parameters: object, batches: Iterable[Units]) -> Scores:
        return cast(Scores, self.invoke("scores", parameters, list(batches)))

    state_of = _forwarded("state_of")
    step_input = _forwarded("step_input")
    resumed_input = _forwarded("resumed_input")
    label_outputs = _forwarded("label_outputs")
    revise = _forwarded("revise")
    update = _forwarded("update")
    predict = _forwarded("predict")
    export = _forwarded("export")
    snapshot = _forwarded("snapshot")
    restore = _forwarded("restore")
    optimizer_state = _forwarded("optimizer_state")
    restore_optimizer = _forwarded("restore_optimizer")
    describe = _forwarded("describe")


def _build(spec: Spec, definition: Definition, example: object, seat: int) -> tuple[object, ...]:
    learner = build_learner(spec, definition, example, seat)
    return Kept(learner), Kept(learner.model), BuiltTraits.of(learner.model), spec


def _calibrated(learner: AnyLearner, *arguments: Any) -> Spec:
    learner.calibrate(*arguments)
    return learner.model.spec


def _kept(learner: AnyLearner, name: str, *arguments: object) -> Kept:
    return Kept(getattr(learner, name)(*arguments))


def _invoke(
    learner: AnyLearner, spec: Any, method: str | Callable[..., Any], *arguments: object
) -> tuple[object, list[str], BuiltTraits | None]:
    """The result, with any new warnings and constants. A step's state stays here."""
    learner.model.spec.update(spec)
    constants = learner.model.backend.constants
    function = getattr(type(learner), method) if isinstance(method, str) else method
    result = function(learner, *arguments)
    if isinstance(result, Revision):
        result = replace(result, input=replace(result.input, state=Kept(result.input)))
    elif isinstance(result, StepInput):
        result = replace(result, state=Kept(result))
    is_new = learner.model.backend.constants is not constants
    return result, learner.warnings.take(), BuiltTraits.of(learner.model) if is_new else None
