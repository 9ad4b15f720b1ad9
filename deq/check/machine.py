"""The checks of the machine itself: its device, its ranks and its folder for runs."""

from __future__ import annotations

import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from importlib import metadata
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import DDPStrategy

from deq.check.report import CheckFailed
from deq.checkpoint.files import write_atomically
from deq.config.schema import TrainerConfig
from deq.data.loader import cores
from deq.training import hardware
from deq.training.collectives import all_reduce_sum, gather_objects
from deq.training.distributed import trainer_arguments

PATIENCE = timedelta(minutes=10)
"""How long a rank waits for the others. They time their own devices before they meet."""
_FIND_IT = (
    "give the job a GPU (--gpus-per-node), start a container with --nv (Apptainer) or --gpus all "
    "(Docker), and see that nvidia-smi works and that torch is a CUDA build"
)


def builds() -> dict[str, Any]:
    """The versions that a bug report needs."""
    found: dict[str, Any] = {}
    for name in ("shine-deq", "pytorch-lightning", "timm"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    found |= {"python": platform.python_version(), "torch": str(torch.__version__)}
    found["CUDA"] = torch.version.cuda
    with suppress(RuntimeError):  # The device's check explains a cuDNN that can't be used.
        found["cuDNN"] = torch.backends.cudnn.version()
    if torch.distributed.is_available() and torch.distributed.is_nccl_available():
        found["NCCL"] = ".".join(map(str, torch.cuda.nccl.version()))
    return found


def describe_device(cuda: bool, index: int = 0) -> str:
    if not cuda:
        return f"CPU ({platform.machine()}, {cores()} cores)"
    gpu = torch.cuda.get_device_properties(index)
    return f"{gpu.name} (sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB)"


def find_gpu(config: TrainerConfig) -> bool:
    """Whether the run would use GPUs. It fails for one that is there and can't be used."""
    try:
        cuda = hardware.uses_cuda(config.accelerator)
    except ValueError as error:
        problem, _, advice = str(error).rpartition("; ")
        if not torch.cuda.device_count():
            advice = f"{_FIND_IT}. Otherwise {advice}"
        raise CheckFailed(problem, advice) from None
    given = os.environ.get("SLURM_GPUS_ON_NODE", "0") != "0" or (
        os.environ.get("CUDA_VISIBLE_DEVICES", "") not in ("", "-1", "NoDevFiles")
    )
    if given and not cuda and config.accelerator != "cpu":
        raise CheckFailed(
            "this job was given a GPU, but torch finds none, so the run would use the CPU",
            _FIND_IT,
        )
    return cuda


def start_ranks(config: TrainerConfig, cuda: bool) -> pl.Trainer:
    """Start the other ranks as training would, if no launcher has. They don't meet yet."""
    arguments = trainer_arguments(config, cuda)
    if arguments["strategy"] == "ddp":
        arguments["strategy"] = DDPStrategy(timeout=PATIENCE)
    trainer = pl.Trainer(**arguments, barebones=True)
    if trainer.strategy.launcher is not None:
        trainer.strategy.launcher.launch(lambda: None, trainer=trainer)
    if cuda:
        torch.cuda.set_device(trainer.strategy.root_device)
    return trainer


def run_kernels(device: torch.device) -> str:
    """A product and a convolution, which come from other libraries than torch's own kernels."""
    ones = torch.ones(1, 4, 4, 4, device=device)
    found = (ones @ ones).sum().item(), torch.nn.functional.conv2d(ones, ones).item()
    if found != (256, 64):
        raise CheckFailed(
            f"sums of ones came out as {found}, not (256, 64)",
            "this device is faulty; use another, and tell the cluster's administrators",
        )
    if device.type == "cuda":
        return "This torch can drive this GPU."
    return "The run would use the CPU."


def meet(trainer: pl.Trainer) -> str:
    """Form the process group, and make a collective on the devices."""
    trainer.strategy.setup_environment()
    world = trainer.world_size
    (total,) = all_reduce_sum([trainer.global_rank + 1], trainer.strategy.root_device)
    if total != world * (world + 1) // 2:
        raise CheckFailed(
            f"the numbers from 1 to {world} were summed to {total:g}",
            "the link between the devices corrupts data; try NCCL_P2P_DISABLE=1, and tell the "
            "cluster's administrators",
        )
    return f"{world} ranks made a sum over {torch.distributed.get_backend()}."


@contextmanager
def scratch_folder(root: Path, is_first_rank: bool) -> Iterator[tuple[Path | None, str | None]]:
    """A new folder in `root` for all ranks, or why there is none. Nothing is left behind."""
    missing: list[Path] = []
    folder = failure = None
    if is_first_rank:
        try:
            missing = [path for path in (root, *root.parents) if not path.exists()]
            root.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=".check-", dir=root))
            write_atomically(folder / "probe", bytes(2**20))
        except OSError as error:
            failure = f"{root} cannot be written ({error.strerror})"
    try:
        yield gather_objects((folder, failure))[0]
    finally:
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)
        for path in missing:
            with suppress(OSError):
                path.rmdir()


def check_folder(folder: Path | None, failure: str | None) -> str:
    """Whether this rank sees what `scratch_folder` wrote."""
    if folder is None or failure:
        raise CheckFailed(
            str(failure), "pass --run.root with a folder of your own. In a container, bind it too"
        )
    if not (folder / "probe").exists():
        raise CheckFailed(
            f"{folder.parent} is not the folder that rank 0 sees",
            "pass --run.root with a folder on a file system that all nodes share",
        )
    free = shutil.disk_usage(folder).free / 2**30
    return f"{folder.parent} can be written, and has {free:,.0f} GiB free."
