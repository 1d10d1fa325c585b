"""An output that has stayed with the workers. Reading it makes it an ordinary tensor."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..memory import rebind

_FACTS = {"shape", "dtype", "device", "ndim", "requires_grad", "grad_fn", "layout", "is_leaf"}
_FACTS |= {"is_cpu", "is_cuda", "is_meta", "is_nested", "is_sparse", "is_quantized"}
_FACTS |= {"size", "dim", "numel", "is_floating_point", "is_complex", "element_size", "__len__"}


def placeholder(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """It takes the memory of one number, which is NaN so that it cannot pass for a value."""
    tensor = torch.empty_strided(list(shape), [0] * len(shape), dtype=dtype, device=device)
    tensor.as_strided((1,), (1,)).fill_(torch.nan)
    return tensor


class Later(Tensor):
    _fetch: Callable[[], Tensor]
    _class: type[Tensor]

    @classmethod
    def become(cls, tensor: Tensor, fetch: Callable[[], Tensor]) -> None:
        """The placeholder keeps its place in the graph."""
        vars(tensor).update(_fetch=fetch, _class=type(tensor))
        tensor.__class__ = cls

    @classmethod
    def read(cls, value: Any) -> Any:
        if type(value) is cls:
            data = value._fetch()
            value.__class__ = value._class  # type: ignore[assignment]
            del value._fetch, value._class
            rebind(value, data)
        return value

    @classmethod
    def __torch_function__(
        cls, function: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if (getattr(function.__self__, "__name__", "") if name == "__get__" else name) in _FACTS:
            with torch._C.DisableTorchFunctionSubclass():
                return function(*args, **kwargs or {})
        for one in tree_leaves((args, kwargs)):
            cls.read(one)
        return function(*args, **kwargs or {})
