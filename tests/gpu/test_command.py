"""`deq-train` on a GPU, in the precision that it picks there."""

import json
import os
import signal
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from deq.checkpoint.format import read_checkpoint
from deq.config.recipes import read_recipe
from deq.models import load_checkpoint
from tests.runs import assert_same_run, make_scenes, read_log
from tests.training.test_own_data import OWN, ROUNDS
from tests.training.test_resume import BUSY, intercept, poison

pytestmark = pytest.mark.cuda

DATA = Path(__file__).parents[1] / "data"
GPU = ("--trainer.accelerator=cuda", "--trainer.devices=1", "--trainer.precision=auto")


def training_rows(name):
    return [row for row in read_log(Path("runs", name)) if row["lr"]]


def assert_sound(name, phases):
    rows = training_rows(name)
    assert {row["equilibrium"] for row in rows} == phases
    assert all(0 < float(row["train/loss"]) < 100 for row in rows)
    assert int(rows[-1]["skipped"]) < len(rows)
    training = read_checkpoint(Path("runs", name))["training"]
    assert bool(training["scaler"]) == (torch.cuda.get_device_capability() < (8, 0))


def test_own_data_in_rounds_resumes_and_thinks_for_longer(command, here):
    (here / "own.yaml").write_text(OWN)
    words = ("-c", "own.yaml", *GPU, *ROUNDS, "--deq.eval_budgets=[1,5]", "--deq.restarts=2")
    command(*words, "--run.name=a")
    for pause in (["--run.max_minutes=1e-9"], []):
        command(*words, "--run.name=b", *pause)
    assert_same_run("runs/a", "runs/b")
    row = read_log(here / "runs/a")[-1]
    assert float(row["val/residual/rounds_5"]) < float(row["val/residual/rounds_1"])


def test_a_branch_logs_its_cost_and_survives_running_out_of_memory(train, monkeypatch):
    words = (*GPU, "--data.random_erasing=0.5", "--optim.filter_bias_and_bn=true")
    words += ("--optim.weight_decay=0.1", "--deq.warmup_depth=16", "--trainer.log_every_n_steps=2")
    train(*words)
    unrolled, solved = (training_rows("a")[at] for at in (0, -1))
    assert 0 < float(solved["memory/peak_mib"]) < float(unrolled["memory/peak_mib"])
    assert float(solved["time/images_per_second"]) > 0 and 0 < float(solved["time/data_share"]) < 1

    def fail(_):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch:
        intercept(patch, "training_step", {5}, fail)
        assert "saved at step 5" in train(*words, "--run.branch=runs/a", name="b", code=1).err
    train(*words, "--run.branch=runs/a", name="b")
    assert_same_run("runs/a", "runs/b")


@pytest.mark.parametrize(
    "recipe",
    [
        *("cifar10_quick", "cifar10_strong", "cifar10_fast", "cifar10_large", "imagenet_small"),
        *("imagenet_small_short", "camvid_cpu", "cityscapes_small"),
    ],
)
def test_each_kind_of_recipe_across_the_end_of_its_warm_up(command, here, recipe):
    settings = read_recipe(recipe)
    words = ["--data.root=images", "--data.image_size=32"]
    if settings["data"].get("labels") == "masks":
        make_scenes(here / "scenes")
        words = ["--data.root=scenes", "--data.image_size=32", "--optim.class_weights=null"]
    if warms_up := settings["deq"].get("warmup_steps"):
        words += ["--deq.warmup_steps=6", "--deq.warmup_depth=2"]
    command(
        *("-c", recipe, *words, *GPU, "--data.num_classes=3", "--data.batch_size=4"),
        *("--trainer.max_steps=8", "--trainer.limit_val_batches=1", "--data.workers=0"),
        *("--trainer.log_every_n_steps=1", "--run.name=a", "--optim.lr=1e-3"),
    )
    assert_sound("a", {"0", "1"} if warms_up else {"1"})


@pytest.mark.parametrize(
    "flags",
    [
        ("-b", "Implicit"),
        ("-b", "SHINE(refine=2)"),
        ("-b", "SHINE(recompute=True)", "--deq.jitter=1"),
        ("-s", "AdjointBroyden(opa_every=2)"),
        ("-s", "Reversible", "-b", "Unrolled"),
        ("--deq.jacobian_weight=0.1", "--deq.correction=[2]", "--deq.spectral_bound=1"),
        ("--model.learned_start=true", "--model.channels_last=false", "--optim.name=lamb"),
        ("--data.cutmix=1", "--data.augment=resized_crop", "--data.workers=1"),
        ("--trainer.deterministic=true", "--optim.freeze_batchnorm=true"),
    ],
    ids=" ".join,
)
def test_each_method_and_regulariser(train, flags):
    try:
        train(*GPU, *flags)
    finally:
        torch.use_deterministic_algorithms(False)
    assert_sound("a", {"0", "1"})


def test_the_log_tells_the_limit_of_precision_from_too_few_steps(command):
    words = ("--trainer.max_steps=42", "--deq.warmup_steps=40", "--data.batch_size=16")
    half = torch.float16 if torch.cuda.get_device_capability() < (8, 0) else torch.bfloat16
    for name, steps in (("enough", 40), ("few", 2)):
        solver = f"Broyden(max_steps={steps}, tol={torch.finfo(half).eps / 8})"
        command(*GPU, *words, "--trainer.limit_val_batches=1", "-s", solver, f"--run.name={name}")
    enough, few = (training_rows(name)[-1] for name in ("enough", "few"))
    assert float(enough["train/at_rounding"]) > 0.8 and float(enough["train/steps"]) < 35
    assert float(few["train/at_rounding"]) == float(few["train/converged"]) == 0


class Outer(nn.Module):
    """A user's own model, with a product that torch would compile a kernel for."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(9, 3)

    def forward(self, images):
        colour = images.mean((2, 3))
        return self.linear((colour[:, :, None] @ colour[:, None]).flatten(1))


def test_a_model_of_the_users_needs_no_compiler_either(command):
    words = [f"--model.class_path={__name__}.Outer", "--data.root=images", "--data.batch_size=8"]
    assert "Top-1" in command(*words, *GPU, "--trainer.max_steps=2").out


def stop_at(step, train, monkeypatch, *words):
    with monkeypatch.context() as patch:
        intercept(patch, "training_step", {step}, lambda _: os.kill(os.getpid(), signal.SIGUSR1))
        train(*words, name="b", code=138)


@pytest.mark.parametrize("step", [0, 4])
def test_a_stopped_run_resumes_to_the_same_weights(train, monkeypatch, simulated, step):
    train(*GPU, *BUSY)
    stop_at(step, train, monkeypatch, *GPU, *BUSY)
    assert "Resuming" in train(*GPU, *BUSY, name="b").err
    assert_same_run("runs/a", "runs/b")


@pytest.mark.parametrize("optimizer", ["adamw", "sgd", "nmuon", "lamb"])
@pytest.mark.parametrize("bad", [{0}, {2, 5}])
def test_a_step_that_the_gpu_skips_is_as_one_that_the_host_skips(
    train, monkeypatch, simulated, optimizer, bad
):
    words = (*GPU, f"--optim.name={optimizer}", "--optim.weight_decay=0.1", "-s", "Broyden(tol=0)")
    words += ("--trainer.log_every_n_steps=99", "--trainer.gradient_clip_val=1")
    intercept(monkeypatch, "training_step", bad, poison)
    said = train(*words).err
    assert all(f"Step {step + 1} is not finite" in said for step in bad)
    monkeypatch.setattr("deq.training.callbacks.nonfinite.TAKES_FOUND_INF", "never")
    if torch.cuda.get_device_capability() >= (8, 0):  # That name also says who is to unscale.
        train(*words, name="b")
        first, second = (read_checkpoint(f"runs/{name}") for name in "ab")
        assert first["training"]["progress"]["skipped"] == len(bad)
        assert_close(first["state_dict"], second["state_dict"], rtol=0, atol=1e-3)
    assert all(w.isfinite().all() for w in read_checkpoint("runs/a")["state_dict"].values())


def test_a_run_whose_steps_all_fail_stops_and_keeps_its_checkpoint(train, monkeypatch):
    intercept(monkeypatch, "training_step", range(4, 12), poison)
    words = ("--trainer.max_epochs=3", "--trainer.log_every_n_steps=99")
    assert "5 steps in a row" in train(*GPU, *words, code=1).err
    assert read_checkpoint("runs/a")["training"]["progress"]["step"] == 4


@pytest.mark.parametrize("optimizer", ["adam", "sgd", "nmuon"])
def test_a_run_moves_to_the_cpu_and_back(train, monkeypatch, optimizer):
    # The two devices draw other dropout masks, and Adam would magnify rounding at a high rate.
    same = (f"--optim.name={optimizer}", "--model.dropout=0", "--optim.ema_decay=0.9")
    same += ("--optim.lr=1e-3", "-s", "Broyden(tol=0)")
    gpu = (*GPU, "--trainer.precision=32-true")
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    train(*same)
    stop_at(2, train, monkeypatch, *same, *gpu)
    stop_at(4, train, monkeypatch, *same)
    assert "at step 5 of 8" in train(*same, *gpu, name="b").err
    losses = [[float(row["train/loss"]) for row in training_rows(name)] for name in "ab"]
    assert losses[1] == pytest.approx(losses[0], rel=0.01)


def test_a_run_in_half_precision_moves_to_the_cpu_and_back(train, monkeypatch):
    stop_at(2, train, monkeypatch, *GPU)
    stop_at(4, train, monkeypatch)
    train(*GPU, name="b")
    assert_sound("b", {"0", "1"})


@pytest.mark.parametrize("data", ["images", "scenes"])
def test_validate_and_predict_agree_with_the_cpu(train, command, here, data):
    make_scenes(here / "scenes")
    train(*GPU, f"--data.root={data}")
    cpu, gpu = (
        json.loads(command("validate", "runs/a", "--json", f"--device={device}").out)
        for device in ("cpu", "cuda")
    )
    assert gpu["loss"] == pytest.approx(cpu["loss"], rel=0.02) and gpu["images"] == cpu["images"]
    words = (
        ["images/val"] if data == "images" else ["scenes/images/val", "-o", "masks", "--tile=32"]
    )
    output = command("predict", "runs/a", *words, "--device=cuda").out
    found = output.count(".png") if data == "images" else len(list(here.glob("masks/**/*.png")))
    assert found == cpu["images"] * (1 if data == "images" else 2)  # a mask and its overlay


def test_diagnose(train, command, here):
    train(*GPU)
    words = ("--device=cuda", "--batches=1", "--batch_size=4", "--images=8")
    assert "Recommended" in command("diagnose", "runs/a", *words).out
    assert (here / "diagnosis.png").exists()


def test_export_and_fine_tuning(train, command):
    train(*GPU)
    command("export", "runs/a", "model.safetensors", "--device=cuda")
    exported, original = (load_checkpoint(path).model for path in ("model.safetensors", "runs/a"))
    assert_close(exported.state_dict(), original.state_dict())
    command("export", "runs/a", "model.pt2", "--device=cuda", "--steps=2")
    images = torch.randn(3, 3, 8, 8)
    expected = load_checkpoint("runs/a", steps=2).model(images)
    found = torch.export.load("model.pt2").module()(images.cuda())
    assert_close(found.cpu(), expected, rtol=0.02, atol=0.02)
    train(*GPU, "--finetune=model.safetensors", name="b")
    assert_sound("b", {"0", "1"})


def test_official_weights_that_were_saved_on_a_gpu(command):
    weights = torch.load(DATA / "narrow_seg.pth")
    torch.save({name: tensor.cuda() for name, tensor in weights.items()}, "gpu.pth")
    for source, name in ((DATA / "narrow_seg.pth", "a.ckpt"), ("gpu.pth", "b.ckpt")):
        command("convert", source, DATA / "narrow_seg.yaml", name)
    assert_close(*(read_checkpoint(name)["state_dict"] for name in ("a.ckpt", "b.ckpt")))
