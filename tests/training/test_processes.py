"""Real processes, talking over loopback."""

import os
import random
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from deq.checkpoint.format import read_checkpoint
from deq.training.folder import latest_checkpoint
from tests.runs import assert_same_run, read_log

pytestmark = pytest.mark.process

ROOT = Path(__file__).parents[2]
LAUNCH = str(Path(__file__).with_name("launch.py"))
TINY = ["-c", "tiny.yaml", "--data.root=images"]


@pytest.fixture
def start(here):
    processes = []

    def run(*words, **environment):
        fixed = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(ROOT)}
        process = subprocess.Popen(
            [sys.executable, *words],
            env=os.environ | fixed | {"MASTER_ADDR": "127.0.0.1"} | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
        processes.append(process)
        return process

    yield run
    for process in processes:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def finish(process, code=0):
    output, _ = process.communicate(timeout=240)
    # torchrun logs a traceback of its own when one node's agent exits just before the other's.
    ours = [line for line in output.splitlines() if "elastic/agent/server" not in line]
    assert process.returncode == code and "Traceback" not in "".join(ours), output
    return output


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(port, *words):
    return [
        "-m",
        "torch.distributed.run",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        *words,
    ]


@pytest.mark.parametrize("ranks", [1, 2])
def test_sigterm_and_sigkill_resume_bit_for_bit(start, ranks):
    words = [LAUNCH, *TINY, f"--trainer.devices={ranks}", "--optim.ema_decay=0.9"]
    if ranks == 1:
        words += ["--data.augment=resized_crop", "--data.workers=1"]
    assert "GPU available" not in finish(start(*words, "--run.name=a"))  # Lightning's banner
    assert "SIGTERM at step 2 of 8" in finish(start(*words, "--run.name=b", FAULT="SIGTERM 1"), 143)
    killed = start(*words, "--run.name=b", "--run.checkpoint_minutes=0", FAULT="SIGKILL 6")
    assert "at step 2 of 8" in finish(killed, -signal.SIGKILL)
    assert "at step 6 of 8" in finish(start(*words, "--run.name=b"))
    assert_same_run("runs/a", "runs/b")


def test_ctrl_c_saves_and_a_second_one_does_not_wait(start):
    words = [LAUNCH, *TINY, "--run.name=a", "--data.augment=resized_crop", "--data.workers=1"]
    assert "SIGINT at step 2 of 8, and saved" in finish(start(*words, FAULT="SIGINT 1"), 130)
    assert "at step 2 of 8" in finish(start(*words, FAULT="twice 2"), 130)
    assert read_checkpoint("runs/a")["training"]["progress"]["step"] == 2


def two_nodes(start, *words):
    port = free_port()
    return [start(*torchrun(port, "--nnodes=2", f"--node-rank={node}", *words)) for node in (0, 1)]


def two_slurm_tasks(start, *words):
    job = {"JOB_ID": "9", "NTASKS": "2", "STEP_NUM_TASKS": "2", "NNODES": "1", "NODEID": "0"}
    job |= {"NTASKS_PER_NODE": "2"}
    job = {f"SLURM_{name}": value for name, value in job.items()} | {"MASTER_PORT": free_port()}
    return [start(*words, **job, SLURM_PROCID=rank, SLURM_LOCALID=rank) for rank in "01"]


def two_devices(start, *words):
    return [start(*words, "--trainer.devices=2")]


@pytest.mark.parametrize(
    ("launch", "method"),
    [
        (two_nodes, ["--backward=SHINE"]),
        (two_slurm_tasks, ["--backward=Implicit"]),
        (two_devices, ["--solver=AdjointBroyden(opa_every=2)"]),
    ],
)
def test_two_ranks_train_as_one_process(start, command, here, launch, method):
    # Plain SGD makes the weights the sum of the gradients, across the switch from the warm-up.
    words = [*TINY, *method, "--model.dropout=0", "--optim.freeze_batchnorm=true"]
    words += ["--optim.name=sgd", "--optim.lr=0.01", "--trainer.max_epochs=1"]
    for process in launch(start, str(ROOT / "train.py"), *words):
        finish(process)
    (shared,) = (here / "runs").iterdir()
    command(*words, "--run.name=alone")
    ours, alone = read_checkpoint(shared), read_checkpoint("runs/alone")
    momenta = [c["training"]["optimizer"]["state"] for c in (ours, alone)]
    assert_close(*momenta, rtol=1e-3, atol=1e-5)
    assert_close(ours["state_dict"], alone["state_dict"], rtol=1e-4, atol=1e-6)
    logs = read_log(shared)[-1], read_log(here / "runs/alone")[-1]
    for name in ("val/loss", "val/top1", "val/steps"):  # of 15 images, so one rank is padded
        assert float(logs[0][name]) == pytest.approx(float(logs[1][name]), rel=1e-5)


def test_every_pairing_under_ddp(start):
    script = str(Path(__file__).with_name("ranks.py"))
    output = finish(start(*torchrun(free_port(), "--nproc-per-node=2", script)))
    assert "rank 0 checked 72" in output and "rank 1 checked 72" in output


def test_faults_on_one_rank_are_handled_by_all(start, here):
    (here / "images/val/green/1.png").write_bytes(b"")
    words = [
        *TINY,
        "--trainer.devices=2",
        "--run.name=a",
        "--data.image_size=65",
        "--data.workers=0",
    ]
    output = finish(start(LAUNCH, *words, "--model.downsamples=2", FAULT="nan 3"))
    assert "Skipped 1 non-finite step(s) and 1 image(s)" in output
    assert all(value.isfinite().all() for value in read_checkpoint("runs/a")["state_dict"].values())


def test_twenty_kills_at_random_moments(start, here):
    words = [LAUNCH, *TINY, "--trainer.max_epochs=100", "--run.checkpoint_minutes=0"]
    draw, log, steps = random.Random(0), here / "runs/b/metrics.csv", []
    for _ in range(20):
        process = start(*words, "--run.name=b")
        last = log.stat().st_mtime_ns if log.exists() else 0
        while process.poll() is None and (not log.exists() or log.stat().st_mtime_ns == last):
            time.sleep(0.005)
        time.sleep(draw.uniform(0, 0.7))
        os.killpg(process.pid, signal.SIGKILL)
        assert "damaged" not in finish(process, -signal.SIGKILL)
        if latest := latest_checkpoint(log.parent):
            steps.append(read_checkpoint(latest)["training"]["progress"]["step"])
    assert steps == sorted(steps) and len(set(steps)) > 10
    for process in [start(*words, f"--run.name={name}") for name in "ab"]:
        finish(process)
    assert_same_run("runs/a", "runs/b")


@pytest.mark.cuda
def test_two_gpus_with_synchronised_batchnorm_and_opa(start):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    words = ["--trainer.accelerator=cuda", "--trainer.devices=2", "--trainer.sync_batchnorm=true"]
    assert "Top-1" in finish(start(LAUNCH, *TINY, *words, "-s", "AdjointBroyden(opa_every=2)"))
