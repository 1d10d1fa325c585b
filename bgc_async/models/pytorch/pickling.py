"""How PyTorch's objects and settings travel to a child process.

A tensor on a device arrives on the child's own device, which in the user's process is the CPU.
"""

import io
import sys
from collections.abc import Callable
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

from ...host.parcels import is_users
from ...host.shared_memory import SHARED_FROM
from ...samples import Array
from . import device
from .memory import is_dense, mirrored
from .values import as_tensor, label_of

_RECORDERS = "transformers.utils.output_capturing"
"""A model of transformers enters its class in a table there while it is built."""


def settings() -> Callable[[], None]:
    """Makes another process compute as this one does."""
    try:
        precision = torch.get_float32_matmul_precision()
    except RuntimeError:
        precision = "highest"
    return partial(
        _adopt,
        torch.get_default_dtype(),
        torch.backends.mkldnn.enabled,
        precision,
        device.switches(),
    )


def _adopt(dtype: torch.dtype, has_onednn: Any, precision: str, switches: device.Switches) -> None:
    torch.set_default_dtype(dtype)
    torch.backends.mkldnn.enabled = has_onednn
    if precision != "highest":
        torch.set_float32_matmul_precision(precision)
    if device.current() != device.CPU:
        device.switch(switches)


def reduce(value: Any, keeps_views: bool) -> Any:
    """None for what pickles well by itself."""
    kind = type(value)
    if kind is torch.device and value.type not in ("cpu", "meta"):
        return device.current, ()
    if issubclass(kind, Tensor) and is_dense(value) and not value.is_cpu:
        data = as_tensor(label_of(value), mirrored(value))
        facts = data, value.requires_grad, isinstance(value, nn.Parameter)
        own = vars(value) if kind in (Tensor, nn.Parameter) else None
        return _on_the_device, facts, own or None, None, None, _set_attributes
    if kind in (Tensor, nn.Parameter) and is_dense(value):
        tensor = value.detach().resolve_conj().resolve_neg()
        if not keeps_views and tensor.untyped_storage().nbytes() > tensor.nbytes:
            tensor = tensor.clone()
        view = tensor.dtype, tensor.storage_offset(), tuple(tensor.shape), tensor.stride()
        stored = tensor.untyped_storage(), view, value.requires_grad, kind is nn.Parameter
        return _tensor, stored, vars(value) or None, None, None, _set_attributes
    if kind is torch.UntypedStorage:
        return _storage, (torch.empty(0, dtype=torch.uint8).set_(value.cpu()).numpy(),)
    if issubclass(kind, torch.jit.ScriptModule | torch.jit.ScriptFunction):
        torch.jit.save(value, stream := io.BytesIO())
        return _script, (stream.getvalue(),)
    if issubclass(kind, nn.Module):
        return _reduce_module(value)
    if kind is FunctionType and (inner := vars(value).get("_torchdynamo_orig_callable")):
        # What torch.compile has made of a function cannot travel, so that runs as it was written.
        is_own = isinstance(inner, MethodType) or is_users(value.__module__)
        return (_first, ([inner],)) if is_own else None
    return None


def _reduce_module(module: nn.Module) -> Any:
    if nn.utils.parametrize.is_parametrized(module):
        return object.__new__, (type(module),), dict(vars(module))
    recorders = getattr(sys.modules.get(_RECORDERS), "_CAN_RECORD_REGISTRY", {})
    if outputs := dict.get(recorders, str(type(module))):
        return _recording, (type(module), outputs), *module.__reduce_ex__(4)[2:]
    return None


def _recording(kind: type, outputs: object) -> object:
    dict.__setitem__(sys.modules[_RECORDERS]._CAN_RECORD_REGISTRY, str(kind), outputs)
    return object.__new__(kind)


def _first(items: list[object]) -> object:
    return items[0]


def _storage(data: Array) -> torch.UntypedStorage:
    """A large one stays in shared memory. A small one is PyTorch's own, and can be resized."""
    if len(data) >= SHARED_FROM:
        return torch.from_numpy(data).untyped_storage()
    return torch.tensor(data, dtype=torch.uint8).untyped_storage()


def _tensor(storage: Any, view: Any, requires_grad: bool, is_parameter: bool) -> Tensor:
    tensor = torch.empty(0, dtype=view[0]).set_(storage, *view[1:])
    return _leaf(tensor, requires_grad, is_parameter)


def _on_the_device(data: Tensor, requires_grad: bool, is_parameter: bool) -> Tensor:
    with device.watching_memory():
        return _leaf(data.to(device.current(), copy=True), requires_grad, is_parameter)


def _leaf(tensor: Tensor, requires_grad: bool, is_parameter: bool) -> Tensor:
    if is_parameter:
        return nn.Parameter(tensor, requires_grad)
    return tensor.requires_grad_(requires_grad)


def _set_attributes(tensor: Tensor, attributes: dict[str, object]) -> None:
    vars(tensor).update(attributes)


def _script(data: bytes) -> object:
    return torch.jit.load(io.BytesIO(data), device.current())  # type: ignore[no-untyped-call]
