"""The private copy of the module, on which the units of a call are computed.

A unit is a pure function of its step's bytes. The copy goes back to the way it was built, and is
then given the values that the call reads. Its other tensors are emptied, and reading any other
attribute ends the unit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor, nn

from ....digests import full_digest
from ....errors import PluginError
from ....host.bodies import place_of
from ....samples import Array
from ...specs import UserSpec
from ..determinism import deterministic
from ..memory import is_dense, rebind
from ..reading import Reader, held, locate, write
from ..replica import BOOKKEEPING, PARAMETERS, Differences, Inventory, seed_generators, shown
from ..undo import Snapshot, is_no_parameter
from ..values import Value
from ..watching import Key, Watcher, key_of
from .arguments import Arguments
from .early import Take
from .running import CHANGED, Ambient, Callee, Forward, Graph, gradients, repeatable
from .structure import UnfitError, short_digest
from .weights import Weights, is_intact

_Mutable = tuple[str, Value, int | None]
"""A name, its value, and the address at which that is mapped."""
_CALLS_KEPT = 4
"""Of one module, since a backward pass may never come."""


class UnlikeError(PluginError):
    """The copy has other code than the module that it is to stand for."""


@dataclass(frozen=True, eq=False)
class Call:
    """What the units of a call share."""

    path: str
    number: int
    """Its seeds follow from it."""
    ambient: Ambient
    changing: Sequence[str]
    """The attributes that it is known to change."""
    changes: Differences
    """The values that it reads, where they differ from the constants."""

    @cached_property
    def digest(self) -> str:
        values = [value for value in self.changes.values() if value]
        trees = [[name, value and (value.role, value.tree)] for name, value in self.changes.items()]
        data = [_name_of(array) for value in values for array in value.arrays]
        return short_digest([self.path, self.number, self.ambient, self.changing, trees, data])


def _name_of(array: Array) -> object:
    body, start = place_of(array) or (None, 0)
    return (body.digest, start, len(array)) if body else full_digest([array])


@dataclass(frozen=True, eq=False)
class _Graphs:
    """Of one call. They are only a cache: a backward pass gives the same bits without them."""

    path: str
    versions: Sequence[tuple[Tensor, int]]
    units: dict[object, Graph]


class Stage:
    def __init__(
        self,
        spec: UserSpec,
        module: nn.Module,
        loss: Callable[..., object] | None,
        weights: Weights,
    ) -> None:
        self.spec, self.module, self._loss, self._weights = spec, module, loss, weights
        self._as_built = Snapshot(module, is_no_parameter)
        self._graphs: dict[str, _Graphs] = {}
        self._call: Call | None = None
        self._trusted: Inventory = {}
        """Frozen weights that were found equal. Each forward pass compares them once more."""
        self.unlike: list[str] = []
        """Where its code differs from what the latest call names."""

    def forget(self) -> None:
        self._graphs, self._values, self._mutable = {}, Inventory(), list[_Mutable]()
        self._weights.forget()
        self.distrust()

    def distrust(self) -> None:
        """The next load compares all weights."""
        self._trusted, self._call = {}, None

    @property
    def is_loaded(self) -> bool:
        return self._call is not None

    def has_loaded(self, call: Call) -> bool:
        return bool(self._call and self._is_strict and self._call.digest == call.digest)

    def load(self, call: Call, values: Inventory, is_strict: bool = True) -> None:
        """Unless it `is_strict`, as in a trial, the call may read what it was not given."""
        self._call = None
        with deterministic(0):
            self._as_built.restore()
            self._write(call, values)
        if self._reader.has_iterator:
            raise UnlikeError("the call reads an iterator, which cannot be put back")
        if self.unlike:
            raise UnlikeError(
                f"its module differs from the main node's in {shown(self.unlike[:4])}"
            )
        places = {name: self._reader.locate(name) for name in values}
        self._allowed: set[Key] = {key_of(*at) for at in places.values() if at[0] is not None}
        for name, tensor in self._reader.tensors.items():
            if is_strict and name not in values and is_dense(tensor):
                rebind(tensor, tensor.new_empty(0))
        trainable = [name for name, value in values.items() if value.role == "trainable"]
        self.parameters: dict[str, Tensor] = {name: held(*places[name])[1] for name in trainable}
        self._mutable = [
            (name, value, self._weights.mapping(name, value) if value.role in PARAMETERS else None)
            for name, value in values.items()
            if value.role != "part" and isinstance(value.tree, list)
        ]
        self._as_loaded = Snapshot(self.module, lambda one: False)
        self._call, self._values, self._is_strict = call, values, is_strict
        self._drop_stale_graphs(call.path)

    def _write(self, call: Call, values: Inventory) -> None:
        """In order of their names, so each holder comes before its attributes."""
        reader, written = Reader(self.module), []
        for name, value in sorted(values.items()):
            if self._trusted.get(name) is value:
                continue
            self._trusted.pop(name, None)
            if value.role in PARAMETERS and (parameter := reader.tensors.get(name)) is not None:
                self._weights.move(name, parameter, value)
                if is_intact(parameter, self._weights.mapping(name, value), value):
                    continue
            if reader.value(name).equals(value):
                if value.role == "frozen" and name not in call.changes and call.number >= 0:
                    self._trusted[name] = value
            else:
                holder, field = locate(self.module, name)
                is_open = field not in BOOKKEEPING and field[:2] != "__"
                if holder is not None and is_open:
                    write(holder, field, value)
                written.append(name)
        self._generators, self._reader = list(reader.generators), reader
        reader.refresh()
        if any(values[name].role not in PARAMETERS for name in written):
            # Two names may share an object here that they do not share at the main node.
            changed = set(written)
            written = [name for name in values if name in changed or not values[name].arrays]
        self.unlike = [name for name in written if not reader.value(name).equals(values[name])]

    def _drop_stale_graphs(self, path: str) -> None:
        own = [digest for digest, graphs in self._graphs.items() if graphs.path == path]
        self._graphs = {
            digest: graphs
            for digest, graphs in self._graphs.items()
            if graphs.units
            and digest not in own[:-_CALLS_KEPT]
            and all(tensor._version == version for tensor, version in graphs.versions)
        }

    def callee(self) -> Callee:
        assert self._call
        return Callee(self.module, self._loss, self._call.path)

    def forward(self, arguments: Arguments, seed: int) -> Forward:
        """The module is put back afterwards. What the pass changed is among its outputs."""
        call = self._call
        assert call
        try:
            # The graph and the outputs keep the tensors that are changed, so each unit has its own.
            for name in filter(self._values.__contains__, call.changing):
                holder, field = locate(self.module, name)
                role, tensor = held(holder, field)
                if is_dense(tensor) and role not in PARAMETERS:
                    (holder._buffers if role == "buffer" else vars(holder))[field] = tensor.clone()
            seed_generators(self._generators, seed)
            with repeatable(self.spec, seed, call.ambient):
                allowed = self._allowed if self._is_strict else None
                done = self.callee()(arguments, call.ambient, allowed, self._changed_in_place)
        except BaseException:
            self.distrust()
            raise
        if self._as_loaded.restore():
            self._reader.refresh()
        if not set(done.changed) <= set(call.changing):
            # Only loading undoes that, and it overwrites what the outputs hold.
            pairs = zip(done.skeleton.paths, done.outputs, strict=True)
            outputs = [one.clone() if path.startswith(CHANGED) else one for path, one in pairs]
            self._call, done = None, replace(done, outputs=outputs)
        return done

    def _changed_in_place(self, watcher: Watcher) -> set[str]:
        assert self._call
        if not (is_same := self._as_loaded.holds_the_same_objects()):
            self._reader.refresh()
        changed = {name for name in self._call.changing if name in self._values}
        for name, value in self._changeable() if is_same else self._values.items():
            if name in changed or name.endswith(">") or self._reader.value(name).equals(value):
                continue
            holder, field = locate(self.module, name)
            if holder is None or key_of(holder, field) not in watcher.assigned:
                if holder is None or not is_dense(held(holder, field)[1]):
                    raise UnfitError(f"changes {name} in place")
                changed.add(name)
        return changed

    def _changeable(self) -> Iterator[tuple[str, Value]]:
        """The values that may differ although every container holds the objects that it held."""
        for name, value, address in self._mutable:
            if not (address and is_intact(self._reader.tensors[name], address, value)):
                yield name, value

    def keep(self, call: Call, unit: object, done: Forward) -> None:
        if self._call and any(one.requires_grad for one in done.outputs):
            versions = [(one, one._version) for one in self.module.parameters()]
            used = [pair for pair in versions if pair[0].numel()]
            graphs = self._graphs.setdefault(call.digest, _Graphs(call.path, used, {}))
            graphs.units[unit] = Graph.of(done)

    def kept(self, call: Call, unit: object) -> Graph | None:
        graphs = self._graphs.get(call.digest)
        return graphs.units.pop(unit, None) if graphs else None

    def backward(
        self,
        call: Call,
        done: Graph,
        incoming: Sequence[Tensor | None],
        seed: int,
        take: Take | None = None,
    ) -> tuple[list[Tensor | None], list[Tensor | None]]:
        seed_generators(self._generators, seed)
        try:
            with repeatable(self.spec, seed, call.ambient):
                return gradients(done, list(self.parameters.values()), incoming, take)
        finally:
            self._as_loaded.restore()
            # Activation checkpointing repeats a part of the forward pass, with its changes.
            if call.changing:
                self._call = None

    def differentiable(
        self, arguments: Arguments, seed: int, parameters: Mapping[str, Tensor]
    ) -> Forward:
        """A forward pass whose graph leads to these parameters, in place of the copy's own."""
        own = self._reader.tensors.items()
        # The graph outlives this load, and the next one may empty the copy's own tensors.
        stand_ins = {id(one): parameters.get(name, one.detach()) for name, one in own}
        for part in self.module.modules():
            for table in (part._parameters, part._buffers):
                for field, tensor in list(table.items()):
                    table[field] = stand_ins.get(id(tensor))  # type: ignore[assignment]
        try:
            return self.forward(arguments, seed)
        finally:
            self._call = None
