"""No event costs a run its work, or passes for a result."""

import os
import shutil
import signal
import time
from pathlib import Path

import pytest
import torch
from PIL import Image
from torch import nn

from deq.checkpoint.format import read_checkpoint
from deq.training import SegmentationTask
from deq.training.evaluation import Evaluator
from deq.training.run_module import RunModule
from tests.runs import assert_same_run, read_log
from tests.tiers import slow
from tests.training.test_resume import BUSY, intercept

FROM_FILES = ("--data.augment=resized_crop", "--data.workers=0", "--data.image_size=65")
FROM_FILES += ("--model.downsamples=2", "--trainer.limit_train_batches=3")


def step_of(run):
    return read_checkpoint(run)["training"]["progress"]["step"]


@pytest.mark.parametrize("hook", ["backward", *slow("training_step", "validation_step")])
def test_running_out_of_memory_saves_the_last_whole_step(train, monkeypatch, hook):
    train(*BUSY)
    original, calls = getattr(RunModule, hook), []

    def failing(self, *args, **keywords):  # in a step's second part, when its statistics have moved
        calls.append(self.global_step)
        if calls[-2:] == [step] * 2:
            torch.empty(2**60, dtype=torch.uint8)
        return original(self, *args, **keywords)

    step = 8 if hook == "validation_step" else 3
    with monkeypatch.context() as patch:
        patch.setattr(RunModule, hook, failing)
        err = train(*BUSY, name="b", code=1).err
    assert "data.device_batch_size" in err and f"saved at step {step}" in err
    train(*BUSY, name="b")
    assert_same_run("runs/a", "runs/b")


def test_an_error_inside_the_optimiser_saves_nothing_of_that_step(train, monkeypatch):
    original = RunModule.optimizer_step

    def failing(self, *args, **keywords):
        original(self, *args, **keywords)
        return 1 / (self.global_step - 5)

    monkeypatch.setattr(RunModule, "optimizer_step", failing)
    with pytest.raises(ZeroDivisionError):
        train()
    assert step_of("runs/a") == 4


def purge(folder):
    for path in Path(folder).rglob("*.png"):
        path.unlink()


@pytest.mark.parametrize(
    ("remove", "step", "message"),
    [
        (lambda: shutil.rmtree("images"), 2, "has gone"),
        *slow(
            (lambda: purge("images"), 2, "in a row are unreadable"),
            (lambda: purge("images/val"), 4, "validation found nothing"),
        ),
    ],
)
def test_data_that_vanishes_stops_the_run(train, monkeypatch, remove, step, message):
    train(*FROM_FILES)
    shutil.copytree("images", "backup")
    with monkeypatch.context() as patch:
        intercept(patch, "training_step", {step - 1}, lambda _: remove())
        done = train(*FROM_FILES, name="b", code=1)
    assert message in done.err and "Top-1" not in done.out
    shutil.copytree("backup", "images", dirs_exist_ok=True)
    train(*FROM_FILES, name="b")
    weights = [read_checkpoint(f"runs/{name}")["state_dict"] for name in "ab"]
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@pytest.mark.parametrize(("name", "step"), [("classifier.bias", 8), *slow(("running_var", 6))])
def test_weights_that_are_not_finite_are_never_saved(train, monkeypatch, name, step):
    original = RunModule.optimizer_step

    def overflowing(self, *args, **keywords):
        original(self, *args, **keywords)
        if self.global_step + 1 == step:
            next(v for k, v in self.model.state_dict().items() if k.endswith(name))[0] = torch.inf

    monkeypatch.setattr(RunModule, "optimizer_step", overflowing)
    assert f"{name} is not finite" in train("--run.checkpoint_minutes=0", code=1).err
    for path in Path("runs/a").glob("*.ckpt"):
        assert all(each.isfinite().all() for each in read_checkpoint(path)["state_dict"].values())
    assert step_of("runs/a") == step - 1


def test_a_run_without_its_checkpoints_keeps_its_metrics(train, here):
    train()
    before = read_log(here / "runs/a")
    for path in here.glob("runs/a/*.ckpt"):
        path.unlink()
    assert "earlier logs are kept" in train("--optim.lr=0.5", "--run.max_minutes=1e-9").err
    assert read_log(here / "runs/a/earlier-1") == before
    assert "lr: 0.02" in (here / "runs/a/earlier-1/config.yaml").read_text()


def test_a_clock_that_is_behind_costs_no_curve(train, here, monkeypatch):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda real=time.time: real() + 3600)
        train("--run.max_minutes=1e-9")
    train()
    curve = EventAccumulator(str(here / "runs/a/tensorboard")).Reload().Scalars("train/loss")
    assert [point.step for point in curve] == [*range(1, 9)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--run.name=../up", "outside run.root"),
        ("--run.name=a/../../up", "outside run.root"),
        ("--data.num_classes=10000000000", "data.num_classes must be at most"),
        ("--data.crop_ratio=1e-6", "data.crop_ratio must be at least"),
        ("--data.padding=1000000", "data.padding must be at most"),
        ("--model.final_channels=1000000000000", "out of memory"),
        ("--trainer.profiler=torch", "did you mean pytorch"),
    ],
)
def test_absurd_settings_are_refused_before_any_file_is_written(train, here, words, message):
    assert message in train(words, code=1).err
    assert not (here / "runs").exists() and not (here / "up").exists()


def test_a_requeued_job_finds_its_run_by_the_data_and_not_its_path(command, here, monkeypatch):
    for copy in ("moved", "other"):
        shutil.copytree("images", copy)
    for path in Path("other").rglob("*.png"):
        Image.open(path).rotate(180).save(path)
    monkeypatch.setenv("SLURM_JOB_ID", "21")
    words = ("-c", "tiny.yaml", "--run.max_minutes=1e-9")
    command(*words, "--data.root=images")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "at step 1 of 8" in command(*words, "--data.root=moved").err
    err = command(*words, "--data.root=other").err
    assert "Resuming" not in err and "its data was another" in err
    assert len(os.listdir("runs")) == 2


def test_srun_on_the_path_gives_no_warning(train, here, monkeypatch, recwarn):
    (here / "srun").touch(0o755)
    monkeypatch.setenv("PATH", f"{here}:{os.environ['PATH']}")
    train("--trainer.max_steps=1")
    assert not [warning for warning in recwarn if "srun" in str(warning.message)]


@pytest.mark.parametrize("number", [signal.SIGINT, *slow(signal.SIGTERM)])
def test_a_signal_in_predict_keeps_the_rows(train, command, monkeypatch, number):
    from deq.cli.common import LoadedModel

    train("--trainer.max_steps=1")
    words = ("predict", "runs/a", "images/val", "--batch_size=4")
    whole, original, calls = command(*words).out.splitlines(), LoadedModel.logits, []

    def logits(self, images):
        calls.append(None)
        if len(calls) == 3:
            signal.getsignal(number)(number, None)
        return original(self, images)

    monkeypatch.setattr(LoadedModel, "logits", logits)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # even if the tests ignore it
    command(*words, "-o", "table.csv", code=128 + number)
    signal.signal(signal.SIGINT, usual)
    lines = Path("table.csv").read_text().splitlines()
    assert lines[:9] == whole[:9] and len(lines) == len(whole)
    assert all(line.endswith(",,,,not reached") for line in lines[9:])


@pytest.mark.parametrize(("most", "largest"), [(5 * 32**2, 32**2), (5 * 70 * 45, 70 * 45)])
def test_a_large_image_is_evaluated_in_parts_with_the_same_result(monkeypatch, most, largest):
    model, task, seen = nn.Conv2d(3, 5, 3, padding=1), SegmentationTask(5).eval(), []
    model.register_forward_hook(lambda _, inputs, __: seen.append(inputs[0][:, 0].numel()))
    batch = torch.randn(2, 3, 70, 45), torch.randint(5, (2, 70, 45), dtype=torch.uint8)

    def evaluate():
        evaluator = Evaluator(task, torch.device("cpu"))
        evaluator.update(model, batch)
        return evaluator.compute()

    whole = evaluate()
    monkeypatch.setattr("deq.training.tasks.segmentation._MOST_LOGITS", most)
    assert evaluate() == pytest.approx(whole, rel=1e-5) and max(seen[1:]) == largest
