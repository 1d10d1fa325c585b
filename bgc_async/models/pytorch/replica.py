"""All that a module owns, by name, and a copy of the module that can be put back to that."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import nn

from ...samples import Array
from ...text import listed, printable
from ..packing import Header
from .device import home_of
from .undo import Snapshot, is_no_parameter
from .values import Capture, Value, imposed

Inventory = dict[str, Value]
Differences = dict[str, Value | None]
"""None stands for an attribute that is absent."""

PARAMETERS = "trainable", "frozen"
CHILDREN, HOOKS = CODE = "<parts>", "<hooks>"
"""Stand for a module's class with the names of its children, and for the names of its hooks."""
BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"} | {"_compiled_call_impl"}


def hooks_of(part: nn.Module) -> list[Callable[..., object]]:
    forward, backward = part._forward_pre_hooks, part._backward_pre_hooks
    tables = forward, part._forward_hooks, backward, part._backward_hooks
    return [hook for table in tables if table for hook in table.values()]


def _slots(module: nn.Module) -> tuple[list[tuple[str, str, Any]], list[object]]:
    """Each name with its role and object, and all that is registered. One pass, as it is hot.

    Tensors come first. One that has two names gets the first that PyTorch gives it.
    """
    tensors: list[tuple[str, str, Any]] = []
    attributes: list[tuple[str, str, Any]] = []
    registered: dict[int, object] = {}
    for path, part in module.named_modules():
        prefix, registered[id(part)] = f"{path}." if path else "", part
        for name, parameter in part._parameters.items():
            if parameter is not None and id(parameter) not in registered:
                registered[id(parameter)] = parameter
                role = "trainable" if parameter.requires_grad else "frozen"
                tensors.append((prefix + name, role, parameter))
        for name, buffer in part._buffers.items():
            if buffer is None or id(buffer) not in registered:
                registered[id(buffer)] = buffer
                tensors.append((prefix + name, "buffer", buffer))
        own = vars(part) | {"training": part.training}
        for name in _class_numbers(type(part)):  # type: ignore[arg-type]
            own.setdefault(name, getattr(part, name))
        # TorchScript keeps each method that has been called among its attributes.
        hidden = BOOKKEEPING | {"forward"} if "_c" in own else BOOKKEEPING
        attributes += [(prefix + n, "attribute", v) for n, v in own.items() if n not in hidden]
        children = (name for name, child in part._modules.items() if child is not None)
        attributes.append(
            (prefix + CHILDREN, "attribute", ",".join([type(part).__name__, *children]))
        )
        if hooks := hooks_of(part):
            names = (getattr(hook, "__qualname__", type(hook).__name__) for hook in hooks)
            attributes.append((prefix + HOOKS, "attribute", ",".join(names)))
    return tensors + attributes, list(registered.values())


@cache
def _class_numbers(kind: type) -> list[str]:
    """`self.calls += 1` may start from an attribute of the class."""
    members = {k: v for base in reversed(kind.__mro__) for k, v in vars(base).items()}
    return [
        name
        for name, value in members.items()
        if type(value) in (bool, int, float) and name[:2] != "__" and not hasattr(nn.Module, name)
    ]


def _captured(module: nn.Module) -> tuple[Inventory, Capture]:
    slots, registered = _slots(module)
    capture = Capture(registered)
    return {name: capture(role, value) for name, role, value in slots}, capture


def inventory(module: nn.Module) -> Inventory:
    return _captured(module)[0]


def shown(names: Iterable[str]) -> str:
    """For a message."""
    plain = (name.replace(CHILDREN, "children").replace(HOOKS, "hooks") for name in names)
    return printable(listed(plain), 200)


def differences(state: Mapping[str, Value], base: Mapping[str, Value]) -> Differences:
    found: Differences = {n: value for n, value in state.items() if not value.equals(base.get(n))}
    return found | dict.fromkeys(name for name in base if name not in state)


def merged(base: Mapping[str, Value], changes: Mapping[str, Value | None]) -> Inventory:
    return {name: value for name, value in {**base, **changes}.items() if value}


def write_state(state: Mapping[str, Value | None]) -> tuple[Header, list[Array]]:
    index = {name: v and [v.role, v.tree, len(v.arrays)] for name, v in state.items()}
    return {"state": index}, [array for v in state.values() if v for array in v.arrays]


def read_state(header: Header, arrays: Sequence[Array]) -> Differences:
    remaining = (array.reshape(-1).view(np.uint8) for array in arrays)
    return {
        name: entry and Value(entry[0], entry[1], [next(remaining) for _ in range(entry[2])])
        for name, entry in header["state"].items()
    }


def owner_of(module: Any, name: str) -> tuple[Any, str]:
    """The part that has an attribute, or None, and the attribute's own name."""
    *path, field = name.split(".")
    for child in path:
        if module is None or child not in module._modules:
            return None, field
        module = module._modules[child]
    return module, field


def put(module: nn.Module, name: str, value: Value | None) -> None:
    """Make an attribute hold `value`, as far as that can be done without code."""
    owner, field = owner_of(module, name)
    if owner is None or field in CODE or (field == "training" and value is None):
        return
    if value is None:
        (owner._buffers if field in owner._buffers else vars(owner)).pop(field, None)
    elif field == "training":
        owner.training = bool(value.tree)
    else:
        homes = {"attribute": vars(owner), "buffer": owner._buffers}
        home = homes.get(value.role, owner._parameters)
        held = home[field] if field in home else None  # noqa: SIM401
        new = imposed(held, value, home_of(module))
        if value.role not in homes:
            new.requires_grad_(value.role == "trainable")
        if new is not held or field not in home:
            home[field] = new


class Replica:
    """A private module, on which every micro-batch starts from the same state."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        # Every load overwrites the parameters, which are most of a module.
        self._as_built = self._as_loaded = self.snapshot(is_no_parameter)
        built = inventory(module).items()
        self._attributes = {name: v.kept() for name, v in built if v.role == "attribute"}
        self.start: Inventory = {}
        self.unlike: list[str] = []
        """Where the module has other code than the state that was loaded."""
        self.has_undone = False
        """Whether a pass has changed more than the numbers in parameters and buffers."""
        self._generators: list[object] = []
        self._is_borrowed = False

    def load(self, state: Inventory) -> None:
        """From the module as it was built, so that no earlier state leaves a trace."""
        self._as_built.restore()
        (now, capture), odd = _captured(self.module), []
        # In order, since writing a parameter also changes any attribute that shares its memory.
        for name in {**state, **now}:
            if name not in now or not now[name].equals(state.get(name)):
                put(self.module, name, wanted := state.get(name))
                odd += [name] if name.endswith(CODE) or (wanted and wanted.unsendable) else []
        # What cannot be put, such as a function of another name, stays as it is on this machine.
        now = inventory(self.module) if odd else {}
        kept = {name: now[name].kept() if name in now else None for name in odd}
        self.unlike = [n for n, value in kept.items() if not (value and value.equals(state.get(n)))]
        self.start, self._generators = merged(state, kept), capture.generators
        # `start` has the numbers of parameters and buffers, which are most of a module.
        registered = set(map(id, chain(self.module.parameters(), self.module.buffers())))
        self._as_loaded = self.snapshot(lambda numbers: id(numbers) not in registered)

    def strays(self, state: Inventory) -> list[str]:
        """Where the module is not `state`, just loaded, and so may bear traces of earlier ones.

        What could not be sent, such as a function, is no trace if it is still as it was built.
        """
        now, nothing = inventory(self.module), Value("attribute", None)

        def is_as_built(name: str) -> bool:
            wanted, (owner, field) = state.get(name), owner_of(self.module, name)
            is_unsendable = owner is None or field in CODE or bool(wanted and wanted.unsendable)
            built = self._attributes.get(name, nothing)
            return is_unsendable and built.equals(now.get(name, nothing))

        return [name for name in differences(now, state) if not is_as_built(name)]

    def snapshot(self, keeps: Callable[[object], bool]) -> Snapshot:
        return Snapshot(self.module, keeps)

    def changes(self) -> Differences:
        found = differences(inventory(self.module), self.start)
        return {name: value and value.kept() for name, value in found.items()}

    def reset(self, names: Iterable[str]) -> None:
        for name in names:
            put(self.module, name, self.start.get(name))

    def finish(self) -> Differences:
        """What has changed. It is put back, unless the module is borrowed."""
        changes = self.changes()
        if not self._is_borrowed:
            self.has_undone |= self._as_loaded.restore()
            self.reset(changes)
        return changes

    @contextmanager
    def borrowed(self) -> Iterator[nn.Module]:
        """Passes within build on each other, and all is put back at the end."""
        self._is_borrowed = True
        try:
            yield self.module
        finally:
            self._is_borrowed = False
            self.finish()

    def seed(self, seed: int) -> None:
        seed_generators(self._generators, seed)


def seed_generators(generators: Iterable[object], seed: int) -> None:
    """A module's own generators start afresh too, each from a seed of its own."""
    for offset, generator in enumerate(generators, start=1):
        own = (seed + offset) % 2**32
        if isinstance(generator, torch.Generator):
            generator.manual_seed(own)
        elif isinstance(generator, random.Random | np.random.RandomState):
            generator.seed(own)
        elif isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(own).state
