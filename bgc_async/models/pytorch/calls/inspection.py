"""Watching a call on a new copy of the user's module, in a process that then ends.

That shows what the call reads, and what the workers' copies must give. It also shows whether the
call hands anything out by another way than its result and the attributes that it assigns. The test
for tensors is to drop those two, and to see which of the tensors that the call made are still
alive.
"""

import gc
import io
import re
import sys
import weakref
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from ....errors import DeviceMemoryError, InputError, UnportableError
from ....host.child import ChildEndedError
from ....host.parcels import Parcel
from ....text import describe
from ...building import take_seat
from ...definitions import TorchModel
from ...executor_pool import Recipe
from ...results import Arrays
from ...specs import UserSpec
from .. import device
from ..code import Code, Digests
from ..copies import make_plain
from ..hardware import HostArithmetic
from ..reading import LOSS, Reader, locate, module_at
from ..reference import LEAKS
from ..replica import HOOKS, seed_generators, shown
from ..sketches import INPUT, OUTPUT, PARAMETER, sketched
from ..undo import Snapshot
from ..weighing import graph
from .arguments import Arguments
from .running import Ambient, Callee, Forward, Graph, gradients, pattern, repeatable
from .structure import UnfitError

Sample = tuple[Arguments, int]
"""With its seed."""

_FEW_CALLS, _HEAD_GROWTH = 64, 8


@dataclass(frozen=True)
class Findings:
    reads: Sequence[str] = ()
    error: str = ""
    """What the module raised."""
    has_heavy_children: bool = False
    """Whether a few calls of its children hold most of its parameters."""
    head_size: int = 0
    """The numbers that its last layer gives, if they are many times as many as it takes."""
    sketches: Arrays = field(default_factory=dict)


class _Pass(NamedTuple):
    findings: Findings
    is_leaky: bool
    """Whether a tensor of the pass has outlived it."""
    code: Digests
    """Afterwards."""


class _Births(TorchFunctionMode):
    def __init__(self) -> None:
        self.born: dict[int, weakref.ref[Tensor]] = {}
        self.used: set[int] = set()

    def __torch_function__(
        self, function: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        given = {id(one) for one in tree_leaves((args, kwargs)) if isinstance(one, Tensor)}
        self.used |= given
        for one in tree_leaves(result):
            if isinstance(one, Tensor) and id(one) not in given:
                self.born[id(one)] = weakref.ref(one)
        return result


def inspect_call(
    spec: UserSpec,
    callee: Callee,
    settings: Ambient,
    heavy: Collection[str],
    samples: Sequence[Sample],
    seat: int,
) -> Findings:
    """Of the further samples it only notes what they read. Raises UnfitError."""
    try:
        recipe = Recipe(TorchModel(callee.root, callee.loss))
        with closing(recipe.start()) as child:
            facts = spec, recipe.definition, callee.path, settings, heavy, samples, seat
            findings: Findings = child.call(_inspect, *facts)
    except (InputError, ChildEndedError) as error:
        raise UnfitError(f"cannot be tried in another process: {error}".rstrip(".")) from None
    return findings


def _inspect(
    spec: UserSpec,
    definition: Parcel,
    path: str,
    settings: Ambient,
    heavy: Collection[str],
    samples: Sequence[Sample],
    seat: int,
) -> Findings:
    # What the call prints, it will print again.
    sys.stdout = sys.stderr = io.StringIO()
    take_seat(spec, seat)
    try:
        model: TorchModel = definition.open()
        return _Inspection(spec, Callee(model.module, model.loss, path), settings, heavy)(samples)
    except UnportableError as error:
        raise UnfitError(f"is not portable ({error})") from None
    except (UnfitError, DeviceMemoryError):
        raise
    except Exception as error:
        if refused := re.match(r"(\S+) does not have a deterministic implementation", str(error)):
            raise UnfitError(f"uses {refused[1]}, which does not repeat its bits here") from None
        return Findings(error=describe(error))


@dataclass
class _Inspection:
    spec: UserSpec
    callee: Callee
    settings: Ambient
    heavy: Collection[str]
    """The paths of the modules that are worth sending."""

    def __call__(self, samples: Sequence[Sample]) -> Findings:
        root, path = self.callee.root, "" if self.callee.path == LOSS else self.callee.path
        make_plain(root)
        reader = Reader(root)
        before = Code(root, self.callee.loss, reader).of_everything(path)
        self._reader = reader
        first = self._pass(*samples[0])
        for name, digest in first.code.items():
            # Hooks that a pass has only now put in place are undone after each unit.
            if digest != (old := before.get(name, digest)) and (old or not name.endswith(HOOKS)):
                raise UnfitError(f"changes something outside the module, in {shown([name])}")
        # A library's cache fills only once.
        if first.is_leaky and self._pass(*samples[0]).is_leaky:
            raise UnfitError(LEAKS)
        more = (name for sample in samples[1:] for name in self._pass(*sample).findings.reads)
        return replace(first.findings, reads=sorted({*first.findings.reads, *more}))

    def _pass(self, arguments: Arguments, seed: int) -> _Pass:
        root, births = self.callee.root, _Births()
        seed_generators(self._reader.generators, seed)
        as_it_was = Snapshot(root, lambda one: False)
        with repeatable(self.spec, seed, self.settings):
            inputs, first = arguments.on(device.current()), torch._C._autograd._get_sequence_nr()
            with _following_calls() as calls, births, self._watching_the_host():
                done = self.callee(inputs, self.settings)
            _check_reach(done, first, {*births.born, *self._reader.names})
        sketches = sketched(OUTPUT, zip(done.skeleton.paths, done.outputs, strict=True))
        sketches |= self._backward(done, seed)
        reads = {name for name, one in self._reader.tensors.items() if id(one) in births.used}
        reads.update(done.watcher.read.values())
        if self.callee.path == LOSS:
            reads.add(LOSS)
        unassigned = reads.difference(done.watcher.assigned.values())
        for name in done.changed:
            setattr(*locate(root, name), None)
        alive = [*births.born.values(), *map(weakref.ref, inputs.tensors)]
        del done, inputs
        gc.collect()
        is_leaky, reader = any(one() is not None for one in alive), Reader(root)
        code = Code(root, self.callee.loss, reader).of(reader.values(unassigned))
        as_it_was.restore()
        findings = replace(self._shape_of(calls), reads=sorted(reads), sketches=sketches)
        return _Pass(findings, is_leaky, code)

    @contextmanager
    def _watching_the_host(self) -> Iterator[None]:
        if "device" not in self.spec:
            yield
            return
        with HostArithmetic() as host:  # type: ignore[no-untyped-call]
            yield
        if host.found:
            raise UnfitError(f"computes {host.found} on the CPU, where machines differ")

    def _backward(self, done: Forward, seed: int) -> Arrays:
        root = self.callee.root
        parameters = {name: one for name, one in root.named_parameters() if one.requires_grad}
        # A checkpoint's second forward pass moves BatchNorm's statistics again, which is no loss.
        norms = (part for part in root.modules() if isinstance(part, _BatchNorm))
        exempt = set(map(id, chain(root.parameters(), *(part.buffers() for part in norms))))
        before = Snapshot(root, lambda one: id(one) not in exempt)
        seed_generators(self._reader.generators, seed)
        with repeatable(self.spec, seed, self.settings), done.watcher:
            incoming = list(map(pattern, done.outputs))
            own, of_inputs = gradients(Graph.of(done), list(parameters.values()), incoming)
        if before.restore():
            raise UnfitError("changes the module in its backward pass")
        named = zip(parameters, own, strict=True)
        return sketched(PARAMETER, named) | sketched(INPUT, enumerate(of_inputs))

    def _shape_of(self, calls: "_Calls") -> Findings:
        root, path = self.callee.root, self.callee.path
        if path == LOSS:
            return Findings()
        heavy = {id(module_at(root, one)) for one in self.heavy}
        children = [child for child in calls.children if id(child) in heavy]
        sizes = {id(one): one.numel() for child in children for one in child.parameters()}
        total = sum(one.numel() for one in module_at(root, path).parameters())
        has_heavy_children = len(children) <= _FEW_CALLS and 2 * sum(sizes.values()) >= total
        return Findings(has_heavy_children=has_heavy_children, head_size=calls.head_size)


@dataclass
class _Calls:
    children: list[nn.Module] = field(default_factory=list)
    head_size: int = 0
    depth: int = 0


@contextmanager
def _following_calls() -> Iterator[_Calls]:
    calls = _Calls()

    def enter(module: nn.Module, args: object) -> None:
        calls.depth += 1
        if calls.depth == 2:
            calls.children.append(module)

    def leave(module: nn.Module, args: Sequence[object], output: object) -> None:
        calls.depth -= 1
        if isinstance(module, nn.Linear) and args and isinstance(output, Tensor):
            is_head = module.out_features >= _HEAD_GROWTH * module.in_features
            calls.head_size = output.numel() if is_head else 0

    hooks = nn.modules.module
    with hooks.register_module_forward_pre_hook(enter), hooks.register_module_forward_hook(leave):
        yield calls


def _check_reach(done: Forward, first: int, known: Collection[int]) -> None:
    """`first` numbers the first node of the call's own graph."""
    inputs = set(map(id, done.inputs))
    for node in graph(*done.outputs):
        if (leaf := getattr(node, "variable", None)) is None:
            is_foreign = node._sequence_nr() < first
        else:
            is_foreign = id(leaf) not in known and id(leaf) not in inputs
        if is_foreign:
            raise UnfitError("uses a tensor from outside the module that needs a gradient")
