"""Devices, precision and launchers."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import torch
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from deq.config.schema import TrainerConfig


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


def resolve_precision(precision: str | int, cuda: bool) -> str:
    """Turn `auto` into the fastest precision that the hardware has."""
    if precision != "auto":
        return "32-true" if precision == 32 else str(precision)
    if cuda:
        return "bf16-mixed" if torch.cuda.get_device_capability()[0] >= 8 else "16-mixed"
    features = torch.cpu.get_capabilities()
    return "bf16-mixed" if features.get("avx512_bf16") or features.get("amx_bf16") else "32-true"


def trainer_arguments(config: TrainerConfig, cuda: bool) -> dict[str, Any]:
    """The hardware keywords for Lightning's `Trainer`, filled in from torchrun or SLURM."""
    environment: Any = LightningEnvironment()
    devices, nodes = torch.cuda.device_count() if cuda else 1, 1
    if TorchElasticEnvironment.detect():
        environment, devices = TorchElasticEnvironment(), int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // devices
    elif int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:  # only srun sets this
        if "SLURM_NTASKS_PER_NODE" not in os.environ:
            raise ValueError("start the job with --ntasks-per-node, one task for each device")
        # Lightning would save and requeue inside the signal handler.
        environment = SLURMEnvironment(auto_requeue=False)
        nodes = int(os.environ["SLURM_NNODES"])
        devices = int(os.environ["SLURM_NTASKS"]) // nodes
    asked = (config.devices or devices, config.num_nodes or nodes)
    if not isinstance(environment, LightningEnvironment) and asked != (devices, nodes):
        raise ValueError(
            f"the launcher started {devices} process(es) on each of {nodes} node(s); leave "
            "trainer.devices and trainer.num_nodes unset, or make them agree"
        )
    devices, nodes = asked
    if cuda and devices > torch.cuda.device_count():
        raise ValueError(
            f"{devices} devices are wanted on each node, but this process sees "
            f"{torch.cuda.device_count()}; under SLURM, use --gpus-per-node, not --gpus-per-task"
        )
    distributed = devices * nodes > 1
    if config.sync_batchnorm and distributed and not cuda:
        raise ValueError("trainer.sync_batchnorm needs GPUs: torch has no CPU version of it")
    precision: Any = resolve_precision(config.precision, cuda)
    arguments = {
        "accelerator": "cuda" if cuda else "cpu",
        "devices": devices,
        "num_nodes": nodes,
        "strategy": "ddp" if distributed else "auto",
        "sync_batchnorm": config.sync_batchnorm and distributed,
        "plugins": [environment],
    }
    if precision == "16-mixed" and not cuda:  # Lightning would switch to bf16
        scaled = MixedPrecision(precision, "cpu", torch.amp.GradScaler("cpu"))
        return arguments | {"plugins": [environment, scaled]}
    return arguments | {"precision": precision}
