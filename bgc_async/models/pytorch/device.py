"""The device on which an executor computes: choosing it, describing it, and making it repeat.

A run has one kind of device, because the main node and a verifier must get the workers' bits. Each
executor has one device. In any other process, such as the user's, `current` is the CPU.
"""

import ctypes
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...coding.field import Integers
from ...digests import vector_digest
from ...errors import DeviceError, DeviceMemoryError
from ...text import printable
from ..encodings.rounding import GradientSum
from ..results import Piece

CPU = torch.device("cpu")
_WITHOUT_FLOAT64 = "meta", "mps"
_RUN = 1 << 24
_SHORT_OF_MEMORY = (
    "the device ran out of memory. Use a smaller --micro-batch, or fewer local workers on each "
    "GPU. No worker is accused."
)

_current, _count, _has_run_out = CPU, 0, False


def current() -> torch.device:
    return _current


def home_of(module: nn.Module) -> torch.device:
    return next((one.device for one in chain(module.parameters(), module.buffers())), CPU)


def default_for(module: nn.Module) -> str:
    """Where its parameters are, unless that device cannot round exactly."""
    home = home_of(module)
    return "cpu" if home.type in _WITHOUT_FLOAT64 else str(home)


def _backend() -> Any:
    return torch.get_device_module(_current)


def count() -> int:
    """Of this machine's devices of the kind in use."""
    return _count or 1


def use(kind: str, seat: int) -> None:
    """For good. Seats are dealt round the machine's devices."""
    global _current, _count
    if kind == _current.type:
        return
    backend: Any = None
    with suppress(RuntimeError, TypeError):
        backend = torch.get_device_module(torch.device(kind))
    if kind in _WITHOUT_FLOAT64:
        raise DeviceError(f"{kind} has no float64, which exact sums need.")
    if not (backend and backend.is_available()):
        raise DeviceError(
            f"the run computes on {printable(kind, 40)}, and PyTorch {torch.__version__} finds no "
            "such device on this machine."
        )
    if kind == "cuda":
        see_one_gpu(seat)
    _count = _count or backend.device_count()
    if index := seat % backend.device_count():
        backend.set_device(index)
    _current = torch.device(kind, index)


def see_one_gpu(seat: int) -> None:
    """Hide the others, so that code which names "cuda:0" works on each."""
    global _count
    if not (_count or torch.cuda.is_initialized()) and (_count := torch.cuda.device_count()):  # type: ignore[no-untyped-call]
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        names = visible.split(",") if visible else list(map(str, range(_count)))
        os.environ["CUDA_VISIBLE_DEVICES"] = names[seat % _count]


@cache
def description() -> str:
    """Equal for devices that give the same bits."""
    backend = _backend()
    parts = [backend.get_device_name(_current) if hasattr(backend, "get_device_name") else ""]
    if _current.type == "cuda":
        facts = backend.get_device_properties(_current)
        parts += [
            f"compute capability {facts.major}.{facts.minor}",
            f"{facts.multi_processor_count} SMs",
            f"cuBLAS {_cublas_version()}",
            f"cuDNN {torch.backends.cudnn.version()}",  # type: ignore[no-untyped-call]
        ]
    parts += [f"PyTorch {torch.__version__}", f"test sum {_test_sum()}"]
    return ", ".join(filter(None, parts))


def _cublas_version() -> str:
    """Of the library that is loaded, which need not be the one that PyTorch was built with."""
    name = f"libcublas.so.{str(torch.version.cuda).partition('.')[0]}"
    numbers = [ctypes.c_int() for _ in range(3)]
    with suppress(OSError):
        library = ctypes.CDLL(name, os.RTLD_NOLOAD)
        for which, number in enumerate(numbers):
            library.cublasGetProperty(which, ctypes.byref(number))
    return ".".join(str(number.value) for number in numbers)


def _test_sum() -> str:
    """Draws and sums this long are spread over all of a GPU's processors, and show their count."""
    with pinned(0):
        numbers = torch.empty(1 << 21, dtype=torch.float32, device=_current).uniform_()
        return vector_digest(torch.cat([numbers.sum()[None], numbers[-64:]]).cpu().numpy())[:8]


def generator_state() -> str:
    states = [torch.get_rng_state()]
    states += [_backend().get_rng_state(_current)] if _current != CPU else []
    return vector_digest(torch.cat(states).numpy())


@contextmanager
def pinned(seed: int) -> Iterator[None]:
    """What a pass needs beside deterministic algorithms."""
    if _current == CPU:
        yield
        return
    backend = _backend()
    state = backend.get_rng_state(_current)
    backend.manual_seed_all(seed)
    torch.backends.cudnn.benchmark = False
    try:
        with watching_memory(), torch.autograd.set_multithreading_enabled(False):
            yield
    finally:
        backend.set_rng_state(state, _current)


@contextmanager
def watching_memory() -> Iterator[None]:
    """cuDNN hides a shortage by taking another algorithm, and keeps that one from then on."""
    global _has_run_out
    try:
        yield
    except torch.OutOfMemoryError as error:
        _has_run_out = True
        raise DeviceMemoryError(_SHORT_OF_MEMORY) from error
    statistics: Any = getattr(_backend(), "memory_stats", dict) if _current != CPU else dict
    if _has_run_out or statistics().get("num_ooms"):
        raise DeviceMemoryError(_SHORT_OF_MEMORY)


Switches = Mapping[str, bool]
WITHOUT_TF32 = {"matmul TF32": False, "cuDNN TF32": False}
_MATMUL = (
    "allow_fp16_reduced_precision_reduction",
    "allow_bf16_reduced_precision_reduction",
    "allow_fp16_accumulation",
)
_ATTENTION = "flash_sdp", "mem_efficient_sdp", "math_sdp", "cudnn_sdp"


def switches() -> dict[str, bool]:
    """The settings with which a user trades a GPU's precision for speed."""
    cuda: Any = torch.backends.cuda
    cudnn: Any = torch.backends.cudnn
    return {
        "matmul TF32": cuda.matmul.fp32_precision == "tf32",
        "cuDNN TF32": cudnn.conv.fp32_precision == "tf32",
        "cuDNN": cudnn.enabled,
        "half sums in attention": cuda.fp16_bf16_reduction_math_sdp_allowed(),
        **{name: getattr(cuda.matmul, name) for name in _MATMUL},
        **{name: getattr(cuda, f"{name}_enabled")() for name in _ATTENTION},
    }


def switch(wanted: Switches) -> None:
    cuda: Any = torch.backends.cuda
    cudnn: Any = torch.backends.cudnn
    for name, was_on in switches().items():
        if (is_on := bool(wanted.get(name, was_on))) == was_on:
            continue
        if name == "matmul TF32":
            cuda.matmul.allow_tf32 = is_on
        elif name == "cuDNN TF32":
            cudnn.allow_tf32 = is_on
        elif name == "cuDNN":
            cudnn.enabled = is_on
        elif name in _MATMUL:
            setattr(cuda.matmul, name, is_on)
        elif name in _ATTENTION:
            getattr(cuda, f"enable_{name}")(is_on)
        else:
            cuda.allow_fp16_bf16_reduction_math_sdp(is_on)


@contextmanager
def switched(wanted: Switches) -> Iterator[None]:
    with ExitStack() as stack:
        if _current != CPU:
            stack.callback(switch, switches())
            switch(wanted)
        yield


class DeviceSum(GradientSum):
    """It multiplies in float64, rounds to even and adds in int64, and so has the host's bits."""

    _sum: Tensor | None = None

    def add(self, pieces: Sequence[Piece], factor: float, times: int, limit: float) -> list[float]:
        if not any(isinstance(piece, Tensor) for piece in pieces):
            return super().add(pieces, factor, times, limit)
        with watching_memory():
            if self._sum is None:
                length = sum(map(len, pieces)) if self.coordinate is None else 1
                self._sum = torch.zeros(length, dtype=torch.int64, device=_current)
            sizes, start = _magnitudes(pieces), 0
            for piece, size in zip(pieces, sizes, strict=True):
                if size and size * factor <= limit:
                    part, at = self.part_of(piece, start)
                    _add_rounded(self._sum[at:], part, factor, times)
                start += len(piece)
        return sizes

    def close(self) -> None:
        for start in range(0, 0 if self._sum is None else len(self._sum), _RUN):
            assert self._sum is not None
            run: Integers = self._sum[start : start + _RUN].cpu().numpy()
            self.total[start + (self.coordinate or 0) :][: len(run)] += run


def _magnitudes(pieces: Sequence[Piece]) -> list[float]:
    """They cross together. A piece on the host stands for a parameter that was not used."""
    present = [one for one in pieces if isinstance(one, Tensor) and len(one)]
    assert not any(one.any() for one in pieces if isinstance(one, np.ndarray))
    peaks = torch.stack([one.abs().max().double() for one in present]).tolist() if present else []
    found = dict(zip(map(id, present), peaks, strict=True))
    return [found.get(id(one), 0.0) for one in pieces]


def _add_rounded(total: Tensor, piece: Tensor, factor: float, times: int) -> None:
    for start in range(0, len(piece), _RUN):
        whole = (piece[start : start + _RUN].double() * factor).round_().long()
        total[start : start + len(whole)].add_(whole, alpha=times)
