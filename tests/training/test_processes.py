"""Real processes, talking over loopback."""

import multiprocessing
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
from deq.cli.main import main
from deq.models import load_checkpoint
from deq.training.folder import latest_checkpoint
from tests.data.packing import as_parquet
from tests.problems import BACKWARDS, REFUSED, SOLVERS
from tests.runs import assert_same_run, make_scenes, read_log, scores_by_sklearn
from tests.training.test_own_data import OWN, ROUNDS

pytestmark = pytest.mark.process

ROOT = Path(__file__).parents[2]
LAUNCH = str(Path(__file__).with_name("launch.py"))
TINY = ["-c", "tiny.yaml", "--data.root=images"]


@pytest.fixture
def start(here):
    processes = []

    def run(*words, program=sys.executable, **environment):
        fixed = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(ROOT)}
        process = subprocess.Popen(
            [program, *words],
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


@pytest.mark.parametrize("images", [1, 5])
def test_two_ranks_count_each_pixel_once(start, here, images):
    scenes = make_scenes(here / "scenes", (32, images))
    words = ["--data.root=scenes", "--trainer.devices=2", "--run.name=a", "--data.workers=0"]
    output = finish(start(LAUNCH, *TINY, *words, "--optim.class_balance=0.5"))
    assert f"Mean IoU on {images} held-out images" in output and "Warning" not in output
    model, transform, _ = load_checkpoint("runs/a")
    expected = scores_by_sklearn(scenes, lambda file: model(transform(file)[None])[0].argmax(0))
    row = read_log(here / "runs/a")[-1]
    assert [float(row[f"val/iou/{i}"]) for i in range(3)] == pytest.approx(expected, abs=1e-6)


def test_ctrl_c_saves_and_a_second_one_does_not_wait(start):
    words = [LAUNCH, *TINY, "--run.name=a", "--data.augment=resized_crop", "--data.workers=1"]
    assert "SIGINT at step 2 of 8, and saved" in finish(start(*words, FAULT="SIGINT 1"), 130)
    assert "at step 2 of 8" in finish(start(*words, FAULT="twice 2"), 130)
    assert read_checkpoint("runs/a")["training"]["progress"]["step"] == 2


def two_nodes(start, *words):
    port = free_port()
    return [start(*torchrun(port, "--nnodes=2", f"--node-rank={node}", *words)) for node in (0, 1)]


def two_devices(start, *words):
    return [start(*words, "--trainer.devices=2")]


@pytest.mark.parametrize(
    ("launch", "method"),
    [
        (two_nodes, ["--backward=SHINE"]),
        (two_devices, ["--backward=Implicit"]),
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


@pytest.mark.skipif(sys.platform != "linux", reason="reads the threads' names from /proc")
def test_gloo_threads_end_before_python_does(start):
    words = [*TINY, "--trainer.devices=2", "--trainer.max_epochs=1"]
    output = finish(start(LAUNCH, *words, FAULT="threads 1"))
    assert "Gloo in training: True" in output and "Gloo at exit: False" in output
    assert "Warning" not in output


def test_every_rank_of_a_script_gets_its_signal_handlers_back(start):
    words = [*TINY, "--trainer.devices=2", "--trainer.max_epochs=1"]
    assert finish(start(LAUNCH, *words, FAULT="handlers -1")).count("Handlers kept: True") == 2


def test_every_pairing_under_ddp(start):
    script = str(Path(__file__).with_name("ranks.py"))
    output = finish(start(*torchrun(free_port(), "--nproc-per-node=2", script)))
    pairs = len(SOLVERS) * len(BACKWARDS) - len(REFUSED)
    assert f"rank 0 checked {pairs}" in output and f"rank 1 checked {pairs}" in output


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


def test_the_public_pieces_count_each_image_of_shards_once_on_two_ranks(start, here):
    as_parquet(here / "images", here / "hub")
    output = finish(start(str(Path(__file__).with_name("stock.py")), "hub"))
    assert "rank 0 agrees" in output and "rank 1 agrees" in output


@pytest.mark.parametrize("hook", ["on_train_end", "teardown"])
def test_an_error_at_the_end_on_the_second_rank_is_no_success(start, hook):
    failing = f"{{class_path: tests.training.own.Raising, init_args: {{hook: {hook}, rank: 1}}}}"
    process = start(LAUNCH, *TINY, "--trainer.devices=2", f"--trainer.callbacks={failing}")
    output, _ = process.communicate(timeout=240)
    assert process.returncode and "ZeroDivisionError" in output and "Top-1" not in output


def test_the_second_rank_saves_when_it_runs_out_of_memory(start):
    words = [LAUNCH, *TINY, "--trainer.devices=2"]
    finish(start(*words, "--run.name=a"))
    process = start(*words, "--run.name=b", FAULT="memory 3")
    assert "lower data.device_batch_size" in process.communicate(timeout=240)[0]
    assert process.returncode and "at step 3 of 8" in finish(start(*words, "--run.name=b"))
    assert_same_run("runs/a", "runs/b")


def test_a_killed_loading_process_is_replaced(start):
    words = [
        LAUNCH,
        *TINY,
        "--data.augment=resized_crop",
        "--data.batch_size=2",
        "--data.workers=1",
    ]
    words += ["--trainer.limit_train_batches=12", "--trainer.max_epochs=1"]
    finish(start(*words, "--run.name=a"))
    assert "was replaced" in finish(start(*words, "--run.name=b", FAULT="worker 2"))
    assert_same_run("runs/a", "runs/b")


@pytest.mark.parametrize(
    "words",
    [
        ["--data.class_path=tests.training.own_data.Divided"],
        ["--data.init_args.kind=resumable", *ROUNDS],
    ],
)
def test_own_data_on_two_ranks_resumes_exactly(start, here, words):
    (here / "own.yaml").write_text(OWN)
    words = [LAUNCH, "-c", "own.yaml", "--trainer.devices=2", *words]
    assert "on 9 held-out samples" in finish(start(*words, "--run.name=a"))
    assert len((here / "prepared").read_text().split()) == 1
    finish(start(*words, "--run.name=b", FAULT="SIGTERM 2"), 143)
    assert "warning" not in finish(start(*words, "--run.name=b"))
    assert_same_run("runs/a", "runs/b")


def test_a_sweep_in_turn_stops_and_goes_on(start, here):
    (here / "two.yaml").write_text("config: tiny.yaml\nseeds: 5\nmethods: {a: , b: -b Implicit}")
    words = [str(ROOT / "train.py"), "sweep", "two.yaml", "--data.root=images"]
    process = start(*words)
    while not (here / "runs/two/a-seed5/metrics.csv").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)
    process.terminate()
    assert "The sweep is unfinished" in process.communicate(timeout=240)[0]
    assert process.returncode == 143 and not (here / "runs/two/b-seed5").exists()
    assert "| Implicit " in finish(start(*words)) and (here / "runs/two/compare.png").exists()
    finish(start(LAUNCH, *TINY, "--seed=5", "--run.name=whole"))
    assert_same_run("runs/two/a-seed5", "runs/whole")


def test_the_workers_save_when_torchrun_dies_of_sigusr1(start):
    words = [*torchrun(free_port(), "--nproc-per-node=2", LAUNCH), *TINY, "--run.name=a"]
    output = finish(start(*words, FAULT="parent 2"), -signal.SIGUSR1)
    assert "at step 3 of 8, and saved" in output


@pytest.mark.parametrize(("nohup", "code", "step"), [({}, 129, 6), ({"NOHUP": "1"}, 0, 8)])
def test_a_closed_pipe_and_a_hangup_cost_no_checkpoint(start, nohup, code, step):
    words = [*TINY, "--data.augment=resized_crop", "--trainer.enable_progress_bar=true"]
    process = start(LAUNCH, *words, "--data.workers=1", "--run.name=b", FAULT="SIGHUP 5", **nohup)
    process.stdout.close()
    assert process.wait(240) == code
    assert read_checkpoint("runs/b")["training"]["progress"]["step"] == step


def test_logs_that_outgrow_the_disk_do_not_end_the_run(start, here):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    script = f"{limit}; from deq.cli.main import main; raise SystemExit(main())"
    words = [*TINY, "--trainer.max_epochs=8"]
    output = finish(start("-B", "-c", script, *words, TMPDIR=str(here), MPLCONFIGDIR=str(here)), 1)
    assert "Step 32 of 32, validation" in output and "Training goes on" in output
    assert "TensorBoardLogger failed (OSError" in output and "ValueError" not in output


def test_wandb_is_a_flag_away(start, here):
    pytest.importorskip("wandb")
    offline = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "HOME": str(here)}
    output = finish(start(LAUNCH, *TINY, "--run.name=a", "--wandb", **offline))
    (log,) = here.glob("runs/a/wandb/offline-run-*/*.wandb")
    assert "failed" not in output and b"val/top1" in log.read_bytes()
    assert (here / "runs/a/wandb-id.txt").read_text() in log.name


def train_into(output, words):
    torch.set_num_threads(1)
    with open(output, "w", buffering=1) as sys.stdout:
        sys.stderr = sys.stdout
        sys.exit(main(words))


@pytest.fixture
def fork(here):
    """Start `deq-train` from a process that has done the imports, which take most of a start."""
    context, processes = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload(["deq.cli.fit", "deq.training.fit", "torch.utils.tensorboard"])

    def run(*words):
        processes.append(context.Process(target=train_into, args=(here / "output", words)))
        processes[-1].start()
        return processes[-1]

    yield run
    for process in processes:
        process.kill()


def test_twenty_kills_at_random_moments(fork, here):
    def join(process, code):
        process.join(240)
        output = (here / "output").read_text()
        assert process.exitcode == code and "damaged" not in output, output

    def written(path):
        with suppress(FileNotFoundError):
            return path.stat().st_mtime_ns

    words = [*TINY, "--trainer.max_epochs=40", "--run.checkpoint_minutes=0"]
    whole, started = fork(*words, "--run.name=a"), time.monotonic()
    join(whole, 0)
    # Delays count in steps, so that the kills fall within the run on a machine of any speed.
    step_seconds = (time.monotonic() - started) / 160
    draw, folder, steps = random.Random(0), here / "runs/b", []
    for kill in range(20):
        # Most kills follow a save. Every fourth follows the resume, which rewrites the log.
        watched = folder / ("metrics.csv" if kill % 4 == 3 else "last.ckpt")
        before, process = written(watched), fork(*words, "--run.name=b")
        while process.is_alive() and written(watched) in (None, before):
            time.sleep(0.005)
        time.sleep(draw.uniform(0, 3 * step_seconds))
        process.kill()
        join(process, -signal.SIGKILL)
        steps.append(read_checkpoint(latest_checkpoint(folder))["training"]["progress"]["step"])
    assert steps == sorted(steps) and len(set(steps)) > 10
    join(fork(*words, "--run.name=b"), 0)
    # `latest_checkpoint` sets a damaged file aside before the next start could report it.
    assert not list(folder.glob("*.damaged-*"))
    assert_same_run("runs/a", "runs/b")


def test_a_step_makes_one_collective_for_bookkeeping_and_does_not_wait_for_it(start):
    words = ["--trainer.devices=2", "--data.device_batch_size=1", "--deq.warmup_steps=0"]
    words += ["--trainer.log_every_n_steps=50"]
    lines = finish(start(LAUNCH, *TINY, *words, FAULT="collectives 0")).splitlines()
    for step in (1, 2):  # Each has four micro-batches.
        assert [x for x in lines if x.startswith(f"Step {step}:")] == [f"Step {step}: all_reduce"]


def test_the_ranks_share_their_unreadable_images(start, here):
    for name in ("train/green/0", "train/green/1", "train/green/2"):
        (here / f"images/{name}.png").write_bytes(b"no image")
    words = [LAUNCH, *TINY, "--trainer.devices=2", "--data.augment=resized_crop"]
    words += ["--data.workers=0", "--trainer.log_every_n_steps=50"]
    finish(start(*words, "--run.name=a"))
    assert len(read_checkpoint("runs/a")["training"]["progress"]["unreadable"]) == 3
    assert "more than 2 images" in finish(start(*words, "--data.max_unreadable=2"), 1)


@pytest.mark.parametrize("launch", [two_nodes, two_devices])
def test_the_check_under_each_launcher(start, here, launch):
    outputs = [finish(each) for each in launch(start, LAUNCH, "check", "-c", "tiny.yaml")]
    assert "".join(outputs).count("All checks passed") == 1
    assert "2 ranks made a sum over gloo" in outputs[0] and "samples a second" in outputs[0]
    assert not (here / "runs").exists()


@pytest.mark.parametrize(
    ("fault", "failure"),
    [
        ("sum", "FAILED  ranks       On rank(s) [1]: the numbers from 1 to 2"),
        ("gradient", "FAILED  gradients   On rank(s) [1]"),
        ("folder", "FAILED  folder      On rank(s) [1]"),
        ("weights", "FAILED  resume      the ranks ended with different weights"),
    ],
)
def test_the_check_reports_a_fault_of_the_second_rank(start, fault, failure):
    script = str(ROOT / "tests/check/faulty_rank.py")
    output = finish(
        start(script, "check", "-c", "tiny.yaml", "--trainer.devices=2", FAULT=fault), 1
    )
    assert output.count(failure) == 1 and "What to do" in output


@pytest.mark.cuda
def test_two_gpus_with_synchronised_batchnorm_and_opa(start):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    words = ["--trainer.accelerator=cuda", "--trainer.devices=2", "--trainer.sync_batchnorm=true"]
    assert "Top-1" in finish(start(LAUNCH, *TINY, *words, "-s", "AdjointBroyden(opa_every=2)"))
