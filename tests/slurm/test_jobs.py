"""docker/train.sbatch and docker/sweep.sh under a real SLURM."""

import json
import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest

from deq.checkpoint.format import read_checkpoint
from tests.runs import assert_same_run
from tests.slurm.cluster import ON_A_CPU, PROGRAMS, ROOT, Cluster, wait_for

pytestmark = pytest.mark.slurm

TINY = ("-c", "tiny.yaml", "--data.root=images", "--trainer.max_epochs=20")
TINY += ("--trainer.check_val_every_n_epoch=20",)
SLOW = (*TINY, "--trainer.callbacks=tests.slurm.held.Slow")
TWO_NODES = ("--nodes=2",)
STAGING = f"""#!/bin/bash
copy=$(mktemp -d -p .) && cp -r images/* "$copy"
[[ -z "$SLURM_RESTART_COUNT" ]] && set -- "$@" --run.max_minutes=1e-9
exec bash {ROOT}/docker/train.sbatch "$@" --data.root "$copy"
"""


@pytest.fixture(scope="module")
def cluster():
    if os.getuid() or not all(map(shutil.which, PROGRAMS)):
        leave = pytest.fail if os.environ.get("DEQ_REQUIRE_SLURM") else pytest.skip
        leave("needs root, and Debian's slurm-wlm, munge and iproute2")
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:  # A socket's path must be short.
        os.chmod(folder, 0o755)
        started = Cluster(folder)
        try:
            started.start()
            yield started
        finally:
            started.stop()


@pytest.fixture
def slurm(cluster, here):
    yield cluster
    cluster("scancel", "--user=root")
    wait_for(lambda: not cluster("squeue", "-h"), "an empty queue")
    print(output())  # pytest shows it after a failure.


def output():
    return "".join(path.read_text() for path in sorted(Path().glob("slurm-*.out")))


def pid_of(seed=0, rank=0):
    """Wait until that rank is training."""
    path = Path(f"seed{seed}-rank{rank}.pid")
    return int(wait_for(lambda: path.exists() and path.read_text(), "the fourth step"))


def only_run():
    (run,) = Path("runs").iterdir()
    return run


def assert_exact(slurm, options=()):
    assert "Resuming" in output() and "Traceback" not in output() and "Warning" not in output()
    unbroken = slurm.submit(options, *TINY, "--run.root=whole", "--run.name=a")
    assert slurm.end_of(unbroken) == ("COMPLETED", "0:0", 0)
    assert_same_run(only_run(), "whole/a")
    assert not list(Path().glob(".deq-*"))


def test_two_nodes_go_through_their_time_limit(slurm):
    job = slurm.submit(TWO_NODES, *SLOW)
    pid_of(rank=1)
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=5")
    wait_for(lambda: slurm.show(job)["Restarts"] == "1", "the requeue")
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    assert slurm.end_of(job) == ("COMPLETED", "0:0", 1)
    assert "Stopped by SIGUSR1" in output() and "2 device(s)" in output()
    assert_exact(slurm, TWO_NODES)


def test_a_preempted_job_goes_on(slurm):
    job = slurm.submit((), *SLOW)
    pid_of()
    slurm("sbatch", "-phigh", "-N2", "--exclusive", "--wrap=true")
    assert slurm.end_of(job) == ("COMPLETED", "0:0", 1)
    assert "Stopped by SIGTERM" in output()
    assert_exact(slurm)


def test_a_cancelled_job_is_saved_and_stays_away(slurm):
    job = slurm.submit(TWO_NODES, *SLOW)
    pid_of(rank=1)
    slurm("scancel", job)
    assert slurm.end_of(job) == ("CANCELLED", "143:0", 0)
    assert 2 < read_checkpoint(only_run())["training"]["progress"]["step"] < 80
    assert "error: a rank" not in output()


def test_an_array_has_a_seed_each_and_requeues_its_last_task_alone(slurm):
    job = slurm.submit(["--array=3-4"], *SLOW, "--run.name=task%a")
    pid_of(seed=3), pid_of(seed=4)
    assert slurm.show(f"{job}_4")["JobId"] == job
    os.kill(pid_of(seed=4), signal.SIGUSR1)
    wait_for(lambda: slurm.show(f"{job}_4")["Restarts"] == "1", "the requeue")
    Path("hurry").touch()
    assert [slurm.end_of(f"{job}_{task}") for task in (3, 4)] == [
        ("COMPLETED", "0:0", 0),
        ("COMPLETED", "0:0", 1),
    ]
    assert [read_checkpoint(f"runs/task{task}")["config"]["seed"] for task in (3, 4)] == [3, 4]


def test_staged_data_and_max_minutes(slurm):
    Path("stage.sh").write_text(STAGING)
    job = slurm("sbatch", "--parsable", "--open-mode=append", "stage.sh", *TINY)
    assert slurm.end_of(job) == ("COMPLETED", "0:0", 1)
    assert "Stopped by run.max_minutes at step 1 " in output()
    assert_exact(slurm)


def test_a_job_that_cannot_make_progress_is_given_up(slurm):
    job = slurm.submit(["--time=5"], *TINY, "--trainer.callbacks=tests.slurm.held.NeverReady")
    assert slurm.end_of(job) == ("FAILED", "1:0", 1)
    assert "made no progress" in output()


def test_a_signal_after_the_finish_changes_nothing(slurm):
    job = slurm.submit(TWO_NODES, *TINY, "--trainer.callbacks=tests.slurm.held.SignalAtExit")
    assert slurm.end_of(job) == ("COMPLETED", "0:0", 0)


@pytest.mark.parametrize("rank", [0, 1])
def test_a_killed_rank_is_a_failure_and_the_other_saves(slurm, rank):
    job = slurm.submit(TWO_NODES, *SLOW)
    os.kill(pid_of(rank=rank), signal.SIGKILL)
    state, code, restarts = slurm.end_of(job)
    assert (state, restarts) == ("FAILED", 0) and code in ("1:0", "137:0")
    assert read_checkpoint(only_run())["training"]["progress"]["step"] >= 3


def test_the_check_on_two_nodes(slurm):
    assert slurm.end_of(slurm.submit(TWO_NODES, "check", "-c", "tiny.yaml")) == (
        "COMPLETED",
        "0:0",
        0,
    )
    assert output().count("All checks passed") == 1 and "2 ranks made a sum over gloo" in output()


def test_a_sweep_ends_with_its_table(slurm):
    Path("two.yaml").write_text(
        "seeds: [0, 1]\nmethods: {exact: -b Implicit, free: -b JacobianFree}"
    )
    words = ("two.yaml", "-c", "tiny.yaml", "--data.root=images")
    words += ("--trainer.callbacks=tests.slurm.held.Limit",)  # Later jobs must wait through it.
    lines = slurm(ROOT / "docker/sweep.sh", *ON_A_CPU, *words)
    assert slurm.end_of(lines.split()[-1]) == ("COMPLETED", "0:0", 0)
    assert output().count("Stopped by SIGUSR1") == 3
    groups = json.loads(Path("runs/two/compare.json").read_text())
    assert {group["name"]: group["seeds"] for group in groups} == {
        "Implicit": [0, 1],
        "JacobianFree": [0, 1],
    }
