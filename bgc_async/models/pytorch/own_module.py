"""Keeping the copies true to a module in the user's process, under `train` and `open_cluster`.

Before the first step, a copy is compared with the module. `open_cluster` then follows the module
that each call is given. Values travel with the step. If code or a variable that it names has
changed, the copies are made afresh and local workers start again. Where that is not possible, or
such changes keep coming, the copy is only compared again, and the run stops if it differs. A change
inside a library is found by a comparison in every 64th step.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from torch import nn

from ...errors import InputError
from ...samples import Array
from ..building import recognise
from ..definitions import Definition, TorchModel
from ..executor import AnySum
from ..executor_pool import Recipe
from ..hosted import HostedLearner
from ..specs import UserSpec
from ..units import StepUnits, Units
from .backend import ModuleBackend
from .code import Code, Digests
from .device import home_of
from .fitting import is_lazy, start_training
from .learner import ModuleLearner
from .reading import Reader
from .reference import CalmPass, on_the_copy, on_the_original
from .replica import Differences, Inventory, merged, read_state, shown
from .runner import batch_of, forward
from .tracker import changes_in

_STEPS_BETWEEN_CHECKS, _MOST_RENEWALS = 64, 3


def _copys_pass(learner: ModuleLearner, changes: Differences, unit: Units) -> CalmPass | None:
    runner = cast(ModuleBackend, learner.model.backend).load(learner.state_of(changes))
    with runner.replica.borrowed() as module:
        return on_the_copy(module, lambda: runner.forward(runner.batch(unit)).loss)


def difference(
    learner: HostedLearner, own: TorchModel, changes: Differences | None, units: StepUnits
) -> str | None:
    """In words, or None if that cannot be told. Without `changes`, training has yet to begin."""
    executor, module = learner.executor, own.module
    spec, unit = cast(UserSpec, executor.spec), executor.task.micro_batches(units).take([0])
    unit = executor.shortened(unit) or unit
    if is_lazy(module) or not (copy := learner.invoke(_copys_pass, changes or {}, unit)):
        return None

    def run() -> object:
        if changes is None:
            start_training(module, {name: part.training for name, part in module.named_modules()})
        return forward(spec, module, own.loss, batch_of(spec, module, unit)).loss

    return cast(CalmPass, copy).difference(on_the_original(module, run, True)[0])


def check_copy(learner: HostedLearner, own: TorchModel, first: StepUnits) -> None:
    if found := difference(learner, own, None, first):
        raise _refusal(0, found, _BY_NAME)
    if hooked := [name for name, one in own.module.named_parameters() if one._backward_hooks]:
        learner.warnings.add(
            f"the hooks on {shown(hooked)} are not run, since training works on a copy. Change "
            "the gradient in the optimiser, or keep your own loop and use protect()."
        )


_BY_NAME = (
    "If it rests on a change to a library, make that change in a file that builds the model, and "
    "name it as model='FILE.py:FACTORY'."
)


def _refusal(step: int, found: str, fix: str) -> InputError:
    return InputError(
        f"in step {step}, the copies that compute the gradient do not give what your module "
        f"gives: the loss {found}. {fix}"
    )


class OwnModule:
    """The modules of `open_cluster`."""

    def __init__(self, learner: HostedLearner, definition: Definition) -> None:
        own = cast(TorchModel | None, recognise(definition, cast(UserSpec, learner.executor.spec)))
        self._learner, self._own = learner, own
        """Of a factory, it is None until a module has been fetched."""
        self._known: list[Digests] = [self._digests(own.module)] if own else []
        """Of modules that the copies are true to."""
        self._renewed_at: list[int] = []
        self._base: tuple[Array, Inventory] | None = None

    def _digests(self, module: nn.Module) -> Digests:
        return Code(module, self._own and self._own.loss, Reader(module)).of_everything()

    def _is_known(self, module: nn.Module) -> bool:
        now = {name: one for name, one in self._digests(module).items() if one}
        return any(now == {n: one for n, one in known.items() if one} for known in self._known)

    def initial(self) -> nn.Module:
        spec = cast(UserSpec, self._learner.executor.spec)
        is_current = not self._own or self._is_known(self._own.module)
        built: TorchModel = self._learner.invoke("as_built")
        built.module.to(home_of(self._own.module) if self._own else spec.get("device", "cpu"))
        self._own = self._own or built
        self._known += [self._digests(built.module)] if is_current else []
        return built.module

    def _changes(self, module: nn.Module) -> Differences:
        traits = self._learner.executor.traits
        if not self._base or self._base[0] is not traits.constants:
            values = read_state(*traits.tensors.unpack(traits.constants))
            self._base = traits.constants, merged({}, values)
        return changes_in(module, self._base[1])

    def follow(self, module: object, units: StepUnits, may_renew: bool) -> Differences:
        """Raises unless the copies, with what it returns, give what `module` gives."""
        if not isinstance(module, nn.Module):
            raise InputError("a PyTorch model's parameters are the module. Pass the module itself.")
        if not self._own:
            self.initial()
        assert self._own
        own, changes = replace(self._own, module=module), self._changes(module)
        is_new = not self._is_known(module)
        if not is_new and (units.step + 1) % _STEPS_BETWEEN_CHECKS:
            return changes
        check = partial(difference, self._learner, own, units=units)
        found = check(changes)
        is_doubted = bool(found) or (is_new and found is None)
        if may_renew and (is_doubted or (is_new and not _is_restless(self._renewed_at, units))):
            self._learner.renew(Recipe(own))
            self._renewed_at.append(units.step)
            found = check(changes := self._changes(module))
        elif is_doubted:
            fix = "These workers cannot be given new code. Change their factory too, and restart."
            raise _refusal(units.step, found or "has other code or variables than before", fix)
        if found:
            raise _refusal(units.step, found, _BY_NAME)
        self._own, self._known = own, [self._digests(module)]
        return changes

    def receive(self, total: AnySum, module: nn.Module) -> None:
        self._learner.invoke("effects", total).apply(total.mean(), module)


def _is_restless(renewals: Sequence[int], units: StepUnits) -> bool:
    return sum(step > units.step - _STEPS_BETWEEN_CHECKS for step in renewals) >= _MOST_RENEWALS
