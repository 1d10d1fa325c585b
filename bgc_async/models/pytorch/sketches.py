"""Comparing two passes by short, linear summaries of their outputs and gradients."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor

from ..results import Arrays

OUTPUT, INPUT, PARAMETER = "output ", "input ", "parameter "
TOLERANCE, TOLERANCE_IN_HALVES = 1e-4, 5e-2
_LENGTH = 1021


def sketched(kind: str, tensors: Iterable[tuple[object, Tensor | None]]) -> Arrays:
    return {f"{kind}{name}": _sketch(one) for name, one in tensors if one is not None}


def _sketch(tensor: Tensor) -> np.ndarray:
    """Every 1021st number is added up. Infinity, as in a mask, counts as 0."""
    flat = (
        (torch.view_as_real(tensor) if tensor.is_complex() else tensor).detach().cpu().reshape(-1)
    )
    total = torch.zeros(_LENGTH, dtype=torch.float64 if flat.is_floating_point() else torch.int64)
    for run in torch.split(flat, _LENGTH << 8):
        run = run.to(total.dtype).nan_to_num(math.nan, 0, 0)
        total += torch.nn.functional.pad(run, (0, -len(run) % _LENGTH)).view(-1, _LENGTH).sum(0)
    return total.numpy()


def has_nan(sketches: Arrays) -> bool:
    return any(np.isnan(one).any() for one in sketches.values())


def difference(ours: Arrays, theirs: Mapping[str, np.ndarray], is_coarse: bool) -> str:
    """The first thing that differs beyond rounding. The parameters' gradients count as one."""
    groups: dict[str, list[np.ndarray]] = {}
    for name in sorted(ours.keys() | theirs.keys()):
        pair = np.stack([one.get(name, np.zeros(_LENGTH, int)) for one in (ours, theirs)])
        groups.setdefault("gradient" if name.startswith(PARAMETER) else name, []).append(pair)
    for name, pairs in groups.items():
        left, right = np.concatenate(pairs, axis=1)
        tolerance = TOLERANCE_IN_HALVES if is_coarse else TOLERANCE
        allowed = tolerance * np.linalg.norm(right) if right.dtype.kind == "f" else 0
        if not np.linalg.norm(left - right) <= allowed:
            return name
    return ""
