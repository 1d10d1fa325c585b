"""Refusing the arguments that PyTorch refuses, by trying its own kernel and dropping the result.

Most operators accept or refuse by their arguments' shapes, dtypes and plain numbers, so they are
tried once for each such signature. Those that look inside a tensor are tried on every call.

Three checks are missing. A NaN in `binary_cross_entropy` gives a NaN. PyTorch skips the range check
of a tensor `q` in `quantile` under any dispatch mode. A backward operator that the user calls is
not tried.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..errors import UnportableError

_READS_FLOATS = frozenset({"binary_cross_entropy", "histc", "multinomial", "normal"})
"""These check the values of float tensors. Any operator may check indices, targets and masks."""
_MOST_SIGNATURES = 4096


def tensors_in(values: Iterable[object]) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found


def _would_crash(name: str, given: dict[str, Any]) -> bool:
    """PyTorch's kernel does not check these sizes, so they are left to ours."""
    if name.startswith("_embedding_bag"):
        offsets = given["offsets"]
        has_no_bag = offsets.numel() <= given.get("include_last_offset", False)
        return bool(has_no_bag or offsets.min() < 0 or offsets.max() > given["indices"].numel())
    if "batch_norm" in name and given["input"].ndim > 1:
        per_channel = tensors_in(map(given.get, ("weight", "bias", "running_mean", "running_var")))
        return any(x.numel() != given["input"].shape[1] for x in per_channel)
    return False


def _stand_ins(name: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
    if name == "binary_cross_entropy":
        # A NaN gives a NaN, as in every other loss, so that it is reported as divergence.
        return (*(x.masked_fill(x.isnan(), 0) for x in args[:2]), *args[2:])
    if name == "_ctc_loss" and args[0].ndim:
        # PyTorch's kernel reads wherever a label points. Ours refuses one that is no class.
        return (args[0], args[1].clamp(0, args[0].shape[-1] - 1), *args[2:])
    return args


class ArgumentCheck:
    """For one operator. Calling it raises what PyTorch would, and changes nothing."""

    def __init__(self, op: Any) -> None:
        self._op, self._accepted = op, set[object]()
        self._name: str = op.overloadpacket.__name__
        self._is_pointwise = torch.Tag.pointwise in op.tags or self._name.startswith("_foreach_")
        # Autograd builds a backward operator's arguments from a forward call that was accepted,
        # and from what our kernel saved, which PyTorch's kernel could read out of bounds.
        self._is_tried = "backward" not in self._name and torch.Tag.inplace_view not in op.tags
        self._parameters = [argument.name for argument in op._schema.arguments]
        # The batch norms update their statistics, though their schemas do not say so.
        self._written = [
            argument.name
            for argument in op._schema.arguments
            if (argument.alias_info and argument.alias_info.is_write)
            or argument.name.startswith("running_")
        ]

    def __call__(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        values = (*args, *kwargs.values())
        tensors = tensors_in(values)
        for x in tensors:
            if x.is_nested:
                raise UnportableError(f"{self._op} on a nested tensor")
            if not x.is_cpu or x.layout is not torch.strided:
                return
            if not x.untyped_storage().nbytes() and x.numel():
                raise UnportableError(
                    f"{self._op} on a tensor that has no memory", "Give the tensor its values first"
                )
        if not self._is_tried:
            return
        if self._depends_on_memory(tensors):
            self._try(args, kwargs)
        elif (signature := (self._signature(values), *kwargs)) not in self._accepted:
            self._try(args, kwargs)
            if len(self._accepted) >= _MOST_SIGNATURES:
                self._accepted.clear()
            self._accepted.add(signature)

    def _depends_on_memory(self, tensors: list[Tensor]) -> bool:
        """On what the tensors hold, or on whether a written one overlaps another."""
        if self._name in _READS_FLOATS:
            return True
        if not (self._is_pointwise or all(x.is_floating_point() for x in tensors)):
            return True
        return bool(self._written) and (
            len({x.untyped_storage().data_ptr() for x in tensors}) < len(set(map(id, tensors)))
        )

    def _signature(self, value: Any) -> object:
        if isinstance(value, Tensor):
            return value.dtype, value.shape, value.stride()
        if isinstance(value, list | tuple):
            return tuple(map(self._signature, value))
        if isinstance(value, torch.Generator):
            return value.device
        if isinstance(value, float) and self._is_pointwise and value and math.isfinite(value):
            # An optimiser's factors are new at each step. Only their sign and size can be wrong.
            return float, value > 0, math.frexp(value)[1]
        return type(value), value

    def _try(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        given = dict(zip(self._parameters, args, strict=False)) | kwargs
        if _would_crash(self._name, given):
            return
        args = _stand_ins(self._name, args)
        targets = [(x, x.clone()) for x in tensors_in(map(given.get, self._written))]
        generator = given.get("generator") or torch.default_generator
        state = (
            generator.get_state() if torch.Tag.nondeterministic_seeded in self._op.tags else None
        )
        try:
            self._op(*args, **kwargs)
        finally:
            if state is not None:
                generator.set_state(state)
        for target, before in targets:
            # An `out=` tensor of another shape was resized, and holds nothing that is needed.
            if target.shape == before.shape:
                target.copy_(before)
