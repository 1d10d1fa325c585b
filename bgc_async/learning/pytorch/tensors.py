"""Tensors as NumPy arrays, and back."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ...samples import Array


def to_array(tensor: Tensor) -> Array:
    """NumPy has no bfloat16, and float32 holds it exactly."""
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()


def from_arrays(arrays: Mapping[str, Array]) -> dict[str, Tensor]:
    return {name: torch.from_numpy(array) for name, array in arrays.items()}
