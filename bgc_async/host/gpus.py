"""What the operating system has to do with GPUs. Nothing here loads a driver."""

from pathlib import Path

ENVIRONMENT = {"CUBLAS_WORKSPACE_CONFIG": ":4096:8", "PYTORCH_NVML_BASED_CUDA_CHECK": "1"}
"""With the first, cuBLAS repeats its bits. With the second, asking for a GPU spoils no fork."""
CACHES = "CUDA_CACHE_PATH", "PYTORCH_KERNEL_CACHE_PATH", "TRITON_CACHE_DIR"
"""The variables that say where compiled kernels are kept."""


def driver_files() -> list[Path]:
    """Those through which a process talks to a GPU. There are none on a machine without one."""
    patterns = "nvidia*", "dxg", "kfd"
    return [one for name in patterns for one in Path("/dev").glob(name) if one.is_char_device()]
