"""Going on from a shared warm-up."""

import shutil
from pathlib import Path

import pytest

from deq.checkpoint.format import read_checkpoint
from tests.runs import assert_same_run, read_log
from tests.tiers import slow
from tests.training.test_resume import BUSY


@pytest.mark.parametrize("warm_up", [2, *slow(4, 5)])  # An epoch has four steps.
def test_a_branch_with_the_same_settings_is_the_unbroken_run(train, command, warm_up):
    words = (*BUSY, f"--deq.warmup_steps={warm_up}")
    train(*words)
    assert (
        "--run.branch runs/w/warmup.ckpt" in train(*words, "--run.warmup_only=true", name="w").out
    )
    for trunk in "aw":
        assert (
            read_checkpoint(f"runs/{trunk}/warmup.ckpt")["training"]["progress"]["step"] == warm_up
        )
    branch = ("--run.branch=runs/w", "--run.name=b")  # The settings are the checkpoint's.
    command(*branch, "--run.max_minutes=1e-9")
    shutil.rmtree("runs/w")
    command(*branch)
    assert_same_run("runs/a", "runs/b")
    assert_same_run("runs/a/best.ckpt", "runs/b/best.ckpt")


def test_a_branch_takes_another_method_and_nothing_else(train, command):
    train("--run.warmup_only=true", "--seed=3", "--optim.ema_decay=0.9")
    before = {path: path.read_bytes() for path in Path("runs/a").glob("*.ckpt")}
    words = ("--run.branch=runs/a/warmup.ckpt", "-s", "Anderson", "-b", "JacobianFree")
    assert "optim.lr was 0.02, is 0.1" in train(*words, "--optim.lr=0.1", name="b", code=1).err
    err = train(*words, "--deq.precondition=true", name="b").err
    assert "Anderson(max_steps=4, tol=0.1) with JacobianFree()" in err and "at step 2 of 8" in err
    rows = read_log(Path("runs/b"))
    assert rows[0]["step"] == "3" and not any(row["train/fell_back"] for row in rows)
    assert read_checkpoint("runs/b")["config"]["seed"] == 3
    assert {path: path.read_bytes() for path in before} == before
    assert "no steps" in command("--run.branch=runs/b/last.ckpt", code=1).err


@pytest.mark.slow
def test_a_branch_keeps_its_origin_and_no_other(train, command):
    train("--trainer.max_steps=1", name="first")
    train("--finetune=runs/first", "--deq.warmup_steps=2", "--run.warmup_only=true")
    shutil.copy("runs/a/config.yaml", "copy.yaml")
    done = command("-c", "copy.yaml", "--run.branch=runs/a", "--run.name=b")
    assert "Top-1" in done.out and "head_width" not in done.err
    err = command("--run.branch=runs/a", "--run.name=c", "--deq.warmup_depth=5").err
    assert "at the depth 2" in err and read_checkpoint("runs/c")["config"]["run"]["finetune"]
    assert (
        "run.branch was" in command("--run.branch=runs/b/previous.ckpt", "--run.name=b", code=1).err
    )
    assert "itself a branch" in command("--run.branch=runs/b", code=1).err


def test_an_error_at_the_end_of_the_warm_up_keeps_its_checkpoint(train):
    failing = (
        "{class_path: tests.training.own.Raising, init_args: {hook: on_train_batch_end, rank: 0}}"
    )
    with pytest.raises(ZeroDivisionError):
        train("--deq.warmup_steps=1", f"--trainer.callbacks={failing}")
    assert read_checkpoint("runs/a/warmup.ckpt")["training"]["progress"]["step"] == 1


@pytest.mark.slow
def test_a_branch_takes_classes_from_a_config_only(train, command):
    train("--task.class_path=tests.training.own.Margin", "--run.warmup_only=true")
    assert "cannot make us import" in command("--run.branch=runs/a", code=1).err
    assert "recall on" in command("--run.branch=runs/a", "-c", "runs/a/config.yaml").out
    assert read_checkpoint("runs/a")["training"]["progress"]["step"] == 2


def test_a_stopped_run_of_an_earlier_release_can_be_branched(here, command):
    source = Path(__file__).parents[1] / "data/stopped_in_warm_up_c19afe5.ckpt"
    done = command(f"--run.branch={source}", "--data.root=images", "-b", "Implicit")
    assert "at step 1 of 8" in done.err and "Top-1" in done.out
