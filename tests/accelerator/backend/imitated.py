"""A PyTorch device called "imitated". With this folder on PYTHONPATH, `import torch` loads it.

It has what makes a GPU awkward. Its tensors do not mix with the CPU's, and NumPy cannot read them.
It has its own generator, autocast and autograd thread. Its products have other bits than the CPU's.
It cannot be used in a fork of a process that has used it. These variables change it:

    IMITATED_MODEL    "a" or "b", which differ in their bits
    IMITATED_COUNT    how many the machine has
    IMITATED_LEDGER   a file that gets a line for each copy between host and device, with its bytes
"""

import math
import os
from functools import partial
from pathlib import Path

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
NAME, MOST_BYTES = "imitated", 1 << 30
PRODUCTS = aten.mm.default, aten.bmm.default, aten.addmm.default
TAKE_HOST_TENSORS = aten.copy_.default, aten.index.Tensor, aten.index_put_.default
generator, users, libraries = torch.Generator(), set(), []


def model():
    return os.environ.get("IMITATED_MODEL", "a")


class Module(backend_registration._DummyBackendModule):
    """What `torch.imitated` is."""

    def device_count(self):
        return int(os.environ.get("IMITATED_COUNT", 1))

    def is_available(self):
        return self.device_count() > 0

    def set_device(self, index):
        assert index < self.device_count()

    def get_device_name(self, device=None):
        return f"Imitation {model().upper()}"

    def manual_seed_all(self, seed):
        generator.manual_seed(seed ^ 0x5EED)

    def get_rng_state(self, device=None):
        return generator.get_state()

    def set_rng_state(self, state, device=None):
        generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


class Imitated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        form = numbers.shape, numbers.stride(), numbers.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *form, dtype=numbers.dtype, device=f"{NAME}:0")
        tensor.numbers = numbers
        return tensor

    def __tensor_flatten__(self):
        return ["numbers"], None

    @staticmethod
    def __tensor_unflatten__(inner, *more):
        return Imitated(inner["numbers"])

    def __reduce_ex__(self, protocol):
        """For torch.save."""
        return torch.Tensor.to, (self.detach().cpu(), NAME)

    def __repr__(self):
        return f"Imitated({self.numbers})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return compute(operator, *args, **kwargs or {})


def crossing(tensor):
    if ledger := os.environ.get("IMITATED_LEDGER"):
        with Path(ledger).open("a") as file:
            print(tensor.nbytes, file=file)


def compute(operator, *args, **kwargs):
    users.add(os.getpid())
    if len(users) > 1:
        raise RuntimeError("the imitated device cannot be used in a fork")
    tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
    from_host = [one for one in tensors if one.is_cpu and one.ndim]
    if from_host and operator not in TAKE_HOST_TENSORS:
        raise RuntimeError(f"Expected all tensors to be on the same device in {operator}")
    if operator is aten.empty.memory_format and math.prod(args[0]) > MOST_BYTES:
        raise torch.OutOfMemoryError("the imitated device is out of memory")
    given, options = tree_map_only(Imitated, lambda one: one.numbers, (args, kwargs))
    is_leaving = torch.device(options.get("device") or NAME).type == "cpu"
    options |= {"device": "cpu"} if "device" in options else {}
    if operator in PRODUCTS:
        shift = 1 if model() == "a" else 3
        given = *given[:-2], given[-2].roll(shift, -1), given[-1].roll(shift, -2)
    result = drawing(operator, given, options)
    if operator is aten.copy_.default:
        if args[0].is_cpu != args[1].is_cpu:
            crossing(args[0])
        return args[0]
    if is_leaving:
        crossing(result)
        return result
    wrapped = tree_map_only(torch.Tensor, Imitated, result)
    return return_and_correct_aliasing(operator, args, kwargs, wrapped)


def drawing(operator, args, kwargs):
    if torch.Tag.nondeterministic_seeded not in operator.tags:
        return operator(*args, **kwargs)
    if kwargs.get("generator") is not None:
        raise RuntimeError("Expected a generator of the imitated device")
    hosts = torch.get_rng_state()
    torch.set_rng_state(generator.get_state())
    try:
        return operator(*args, **kwargs)
    finally:
        generator.set_state(torch.get_rng_state())
        torch.set_rng_state(hosts)


def in_half_precision(operator, *args, **kwargs):
    dtype = torch.get_autocast_dtype(NAME)
    args = tree_map_only(torch.Tensor, lambda t: t.to(dtype) if t.is_floating_point() else t, args)
    with torch.autocast(NAME, enabled=False):
        return operator(*args, **kwargs)


def register():
    backend_registration._setup_privateuseone_for_python_backend(NAME, Module())
    # A backend that is written in Python has no allocator to ask.
    torch.accelerator.empty_cache = lambda: None
    # Without this, moving a module would untie its tied weights.
    torch.__future__.set_swap_module_params_on_conversion(True)
    libraries.extend([torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")])
    kernels, fallbacks = libraries
    ranges = (getattr(aten.arange, one) for one in ("default", "start", "start_step", "start_out"))
    for operator in (aten.empty.memory_format, aten.empty_strided.default, *ranges):
        kernels.impl(operator, partial(compute, operator), "PrivateUse1")

    def copy_from(source, target, non_blocking=False):
        return compute(aten.copy_.default, target, source)

    kernels.impl(aten._copy_from.default, copy_from, "PrivateUse1")
    fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for name in ("linear", "addmm", "matmul", "scaled_dot_product_attention"):
        operator = getattr(aten, name).default
        kernels.impl(operator, partial(in_half_precision, operator), "AutocastPrivateUse1")
