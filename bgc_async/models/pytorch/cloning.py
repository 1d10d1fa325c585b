"""Copying a module so that the copy never reaches back into the original."""

import copy
import types
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ...samples import Array
from .replica import hooks_of
from .undo import reachable
from .values import is_dense

_UNCOPYABLE = TypeError, RuntimeError, copy.Error


class _Globals(dict[str, object]):
    """A function's globals, with a few names bound anew. The rest stay live."""

    def __init__(self, original: dict[str, object]) -> None:
        super().__init__(__builtins__=original.get("__builtins__"))
        self.original = original

    def __missing__(self, name: str) -> object:
        return self.original[name]


def global_names(code: types.CodeType) -> Iterator[str]:
    """All that may be, since attributes are named alike."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from global_names(constant)


def _content(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return None


class _Rebinder:
    """deepcopy shares functions, so a hook such as `lambda: self.seen.append(...)` would go on
    writing to the original. Each function that names a part of the module gets a twin instead.
    """

    def __init__(self, module: nn.Module, memo: dict[int, Any]) -> None:
        found = {id(one): one for one in reachable(module)}
        self._parts = {key for key, one in found.items() if not _is_code_or_tuple(one)}
        self._memo, self._visited = memo, set[int]()
        self._unfinished: list[Callable[[], None]] = []
        for one in found.values():
            self._reaches(one)

    def _reaches(self, value: object) -> bool:
        if isinstance(value, types.MethodType):
            return self._reaches(value.__self__)
        if isinstance(value, partial):
            return any(map(self._reaches, [value.func, *value.args, *value.keywords.values()]))
        if not isinstance(value, types.FunctionType):
            return id(value) in self._parts
        if id(value) not in self._visited:
            self._visited.add(id(value))
            self._twin(value)
        return id(value) in self._memo

    def _twin(self, function: types.FunctionType) -> None:
        # A compiled method cannot be bound anew, so its twin calls the method itself.
        inner = vars(function).get("_torchdynamo_orig_callable")
        source: Any = (lambda *args, **kwargs: inner(*args, **kwargs)) if inner else function
        cells, scope = source.__closure__ or (), source.__globals__
        moved = {
            at: types.CellType() for at, one in enumerate(cells) if self._reaches(_content(one))
        }
        names = [n for n in global_names(source.__code__) if id(scope.get(n)) in self._parts]
        defaults = source.__defaults__ or ()
        if not (moved or names or any(map(self._reaches, defaults))):
            return
        closure = tuple(moved.get(at, cell) for at, cell in enumerate(cells))
        twin = types.FunctionType(
            source.__code__, _Globals(scope) if names else scope, closure=closure
        )
        twin.__qualname__, twin.__module__ = function.__qualname__, function.__module__
        twin.__kwdefaults__, self._memo[id(function)] = source.__kwdefaults__, twin
        vars(twin).update({} if inner else vars(function))

        def finish() -> None:
            for at, cell in moved.items():
                cell.cell_contents = self._copied(cells[at].cell_contents)
            twin.__globals__.update({name: self._copied(scope[name]) for name in names})
            twin.__defaults__ = tuple(map(self._copied, defaults))

        self._unfinished.append(finish)

    def _copied(self, value: object) -> object:
        return copy.deepcopy(value, self._memo) if self._reaches(value) else value

    def finish(self) -> None:
        """Once the module has been copied."""
        for finish in self._unfinished:
            finish()


def _is_code_or_tuple(value: object) -> bool:
    return isinstance(value, types.FunctionType | types.BuiltinFunctionType | tuple | torch.dtype)


def cloned(
    module: nn.Module, rebinds: bool = True, memory: Mapping[str, Array] | None = None
) -> nn.Module:
    """A contiguous copy on the CPU, with no gradients.

    Unless it `rebinds`, it shares the original's functions and hooks, and so whatever they store.
    A parameter whose name is in `memory` takes those bytes as its own.
    """
    # A tensor with a history cannot be deep-copied.
    computed = (one for one in reachable(module) if isinstance(one, Tensor) and not one.is_leaf)
    memo: dict[int, Any] = {id(tensor): tensor.detach().clone() for tensor in computed}
    for name, parameter in module.named_parameters():
        if memory and name in memory and type(parameter) is nn.Parameter:
            numbers = torch.from_numpy(memory[name]).view(parameter.dtype)
            memo[id(parameter)] = nn.Parameter(numbers.view(parameter.shape), requires_grad=False)
    rebinder = _Rebinder(module, memo) if rebinds else None
    for hook in () if rebinds else chain.from_iterable(map(hooks_of, module.modules())):
        if not isinstance(getattr(hook, "__self__", hook), nn.Module):
            memo[id(hook)] = hook
    # TorchScript would copy parameters with a history, and without one it forgets requires_grad.
    with torch.no_grad():
        try:
            clone = copy.deepcopy(module, trial := dict(memo)).cpu()
            memo.update(trial)
        except _UNCOPYABLE:
            memo.update(dict.fromkeys(map(id, _uncopyable(module, memo))))
            clone = copy.deepcopy(module, memo).cpu()
        if rebinder:
            rebinder.finish()
    for ours, theirs in zip(clone.parameters(), module.parameters(), strict=True):
        ours.requires_grad = theirs.requires_grad
    make_contiguous(clone)
    clone.zero_grad()
    return clone


def _uncopyable(module: nn.Module, memo: Mapping[int, Any]) -> Iterator[object]:
    """Attributes such as a lock or an open file, for which a copy has None."""
    parts = chain(module.modules(), module.parameters(), module.buffers())
    known = {**memo, **{id(part): part for part in parts}}
    for value in [value for part in module.modules() for value in vars(part).values()]:
        try:
            copy.deepcopy(value, dict(known))
        except _UNCOPYABLE:
            yield value


def make_contiguous(module: nn.Module) -> None:
    for tensor in filter(is_dense, chain(module.parameters(), module.buffers())):
        tensor.data = tensor.data.contiguous()
