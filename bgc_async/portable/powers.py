"""Adam's bias corrections, which Python would take from the C library's pow()."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Rate(float):
    """A float whose whole powers are products, and whose power ½ is its root."""

    def __pow__(self, exponent: Any, modulus: None = None) -> Any:
        if exponent == 0.5:
            return math.sqrt(self)
        if not isinstance(exponent, int | float) or exponent < 0 or exponent % 1:
            return float(self) ** exponent
        result, square = 1.0, float(self)
        for bit in reversed(f"{int(exponent):b}"):
            result, square = result * square if bit == "1" else result, square * square
        return Rate(result)

    def __rsub__(self, other: Any) -> Any:
        difference = other - float(self)
        return Rate(difference) if isinstance(difference, float) else difference


@contextmanager
def exact_powers(optimizer: Any) -> Iterator[None]:
    groups = [(group, group["betas"]) for group in optimizer.param_groups if "betas" in group]
    for group, betas in groups:
        group["betas"] = tuple(Rate(beta) if isinstance(beta, float) else beta for beta in betas)
    try:
        yield
    finally:
        for group, betas in groups:
            group["betas"] = betas
