"""What a training run does and leaves behind."""

import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

from deq.checkpoint.format import read_checkpoint
from deq.models import load_checkpoint
from deq.training.batch_norm import warn_if_unsettled
from tests.runs import parse_config, read_log
from tests.tiers import slow


def test_a_run_leaves_its_config_checkpoints_and_logs(command, here):
    words = ("-c", "tiny.yaml", "--trainer.enable_progress_bar=true")
    out = command(*words).out
    (folder,) = (here / "runs").iterdir()
    assert "\r" not in out and "\x1b" not in out  # no terminal, so no bar
    assert re.search(r"^Epoch 1, step 4 of 8: loss .*; 0:\d\d:\d\d left$", out, re.M)
    assert "on 360 held-out images" in out
    assert out.splitlines()[-1] == f"Checkpoint: runs/{folder.name}/last.ckpt"
    assert read_checkpoint(folder / "best.ckpt")["class_names"] == list("0123456789")
    assert (
        parse_config("-c", str(folder / "config.yaml")).to_dict()
        == read_checkpoint(folder)["config"]
    )
    rows = [row for row in read_log(folder) if row["lr"]]
    assert [row["equilibrium"] for row in rows] == list("00111111")
    assert [bool(row["train/residual"]) for row in rows] == [False] * 2 + [True] * 6
    board = EventAccumulator(str(folder / "tensorboard")).Reload()
    for name in ("loss", "top1", "top5", "residual", "steps", "fell_back"):
        assert board.Scalars(f"train/{name}")[-1].value == pytest.approx(
            float(rows[-1][f"train/{name}"])
        )
    assert float(rows[-1]["time/forward"]) > 0 and float(rows[-1]["time/backward"]) > 0
    assert float(rows[4]["lr"]) == pytest.approx(0.01, rel=1e-3)  # half-way down the cosine

    before = (folder / "last.ckpt").read_bytes()
    command(*words)
    assert (
        len(list((here / "runs").iterdir())) == 2 and (folder / "last.ckpt").read_bytes() == before
    )


def test_a_run_says_if_batchnorm_has_not_settled(train):
    assert "too short for BatchNorm" in train("--trainer.max_steps=2").err
    frozen = train("--trainer.max_steps=2", "--optim.freeze_batchnorm=true", name="b")
    assert "too short" not in frozen.err


def test_batchnorm_has_settled_once_its_variance_is_near_that_of_the_data(caplog):
    norm, x = torch.nn.BatchNorm1d(4), 0.02 * torch.randn(4096, 4)
    for _ in range(120):
        norm(x)
        caplog.clear()
        warn_if_unsettled(torch.nn.Sequential(norm))
        excess = (norm.running_var / x.var(0)).median()
        assert caplog.text if excess > 1.5 else excess > 1.2 or not caplog.text
    assert excess < 1.2


ADJOINT = "--solver=AdjointBroyden(tol=0)"


# Each case changes one setting. The second entry holds what both of its runs need.
@pytest.mark.parametrize(
    ("option", "shared"),
    [
        ("--solver=AdjointBroyden(tol=0,opa_every=2)", ADJOINT),
        *slow(
            (ADJOINT, ""),
            ("--backward=Implicit", ""),
            ("--backward=Unrolled", ""),
            ("--deq.jacobian_weight=5", ""),
            ("--deq.jacobian_frequency=0.5", "--deq.jacobian_weight=5"),
            ("--deq.correction=[1,2]", ""),
            ("--deq.correction_decay=0.1", "--deq.correction=[1,2]"),
            ("--deq.jitter=3", ""),
            ("--deq.spectral_bound=0.5", ""),
            ("--model.warm_start=true", ""),
            ("--deq.train_steps=1", ""),
            ("--deq.budget_schedule=[[0.5,3,3]]", "--deq.train_steps=[1,1]"),
            ("--deq.residual_weight=1", ""),
            ("--optim.schedule=linear", ""),
            ("--data.mixup=0.8", ""),
            ("--data.cutmix=1", ""),
            # RandAugment moves a run to the per-image path, whose crops differ by themselves.
            ("--data.randaugment=rand-m9-mstd0.5", "--data.augment=resized_crop --data.workers=0"),
            ("--optim.label_smoothing=0.2", ""),
            ("--optim.name=sgd", ""),
            ("--trainer.gradient_clip_val=0.01", ""),
            ("--trainer.precision=bf16-mixed", ""),
            ("--trainer.precision=16-mixed", ""),
        ),
    ],
)
def test_each_option_changes_the_training(train, option, shared):
    # Without dropout, an option can't change the weights merely by drawing a random number.
    words = ["--trainer.max_epochs=1", "--deq.warmup_steps=0", "--model.dropout=0"]
    words += ["--solver=Broyden(tol=0)", *shared.split()]
    train(*words)
    train(*words, option, name="b")
    plain, changed = (read_checkpoint(f"runs/{name}")["state_dict"] for name in "ab")
    assert all(value.isfinite().all() for value in changed.values())
    # Rounding alone must not count as a change.
    assert (plain["stem.0.0.weight"] - changed["stem.0.0.weight"]).abs().max() > 1e-4


@pytest.mark.slow
def test_accumulation_keeps_the_update(train):
    same = ("--model.dropout=0", "--optim.freeze_batchnorm=true", "--optim.name=sgd")
    train(*same)
    assert "4 part(s) × 2" in train(*same, "--data.device_batch_size=2", name="b").err
    assert_close(*(read_checkpoint(f"runs/{name}")["state_dict"] for name in "ab"))


def test_evaluation_takes_the_average_weights_and_its_own_budget(train, here):
    train("--optim.ema_decay=0.9", "--deq.eval_steps=7", "-s", "Broyden(tol=0)")
    assert read_log(here / "runs/a")[-1]["val/steps"] == "7.0"
    averaged, raw = (
        load_checkpoint("runs/a", ema=ema).model.classifier.weight for ema in (True, False)
    )
    assert 0 < (averaged - raw).norm() < 0.1 * raw.norm()


@pytest.mark.slow
def test_imagenet_small_takes_steps_at_224_pixels_in_both_phases(command, here):
    command(
        *("-c", "imagenet_small", "--data.root=images", "--data.num_classes=3", "--run.name=a"),
        *(
            "--data.batch_size=2",
            "--trainer.max_steps=2",
            "--deq.warmup_steps=1",
            "--data.workers=1",
        ),
        *("--trainer.limit_val_batches=1", "-s", "Broyden(max_steps=3)"),
    )
    rows = [row for row in read_log(here / "runs/a") if row["lr"]]
    assert [row["equilibrium"] for row in rows] == ["0", "1"]
    assert all(0 < float(row["train/loss"]) < 100 for row in rows)


@pytest.mark.cuda
@pytest.mark.parametrize("precision", ["auto", "16-mixed", "32-true"])
@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
def test_training_on_a_gpu(train, precision, optimizer):
    gpu = ("--trainer.accelerator=cuda", "--trainer.devices=1", "--trainer.gradient_clip_val=1")
    train(
        *gpu,
        f"--trainer.precision={precision}",
        f"--optim.name={optimizer}",
        "--trainer.max_epochs=20",
    )
    training = read_checkpoint("runs/a")["training"]
    assert training["optimizer"]["param_groups"][0]["fused"] and training["progress"]["top1"] > 0.6


@pytest.mark.slow
def test_the_default_learns_digits(command):
    command("--trainer.max_epochs=3", "--run.name=a", "--deq.warmup_share=0.3")
    assert read_checkpoint("runs/a")["training"]["progress"]["top1"] > 0.9
