"""The random numbers that a unit of the user's own model draws, in an executor."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..samples import Array, random_bits

DRAWS = ContextVar[list[object] | None]("draws", default=None)
"""While it holds a list, each seeded block that has drawn adds its generators' last states."""
_NOISE_PERIOD, _NOISE_SIZE = 4099, 2.0**-7


def derived_seed(seed: int, purpose: str, index: int = 0) -> int:
    return int(random_bits(1, seed, purpose, index)[0]) >> 32


def global_states() -> str:
    """A digest of where Python's and NumPy's generators stand."""
    numpy: Any = np.random.get_state()  # noqa: NPY002
    return f"{hash(random.getstate()[1])} {numpy[1][0]} {numpy[2:]}"


@contextmanager
def recording(states: Callable[[], object]) -> Iterator[None]:
    if (draws := DRAWS.get()) is None:
        yield
        return
    before = states()
    try:
        yield
    finally:
        if (after := states()) != before:
            draws.append(after)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Python's and NumPy's global generators follow `seed`. The caller's own come back."""
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    try:
        with recording(global_states):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002


def with_noise(numbers: Array) -> Array:
    """Small fixed offsets. A zero among the first parameters can hide what the rest computes."""
    bits = random_bits(_NOISE_PERIOD, 0, "noise") >> np.uint64(40)
    period, noisy = (bits / 2.0**23 - 1) * _NOISE_SIZE, np.empty_like(numbers)
    for start in range(0, len(numbers), _NOISE_PERIOD):
        part = numbers[start : start + _NOISE_PERIOD]
        noisy[start : start + _NOISE_PERIOD] = part + period[: len(part)]
    return noisy
