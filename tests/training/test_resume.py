"""Nothing lost: resuming, damaged files, failed writes and non-finite steps."""

import errno
import os
import signal
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from torch.testing import assert_close

from deq.checkpoint.format import read_checkpoint
from deq.config.schema import Config
from deq.training.folder import make_folder
from deq.training.run_module import RunModule
from tests.runs import assert_same_run, read_log
from tests.tiers import slow

BUSY = ("--optim.ema_decay=0.9", "--deq.jitter=1", "--data.mixup=0.5", "--data.device_batch_size=4")


def intercept(monkeypatch, hook, steps, action):
    """Call `action(batch)` before the module's `hook` at these steps; it may replace the batch."""
    original = getattr(RunModule, hook)

    def wrapper(self, batch, index):
        return original(self, (self.global_step in steps and action(batch)) or batch, index)

    monkeypatch.setattr(RunModule, hook, wrapper)


@pytest.mark.parametrize(
    ("hook", "step", "extra"),
    [
        ("training_step", 1, ()),
        *slow(
            ("training_step", 0, ()),
            ("training_step", 3, ()),
            ("training_step", 5, ("--trainer.precision=16-mixed",)),
            ("training_step", 5, ("--data.augment=resized_crop", "--data.workers=0")),
            ("training_step", 7, ()),
            ("validation_step", 4, ()),
            ("validation_step", 8, ()),
        ),
    ],
)
def test_a_signal_anywhere_resumes_to_the_same_run(train, monkeypatch, hook, step, extra):
    train(*BUSY, *extra)
    with monkeypatch.context() as patch:
        intercept(patch, hook, {step}, lambda _: os.kill(os.getpid(), signal.SIGUSR1))
        assert "Stopped by SIGUSR1" in train(*BUSY, *extra, name="b", code=138).out
    assert "Resuming" in train(*BUSY, *extra, name="b").err
    assert_same_run("runs/a", "runs/b")
    logs = [
        [(r["step"], r["train/loss"], r["val/loss"]) for r in read_log(Path("runs", n))]
        for n in "ab"
    ]
    assert logs[0] == logs[1]


@pytest.mark.slow
def test_a_finished_run_is_left_alone_and_other_settings_are_refused(train, here):
    summary = train().out
    before = {path.name: path.read_bytes() for path in (here / "runs/a").glob("*.*")}
    assert train().out == summary
    assert "optim.lr was 0.02, is 0.5" in train("--optim.lr=0.5", code=1).err
    assert {path.name: path.read_bytes() for path in (here / "runs/a").glob("*.*")} == before
    with FileLock(here / "runs/a/.lock"):
        assert "another process" in train(code=1).err
    assert "holds other files" in train("--run.root=.", name="images", code=1).err


@pytest.mark.slow
def test_a_slurm_job_resumes_without_a_name(command, here, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    assert "run.max_minutes at step 1 " in command("-c", "tiny.yaml", "--run.max_minutes=1e-9").out
    assert "at step 1 of 8" in command("-c", "tiny.yaml").err
    assert "Resuming" not in command("-c", "tiny.yaml", "--seed=1").err


def test_a_slurm_job_keeps_its_folder_when_a_release_adds_a_key(here, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    before, to_dict = make_folder(Config(seed=3), "a"), Config.to_dict
    monkeypatch.setattr(Config, "to_dict", lambda self: to_dict(self) | {"new": 1})
    assert make_folder(Config(seed=3), "a") == before


@pytest.mark.parametrize("damage", ["one byte", *slow("truncated")])
def test_a_damaged_checkpoint_falls_back(train, here, damage):
    train()
    train(name="b")
    last = here / "runs/b/last.ckpt"
    data = bytearray(last.read_bytes())
    weight = read_checkpoint(last)["state_dict"]["classifier.weight"].numpy().tobytes()
    data[data.index(weight)] ^= 1
    last.write_bytes(data[:1000] if damage == "truncated" else data)
    err = train(name="b").err
    assert "last.ckpt is damaged; resuming from previous.ckpt" in err and "step 4 of 8" in err
    assert_same_run("runs/a", "runs/b")
    for path in last.parent.glob("*.ckpt"):
        path.write_bytes(b"")
    assert "every checkpoint" in train(name="b", code=1).err


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_checkpoint_whole(train, here, monkeypatch):
    train()
    train("--run.max_minutes=1e-9", name="b")
    before, real = (here / "runs/b/last.ckpt").read_bytes(), Path.open

    def full(path, *args, **kwargs):
        if path.name.endswith(".ckpt.partial") and path.parent.name == "b":
            with real(path, "wb") as file:
                file.write(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(path, *args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", full)
        patch.setattr("tempfile.tempdir", str(here))
        err = train(name="b", code=1).err
    assert "No space left on device" in err and "Training goes on" in err
    assert (here / "runs/b/last.ckpt").read_bytes() == before and not list(
        here.glob("runs/b/.*partial")
    )
    rescued = read_checkpoint(err.split()[-1])["state_dict"]
    assert_close(rescued, read_checkpoint("runs/a")["state_dict"], rtol=0, atol=0)
    train(name="b")
    assert_same_run("runs/a", "runs/b")


def poison(batch):
    return batch[0] * torch.nan, batch[1]


@pytest.mark.parametrize("precision", ["32-true", *slow("16-mixed")])
def test_a_non_finite_step_changes_nothing_and_several_stop_the_run(train, monkeypatch, precision):
    words = (f"--trainer.precision={precision}", "--run.checkpoint_minutes=0")
    with monkeypatch.context() as patch:
        intercept(patch, "training_step", {7}, poison)
        intercept(patch, "validation_step", {8}, lambda _: os.kill(os.getpid(), signal.SIGUSR1))
        train(*words, code=138)
    before, after = read_checkpoint("runs/a/best.ckpt"), read_checkpoint("runs/a")
    assert after["training"]["progress"]["skipped"] > before["training"]["progress"]["skipped"]
    with monkeypatch.context() as patch:
        intercept(patch, "training_step", {7}, lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train(*words, name="b")
    assert_close(after["state_dict"], read_checkpoint("runs/b")["state_dict"], rtol=0, atol=0)

    intercept(monkeypatch, "training_step", range(2, 8), poison)
    assert "5 steps in a row" in train(*words, name="c", code=1).err
    assert read_checkpoint("runs/c")["training"]["progress"]["step"] == 2
