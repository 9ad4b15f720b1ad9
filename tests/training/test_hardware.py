"""GPUs, apex and launchers, as far as they can be faked."""

import os
import sys
import types

import pytest
import torch

from deq.config.schema import TrainerConfig
from deq.training import hardware
from deq.training.distributed import trainer_arguments
from deq.training.optimizers import check_optimizer


def test_a_gpu_without_kernels_is_explained(command, monkeypatch):
    modern = ["sm_75", "sm_80", "sm_90a", "compute_120"]
    for usable in [(8, 0), (8, 6), (12, 1)]:
        hardware.check_gpu("GPU", usable, modern)
    fakes = {"is_available": True, "device_count": 1, "get_arch_list": modern}
    for name, value in (
        fakes | {"get_device_name": "V100", "get_device_capability": (7, 0)}
    ).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    assert "no kernels for the V100 (sm_70)" in (err := command(code=1).err) and "CUDA 12.6" in err
    assert hardware.resolve_precision("auto", cuda=True) == "16-mixed"
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (8, 0))
    assert hardware.resolve_precision("auto", cuda=True) == "bf16-mixed"


def test_a_cudnn_that_torch_refuses_is_explained_before_the_run(command, monkeypatch):
    def refuse():
        raise RuntimeError("cuDNN version 91100 is not compatible with devices with SM < 7.5")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.backends.cudnn, "version", refuse)
    assert "A V100 needs one before 9.11" in command(code=1).err


@pytest.mark.parametrize(
    ("flags", "precision"), [("avx2 avx512_bf16", "bf16-mixed"), ("avx2", "32-true")]
)
def test_an_older_torch_finds_the_precision_of_the_cpu(monkeypatch, flags, precision):
    monkeypatch.delattr(torch.cpu, "get_capabilities", raising=False)
    monkeypatch.setattr(hardware.Path, "read_text", lambda _: f"flags\t: {flags}\n")
    assert hardware.resolve_precision("auto", cuda=False) == precision


def test_apex_is_selectable_where_it_is_installed(monkeypatch):
    monkeypatch.setitem(sys.modules, "apex.optimizers", types.ModuleType("apex.optimizers"))
    check_optimizer("fusedlamb", cuda=True)
    with pytest.raises(ValueError, match="needs a GPU"):
        check_optimizer("fusedlamb", cuda=False)


def test_slurm_gives_the_devices_and_nodes(monkeypatch):
    for name, value in {
        "STEP_NUM_TASKS": 8,
        "NTASKS": 8,
        "NNODES": 2,
        "NTASKS_PER_NODE": 4,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    found = trainer_arguments(TrainerConfig(), cuda=False)
    assert (found["devices"], found["num_nodes"], found["strategy"]) == (4, 2, "ddp")
    with pytest.raises(ValueError, match="launcher started 4"):
        trainer_arguments(TrainerConfig(devices=2), cuda=False)
    monkeypatch.delenv("SLURM_NTASKS_PER_NODE")
    with pytest.raises(ValueError, match="--ntasks-per-node"):
        trainer_arguments(TrainerConfig(), cuda=False)


@pytest.mark.parametrize(
    ("variables", "devices"),
    [
        ({"JOB_NAME": "bash"}, 1),
        ({"JOB_NAME": "mine", "PTY_PORT": "5", "TASK_PID": "1"}, 1),
        ({"JOB_NAME": "bash", "TASK_PID": "1"}, 2),
        ({"JOB_NAME": "interactive", "PTY_PORT": "5", "TASK_PID": "ours"}, 2),
    ],
    ids=["by its name", "srun --pty", "srun bash script.sh", "srun in an interactive job"],
)
def test_an_interactive_shell_waits_for_no_other_task(monkeypatch, variables, devices):
    job = {"STEP_NUM_TASKS": "2", "NTASKS": "2", "NNODES": "1", "NTASKS_PER_NODE": "2"}
    for name, value in (job | variables).items():
        monkeypatch.setenv(f"SLURM_{name}", value.replace("ours", str(os.getpid())))
    assert trainer_arguments(TrainerConfig(), cuda=False)["devices"] == devices
