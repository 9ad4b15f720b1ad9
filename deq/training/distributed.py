"""Take the ranks from whichever launcher started the command, and release them at its end."""

from __future__ import annotations

import gc
import logging
import os
import warnings
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from deq.config.schema import TrainerConfig
from deq.training.collectives import gather_objects, world_size
from deq.training.errors import RunError
from deq.training.hardware import resolve_precision

log = logging.getLogger(__name__)

SRUN_IS_NOT_USED = "The `srun` command is available"


def _is_slurm_task() -> bool:
    """Whether srun started this command several times. It may have started a shell instead."""
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) == 1:  # only srun sets this
        return False
    if (task := os.environ.get("SLURM_TASK_PID")) == str(os.getpid()):
        return True
    # Lightning goes by the job's name alone, but `srun bash train.sh` is called bash too.
    named = task is None and os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if named or "SLURM_PTY_PORT" in os.environ:
        log.info("This is an interactive SLURM shell, so the job's other tasks are not awaited.")
        return False
    return True


def trainer_arguments(config: TrainerConfig, cuda: bool) -> dict[str, Any]:
    """The hardware keywords for Lightning's `Trainer`, filled in from torchrun or SLURM."""
    environment: Any = LightningEnvironment()
    devices, nodes = torch.cuda.device_count() if cuda else 1, 1
    if TorchElasticEnvironment.detect():
        environment, devices = TorchElasticEnvironment(), int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // devices
    elif _is_slurm_task():
        if "SLURM_NTASKS_PER_NODE" not in os.environ:
            raise ValueError("start the job with --ntasks-per-node, one task for each device")
        # Lightning would save and requeue inside the signal handler.
        with warnings.catch_warnings():  # It takes a job called bash for an interactive shell.
            warnings.filterwarnings("ignore", SRUN_IS_NOT_USED)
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
    return _common_arguments(config, cuda, environment) | {
        "devices": devices,
        "num_nodes": nodes,
        "strategy": "ddp" if distributed else "auto",
        "sync_batchnorm": config.sync_batchnorm and distributed,
    }


def one_device_arguments(config: TrainerConfig, cuda: bool, index: int) -> dict[str, Any]:
    """The same for one device of this node, whatever the launcher started."""
    devices = [index] if cuda else 1
    return _common_arguments(config, cuda, LightningEnvironment()) | {"devices": devices}


def _common_arguments(config: TrainerConfig, cuda: bool, environment: Any) -> dict[str, Any]:
    precision: Any = resolve_precision(config.precision, cuda)
    arguments = {"accelerator": "cuda" if cuda else "cpu", "plugins": [environment]}
    if precision == "16-mixed" and not cuda:  # Lightning would switch to bf16
        scaled = MixedPrecision(precision, "cpu", torch.amp.GradScaler("cpu"))
        return arguments | {"plugins": [environment, scaled]}
    return arguments | {"precision": precision}


def start_ranks(trainer: pl.Trainer) -> None:
    """Start the other ranks if no launcher has, and meet them, as `fit` would."""
    if trainer.world_size > 1:
        if trainer.strategy.launcher is not None:
            trainer.strategy.launcher.launch(lambda: None, trainer=trainer)
        trainer.strategy.setup_environment()


def end_together() -> None:
    """Raise unless all ranks get here. Lightning doesn't wait for the ranks that it started."""
    try:
        gather_objects(None)
    except RuntimeError as error:
        raise RunError("another rank failed at the end of the run; see its message") from error


def close_gloo() -> None:
    """Destroy the process group of CPU ranks. Lightning does so only for GPU ranks.

    If one of Gloo's threads frees a tensor while Python shuts down, the process aborts.
    """
    if world_size() > 1 and torch.distributed.get_backend() == "gloo":
        gc.collect()  # The threads end with the group's last reference, and DDP holds one.
        torch.distributed.destroy_process_group()
