"""The settings under which PyTorch repeats its bits."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

from ..seeding import recording
from ..specs import UserSpec
from . import device

# The public switch also imports the compiler, which costs each worker seconds and 100 MB.
_set_deterministic = getattr(
    torch._C, "_set_deterministic_algorithms", torch.use_deterministic_algorithms
)


def _portable(is_strict: bool) -> AbstractContextManager[None]:
    from ...portable.mode import portable

    return portable(is_strict)


def deterministic_for(spec: UserSpec, seed: int | None = None) -> AbstractContextManager[None]:
    return deterministic(spec["seed"] if seed is None else seed, "portable" in spec)


@contextmanager
def deterministic(seed: int, is_portable: bool = False, is_strict: bool = True) -> Iterator[None]:
    """One thread, deterministic algorithms and a seeded generator. The caller's own come back."""
    threads, state = torch.get_num_threads(), torch.get_rng_state()
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    torch.set_num_threads(1)
    _set_deterministic(True, warn_only=False)
    torch.default_generator.manual_seed(seed)
    try:
        with (
            device.pinned(seed),
            recording(device.generator_state),
            _portable(is_strict) if is_portable else nullcontext(),
        ):
            yield
    finally:
        torch.set_rng_state(state)
        _set_deterministic(was_deterministic, warn_only=warn_only)
        torch.set_num_threads(threads)
