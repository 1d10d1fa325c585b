"""Which function stands for which ATen operator."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray

Array = NDArray[Any]
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
Function = TypeVar("Function", bound=Callable[..., Any])

OPERATORS: dict[str, Callable[..., Any]] = {}
"""By name, for all overloads. The mode derives the in-place and `out=` forms."""
ANY_DTYPE: set[str] = set()
"""Those that are built from exact operators alone. The rest take only float32."""

EXACT = frozenset(
    """
    mul neg abs sign sgn signbit copysign floor ceil trunc frac reciprocal nextafter nan_to_num
    eq ne lt le gt ge equal allclose isnan isinf isneginf isposinf isin all any
    nonzero count_nonzero
    logical_and logical_or logical_xor logical_not argmax argmin bucketize searchsorted
    where masked_fill masked_select masked_scatter tril triu flip roll repeat cat stack
    constant_pad_nd reflection_pad1d reflection_pad2d reflection_pad3d
    replication_pad1d replication_pad2d replication_pad3d
    index _unsafe_index index_select gather take embedding index_fill index_copy
    im2col pixel_shuffle pixel_unshuffle channel_shuffle max_unpool2d max_unpool3d
    select_backward slice_backward diagonal_backward select_scatter slice_scatter diag_embed
    threshold threshold_backward hardtanh_backward leaky_relu leaky_relu_backward
    _prelu_kernel _prelu_kernel_backward hardshrink hardshrink_backward softshrink
    softshrink_backward
    copy clone _to_copy fill zero resize resize_as set _unsafe_view _local_scalar_dense
    lift_fresh lift_fresh_copy unsafe_split unsafe_split_with_sizes is_same_size
    empty empty_like empty_strided empty_permuted zeros zeros_like ones ones_like full full_like eye
    new_empty new_empty_strided new_zeros new_ones new_full scalar_tensor _efficientzerotensor
    squeeze unsqueeze transpose t as_strided detach randint randint_like randperm random
    _assert_async _assert_scalar _assert_tensor_metadata _nested_tensor_from_mask_left_aligned
    median nanmedian kthvalue mode unique_consecutive unique_dim _unique2 masked_scatter_backward
    diagonal_scatter as_strided_scatter
    _sparse_coo_tensor_with_dims_and_tensors _to_dense _to_sparse
    """.split()  # noqa: SIM905
)
"""Operators that only move, compare or select values, or that round once."""


def operator(*names: str, any_dtype: bool = False) -> Callable[[Function], Function]:
    """Register a function under these names, or else under its own."""

    def register(function: Function) -> Function:
        for name in names or (function.__name__,):
            OPERATORS[name] = function
            if any_dtype:
                ANY_DTYPE.add(name)
        return function

    return register


def base_name(op: Any) -> str:
    """The name that an ATen operator shares with its in-place form. Other operators have none."""
    name: str = op.overloadpacket.__name__
    return name.removesuffix("_") if op.namespace == "aten" and name[-2:] != "__" else ""


def is_composite(op: Any) -> bool:
    """In C++. Those that are written in Python exist only once something has imported them."""
    return torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), COMPOSITE)


def is_view(op: Any) -> bool:
    """Or a mark for the profiler, which computes nothing either."""
    return op.namespace == "profiler" or (
        op.namespace == "aten" and op.is_view and not is_composite(op)
    )


def is_exact(op: Any) -> bool:
    return is_view(op) or base_name(op) in EXACT


def has_fractions(value: object) -> bool:
    if isinstance(value, torch.Tensor):
        return value.is_floating_point() or value.is_complex()
    return isinstance(value, list | tuple) and any(map(has_fractions, value))


def require(condition: object, problem: str) -> None:
    """Kernels work on raw memory, so what PyTorch would check is checked here."""
    if not condition:
        raise RuntimeError(problem)
