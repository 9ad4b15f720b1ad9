"""The user's own LightningDataModule in the command."""

import json
import os
import signal
from pathlib import Path

import pytest
import torch

from deq.models import load_checkpoint
from deq.training import Task
from tests.runs import assert_same_run, read_log
from tests.tiers import slow
from tests.training import own_data
from tests.training.test_resume import intercept

OWN = """
model: {class_path: tests.training.own_data.Net}
data: {class_path: tests.training.own_data.Corners, batch_size: 8}
optim: {lr: 0.03}
trainer: {max_epochs: 2, limit_train_batches: 5, accelerator: cpu, precision: 32-true}
"""
ROUNDS = ("--deq.rounds=3", "--deq.start_noise=0.1")


@pytest.fixture
def fit(here, command):
    (here / "own.yaml").write_text(OWN)
    return lambda *words, name="a", **options: command(
        "-c", "own.yaml", f"--run.name={name}", *words, **options
    )


def kind(name):
    return f"--data.init_args.kind={name}"


def fail(_):
    raise torch.OutOfMemoryError


@pytest.mark.parametrize(
    "words",
    [
        (kind("dict"),),
        (kind("resumable"), *ROUNDS, "--data.device_batch_size=4"),
        *slow(
            ((kind("tuple"), "--data.workers=1", "--data.device_batch_size=4"),),
            ((kind("weighted"),),),
            ((kind("resumable"),),),
            ((kind("dict"), *ROUNDS),),
        ),
    ],
)
def test_a_resume_is_exact_after_a_signal_and_after_an_error(fit, monkeypatch, words):
    assert "warning" not in fit(*words).err
    for step, event, code in (
        (2, lambda _: os.kill(os.getpid(), signal.SIGUSR1), 138),
        (6, fail, 1),
    ):
        with monkeypatch.context() as patch:
            intercept(patch, "training_step", {step}, event)
            fit(*words, name="b", code=code)
    assert "at step 6 of 10" in fit(*words, name="b").err
    assert_same_run("runs/a", "runs/b")


@pytest.mark.parametrize(
    ("name", "cause"), [("endless", "no state_dict"), ("unseeded", "of its own")]
)
def test_a_run_says_if_its_resume_is_not_exact(fit, name, cause):
    fit(kind(name), "--run.max_minutes=1e-9")
    err = fit(kind(name)).err
    assert "Resuming" in err and "is not exact" in err and cause in err


@pytest.mark.parametrize("words", [(), *slow((ROUNDS,))])
def test_hooks_with_noise_and_state_resume_and_validate(fit, command, words):
    words = ("--data.class_path=tests.training.own_data.Hooked", *words)
    fit(*words)
    fit(*words, "--run.max_minutes=1e-9", name="b")
    fit(*words, name="b")
    assert_same_run("runs/a", "runs/b")
    found = json.loads(command("validate", "runs/a", "-c", "runs/a/config.yaml", "--json").out)
    assert found["loss"] == pytest.approx(float(read_log(Path("runs/a"))[-1]["val/loss"]), rel=1e-5)


def test_validate_gives_it_the_runs_batch_and_says_if_it_is_other_data(fit, command):
    words = ("--data.class_path=tests.training.own_data.WholeBatches", "--data.batch_size=12")
    assert (
        "on 66 held-out" in fit(*words, "--data.device_batch_size=6", "--trainer.max_steps=1").out
    )
    words = ("validate", "runs/a", "-c", "runs/a/config.yaml")
    found = command(*words)
    assert found.out.startswith("66 samples") and "where the run had" not in found.err
    assert command(*words, "--batch_size=20").out.startswith("60 samples")
    assert "where the run had" in command("validate", "runs/a", "-c", "own.yaml").err


def test_validate_and_compare_take_it_and_only_from_a_config(fit, command):
    assert "on 9 held-out samples" in fit("--deq.eval_budgets=[1]").out
    logged = read_log(Path("runs/a"))[-1]
    assert "cannot make us import" in command("validate", "runs/a", code=1).err
    found = json.loads(command("validate", "runs/a", "-c", "runs/a/config.yaml", "--json").out)
    points = torch.utils.data.default_collate([own_data.Points(9)[at] for at in range(9)])
    model = load_checkpoint("runs/a", model=own_data.Net()).model
    loss = torch.nn.functional.cross_entropy(model(points["x"], points["scale"]), points["label"])
    assert [found["loss"], float(logged["val/loss"])] == pytest.approx([loss.item()] * 2, rel=1e-5)
    assert found["budgets"]["1"]["loss"] == pytest.approx(
        float(logged["val/loss/steps_1"]), rel=1e-5
    )
    assert found["loaders"]["listed"]["samples"] == float(logged["val/samples/listed"]) == 3
    fit("--seed=1", name="b")
    assert [group["seeds"] for group in json.loads(command("compare", "runs", "--json").out)] == [
        [0, 1]
    ]
    assert "is for images" in command("predict", "runs/a", "images", code=1).err


@pytest.mark.slow
def test_the_check_takes_it(fit, command):
    out = command("check", "-c", "own.yaml", *ROUNDS).out
    assert "All checks passed" in out and "steps on tests.training.own_data.Corners" in out


def test_what_is_missing_is_named(fit):
    assert "no length" in fit(kind("endless"), "--trainer.limit_train_batches=null", code=1).err
    assert "is no LightningDataModule" in fit("--data.class_path=torch.nn.ReLU", code=1).err
    assert (
        "needs a method train_dataloader"
        in fit("--data.class_path=pytorch_lightning.LightningDataModule", code=1).err
    )


def test_a_dict_reaches_the_model_by_its_arguments():
    task, x = Task(torch.nn.MSELoss()), torch.ones(2, 1)

    class Two(torch.nn.Module):
        def forward(self, first, second=0):
            return first - second

    def call(**batch):
        return task(Two(), task.unpack(batch | {"y": x, "names": ["a", "b"]})[0])

    assert call(second=x, first=3 * x).equal(2 * x) and call(image=x).equal(x)
    with pytest.warns(RuntimeWarning, match="no argument secnod"):
        call(first=x, secnod=x)
    with pytest.raises(TypeError, match=r"override Task\.unpack"):
        task.unpack({"image": x, "class": x})
