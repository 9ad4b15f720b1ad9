"""Devices and precision."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import torch


def check_gpu(name: str, capability: tuple[int, int], built_for: Sequence[str]) -> None:
    """Raise if torch has no kernels for a GPU. `built_for` is `torch.cuda.get_arch_list()`."""
    for architecture in built_for:
        kind, _, number = architecture.partition("_")
        if kind not in ("sm", "compute"):  # not CUDA
            return
        built = divmod(int(number.rstrip("af")), 10)
        if built <= capability and (kind == "compute" or built[0] == capability[0]):
            return
    cure = "install a build that lists it"
    if capability < (7, 5):
        cure = "use the CUDA 12.6 build of torch 2.14, as docker/Dockerfile does"
    raise ValueError(
        f"torch {torch.__version__} has no kernels for the {name} (sm_{capability[0]}"
        f"{capability[1]}), only for {', '.join(built_for)}; {cure}"
    )


def cudnn_serves(version: int, capability: tuple[int, int]) -> bool:
    """Whether this cuDNN has kernels for a GPU. Version 9.11 dropped all before Turing."""
    return version < 91100 or capability >= (7, 5)


def _check_cudnn() -> None:
    """Raise now what torch would raise at the first convolution."""
    try:
        if torch.backends.cudnn.enabled:
            torch.backends.cudnn.version()
    except RuntimeError as error:
        raise ValueError(
            f"torch cannot use its cuDNN here ({error}); take any other cuDNN off "
            "LD_LIBRARY_PATH. A V100 needs one before 9.11, as in the CUDA 12.6 build of torch"
        ) from None


def uses_cuda(accelerator: str) -> bool:
    """Whether to run on GPUs. One that torch can't drive is an error, not a slow run."""
    if accelerator == "cpu":
        return False
    if torch.cuda.is_available():
        for index in range(torch.cuda.device_count()):
            name, capability = (
                torch.cuda.get_device_name(index),
                torch.cuda.get_device_capability(index),
            )
            check_gpu(name, capability, torch.cuda.get_arch_list())
        _check_cudnn()
        return True
    if torch.cuda.device_count():
        raise ValueError(
            f"there is a GPU, but torch {torch.__version__} cannot start CUDA on it, most likely "
            "because the driver is too old for this build; use the CUDA 12.6 build, as "
            "docker/Dockerfile does, or ask for the CPU"
        )
    if accelerator != "auto":
        raise ValueError(f"torch {torch.__version__} finds no GPU; ask for the CPU, or for auto")
    return False


def use_prebuilt_kernels() -> None:
    """Keep torch from compiling kernels for eager code, in this whole process. Version 2.14 does
    that for some shapes, and a node with no C compiler or no writable cache then fails mid-run."""
    if (native := getattr(torch.backends, "python_native", None)) is not None:
        for language in native.available_dsls:
            getattr(native, language).disable()


def resolve_precision(precision: str | int, cuda: bool) -> str:
    """Turn `auto` into the fastest precision that the hardware has."""
    if precision != "auto":
        return "32-true" if precision == 32 else str(precision)
    if has_bf16(cuda):
        return "bf16-mixed"
    return "16-mixed" if cuda else "32-true"


def has_bf16(cuda: bool) -> bool:
    """Whether the hardware computes in bf16, rather than emulating it."""
    if cuda:
        return torch.cuda.get_device_capability()[0] >= 8
    return bool(_cpu_features() & {"avx512_bf16", "amx_bf16"})


def _cpu_features() -> set[str]:
    if hasattr(torch.cpu, "get_capabilities"):
        return {name for name, present in torch.cpu.get_capabilities().items() if present}
    try:  # An older torch has no public way to ask, but Linux uses the same names.
        return set(Path("/proc/cpuinfo").read_text().split())
    except OSError:
        return set()
