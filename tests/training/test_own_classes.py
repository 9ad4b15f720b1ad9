"""The command with the user's own model, task, callbacks and loggers."""

import json
import sys

import pytest
import torch

import deq
from deq.checkpoint.format import read_checkpoint
from deq.models import load_checkpoint
from tests.runs import assert_same_run, read_log
from tests.training.own import Net

OWN = """
model: {class_path: tests.training.own.Net, init_args: {width: 5}}
task: {class_path: tests.training.own.Margin}
deq: {warmup_steps: 2}
data: {root: images, batch_size: 8, image_size: 8}
optim: {lr: 0.05, ema_decay: 0.5}
trainer:
  max_epochs: 2
  accelerator: cpu
  precision: 32
  log_every_n_steps: 1
  callbacks: [tests.training.own.Counter, LearningRateMonitor]
  logger: {class_path: CSVLogger, init_args: {save_dir: theirs}}
"""


@pytest.fixture
def own(command, here):
    (here / "own.yaml").write_text(OWN)
    return lambda *words, name="a", **options: command(
        "-c", "own.yaml", f"--run.name={name}", *words, **options
    )


def test_own_classes_train_resume_and_validate(own, command, here):
    assert "recall on 15 held-out images" in own().out
    for _ in range(3):
        own("--run.max_minutes=1e-9", name="b")
    own(name="b")
    assert_same_run("runs/a", "runs/b")
    assert read_checkpoint("runs/b")["training"]["callbacks"]["Counter"] == {"batches": 8}
    (last,) = [row for row in read_log(here / "runs/a") if row["val/recall"] and row["step"] == "8"]
    assert "val/recall" in (here / "theirs/lightning_logs/version_0/metrics.csv").read_text()
    figures = json.loads(command("validate", "runs/a", "-c", "runs/a/config.yaml", "--json").out)
    assert figures["loss"] == pytest.approx(float(last["val/loss"]), rel=1e-5)
    assert load_checkpoint("runs/a", model=Net(width=5)).model.layer.solver == deq.Broyden()


def test_a_checkpoint_makes_no_command_import_what_it_names(own, command, here):
    own("--trainer.max_steps=1")
    (here / "trap.py").write_text("raise SystemExit('sprung')")
    checkpoint = read_checkpoint("runs/a")
    trap = {"class_path": "trap.Net", "init_args": {}}
    checkpoint["config"] |= {"model": trap, "task": trap}
    checkpoint["config"]["trainer"] |= {"callbacks": [trap], "logger": [trap]}
    torch.save(checkpoint, "runs/a/last.ckpt")
    for words in (["validate", "runs/a"], ["predict", "runs/a", "images"], ["--finetune=runs/a"]):
        assert "cannot make us import" in command(*words, code=1).err
    assert "other settings" in own("--trainer.max_steps=1", code=1).err
    command("validate", "runs/a", "-c", "own.yaml")
    assert "trap" not in sys.modules


@pytest.mark.slow
def test_the_other_commands_take_an_own_model(own, command, here):
    own("-s", "Anderson(max_steps=7)", "-b", "JacobianFree")
    assert load_checkpoint("runs/a", model=Net(width=5)).model.layer.solver.max_steps == 7
    named = ("runs/a", "-c", "own.yaml")
    rows = json.loads(command("predict", *named, "images/val/green", "--format=json").out)
    assert [row["classes"] for row in rows] == [["green"]] * 5
    contrary = ("runs/a", "-c", "own.yaml", "-c", "contrary.yaml", "images/val/green")
    (here / "contrary.yaml").write_text("task: {class_path: tests.training.own.Contrary}")
    assert ",green," not in command("predict", *contrary).out
    command("export", *named, "model.pt2")
    assert "Recommended" in command("diagnose", *named, "--batches=1", "--images=4").out
    for split in ("train", "val"):
        (here / "images" / split / "green").rename(here / f"{split}-green")
    assert "classifier starts anew" in own("--finetune=runs/a", name="b").err
    assert read_checkpoint("runs/b")["state_dict"]["head.bias"].shape == (2,)


@pytest.mark.slow
def test_a_failing_logger_or_an_unsavable_callback_costs_nothing(train):
    train()
    words = ("--trainer.logger=tests.training.own.Failing",)
    err = train(*words, "--trainer.callbacks=tests.training.own.Stateful", name="b").err
    assert err.count("Failing failed (ConnectionError: the service is down)") == 1
    assert "Stateful is not plain data" in err
    assert_same_run("runs/a", "runs/b")


@pytest.mark.slow
def test_lightnings_early_stopping_and_checkpoints(train, here):
    stop = "{class_path: EarlyStopping, init_args: {monitor: val/loss, min_delta: 9, patience: 1}}"
    words = (f"--trainer.callbacks=[{stop}, ModelCheckpoint]", "--trainer.max_epochs=5")
    for _ in range(2):  # Started again, it has ended already.
        assert "A callback ended the run at step 8." in train(*words).out
    assert [path.name for path in here.glob("runs/a/checkpoints/*")] == ["epoch=1-step=8.ckpt"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--model.class_path=tests.training.own.Nett", "did you mean Net?"),
        ("--model.class_path=nowhere.Net", "could not import nowhere"),
        ("--model.init_args.depth=3", "unexpected keyword argument 'depth'"),
        ("--model.channels=[4,4]", "go in model.init_args"),
        ("--task.class_path=torch.nn.MSELoss", "is no Task"),
        ("--trainer.callbacks=[{class_path: Timer, duration: 1}]", "go in init_args"),
        (
            "--trainer.callbacks={class_path: GradientAccumulationScheduler, "
            "init_args: {scheduling: {0: 2}}}",
            "use data.device_batch_size",
        ),
        ("--deq.spectral_bound=1", "is for MDEQ"),
    ],
)
def test_a_mistake_is_named(own, words, message):
    assert message in own(words, code=1).err.splitlines()[-1]


@pytest.mark.slow
def test_mlflow_goes_on_with_the_same_run(train, here, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    mlflow = pytest.importorskip("mlflow")
    errors = train("--mlflow", "--run.max_minutes=1e-9").err + train("--mlflow").err
    assert "failed" not in errors
    client = mlflow.MlflowClient(f"sqlite:///{here}/runs/mlflow.db")
    (run,) = client.search_runs([client.get_experiment_by_name("shine-deq").experiment_id])
    losses = client.get_metric_history(run.info.run_id, "train/loss")
    assert [loss.step for loss in losses] == list(range(1, 9))
    assert run.data.params["optim/lr"] == "0.02"
