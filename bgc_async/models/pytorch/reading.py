"""The values of attributes by their names, which are all that a worker is told of a module."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from torch import Tensor, nn

from ...samples import Array
from . import device
from .replica import CHILDREN, HOOKS, Inventory, hooks_of
from .trees import Tree
from .values import PLAIN, Capture, Value, imposed
from .watching import can_hold

LOSS = "<loss>"
"""Stands for `compute_loss` in place of a module's path."""
ABSENT = Value("absent", None)


def locate(root: nn.Module, name: str) -> tuple[Any, str]:
    """An attribute's holder, or None, and the attribute's own name."""
    holder: Any = root
    *path, field = name.split(".")
    for step in path:
        own = vars(holder)
        holder = own["_modules"][step] if step in own.get("_modules", ()) else own.get(step)
        if not can_hold(type(holder)):
            return None, field
    return holder, field


def module_at(root: nn.Module, path: str) -> Any:
    return locate(root, f"{path}." if path else "")[0]


def held(holder: Any, field: str) -> tuple[str, Any]:
    """An attribute's role and object. No property runs."""
    own = vars(holder)
    if field in own:
        return "attribute", own[field]
    if isinstance(holder, nn.Module):
        if field in holder._parameters and (parameter := holder._parameters[field]) is not None:
            return "trainable" if parameter.requires_grad else "frozen", parameter
        if field in holder._buffers:
            return "buffer", holder._buffers[field]
        if field in holder._modules:
            return "part", holder._modules[field]
        if field == "training":
            return "attribute", holder.training
        if field == CHILDREN:
            return "part", ",".join([type(holder).__name__, *holder._modules.keys()])
        if field == HOOKS:
            return "part", ",".join(dict.fromkeys(map(_name_of, hooks_of(holder))))
    members = (vars(base)[field] for base in type(holder).__mro__ if field in vars(base))
    default = next(members, ABSENT)
    return ("attribute", default) if type(default) in PLAIN else ("absent", None)


def _name_of(hook: object) -> str:
    return getattr(hook, "__qualname__", type(hook).__name__)


def write(holder: Any, field: str, value: Value) -> None:
    """Make an attribute hold `value`, as far as that can be done without code.

    Only a parameter is overwritten in place, since a graph may still hold the other tensors.
    """
    role, old = held(holder, field)
    if value.role == "absent":
        vars(holder).pop(field, None)
    elif field == "training" and isinstance(holder, nn.Module):
        holder.training = bool(value.tree)
    elif value.role == "attribute" and role in ("attribute", "absent"):
        vars(holder)[field] = imposed(old, value, device.current())
    elif value.role == role == "buffer":
        holder._buffers[field] = imposed(
            old, Value("attribute", value.tree, value.arrays), device.current()
        )
    elif {role, value.role} <= {"trainable", "frozen"}:
        is_same = Capture()(value.role, old).equals(value)
        new = old if is_same else imposed(old, value, device.current())
        holder._parameters[field] = new.requires_grad_(value.role == "trainable")


class Reader(Capture):
    """Of one module tree as it is now. Holders, and tensors that have a name, are only named."""

    def __init__(self, root: nn.Module) -> None:
        super().__init__()
        self._root = root
        self.refresh()
        self.has_foreign_gradient = False
        """Whether it has met a tensor that needs a gradient and is no parameter."""
        self.has_iterator = False

    def refresh(self) -> None:
        root = self._root
        self.tensors: dict[str, Tensor] = dict(chain(root.named_parameters(), root.named_buffers()))
        self._parts = dict(root.named_modules())
        self.names = {id(part): f"{path}." for path, part in self._parts.items()}
        self.names |= {id(tensor): name for name, tensor in self.tensors.items()}
        self._waiting: list[str] = []

    def locate(self, name: str) -> tuple[Any, str]:
        path, _, field = name.rpartition(".")
        return (self._parts[path], field) if path in self._parts else locate(self._root, name)

    def values(self, names: Iterable[str]) -> Inventory:
        """With the tensors that they refer to. They share the module's memory."""
        found: Inventory = {}
        self._waiting = list(names)
        for name in self._waiting:
            if name not in found:
                found[name] = self.value(name)
        return dict(sorted(found.items()))

    def value(self, name: str) -> Value:
        holder, field = self.locate(name)
        role, value = ("absent", None) if holder is None else held(holder, field)
        if role == "absent":
            return ABSENT
        if type(value) in PLAIN:
            return self(role, value)
        if role != "attribute" and (own_name := self.names.get(id(value), name)) != name:
            return Value("part", self._reference(own_name))
        if id(value) not in self.names and can_hold(type(value)):
            return Value("part", ["other", [], type(value).__name__])
        self._seen, self._is_parameter = set(), role == "trainable"
        return self(role, value)

    def _reference(self, name: str) -> Tree:
        if name in self.tensors:
            self._waiting.append(name)
        return ["other", [], f"={name}"]

    def _tree(self, value: Any, arrays: list[Array], depth: int) -> Tree:
        if id(value) in self.names:
            return self._reference(self.names[id(value)])
        self.has_iterator |= isinstance(value, Iterator)
        return super()._tree(value, arrays, depth)

    def _tensor(self, tensor: Tensor, arrays: list[Array]) -> Tree:
        self.has_foreign_gradient |= tensor.requires_grad and not self._is_parameter
        return super()._tensor(tensor, arrays)
