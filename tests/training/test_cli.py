"""The training command, its settings and its errors."""

import sys
import types

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import deq
from deq.checkpoint.format import read_checkpoint
from deq.cli.arguments import parse_arguments
from deq.config.build import build_model
from deq.config.recipes import recipes
from deq.config.schema import Config, TrainerConfig, flatten
from deq.models import load_checkpoint
from deq.training import hardware
from deq.training.distributed import trainer_arguments
from deq.training.optimizers import check_optimizer
from deq.training.plan import Plan
from tests.training.conftest import TINY, read_log


def settings(*words):
    return parse_arguments(words)[0]


def test_a_run_leaves_its_config_checkpoints_and_logs(command, here):
    words = ("-c", "tiny.yaml", "--trainer.enable_progress_bar=true")
    out = command(*words).out
    (folder,) = (here / "runs").iterdir()
    assert "Epoch 1" in out and "on 360 held-out images" in out
    assert out.splitlines()[-1] == f"Checkpoint: runs/{folder.name}/last.ckpt"
    assert read_checkpoint(folder / "best.ckpt")["class_names"] == list("0123456789")
    assert (
        settings("-c", str(folder / "config.yaml")).to_dict() == read_checkpoint(folder)["config"]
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


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--optim.lrr", "1"], "unknown key --optim.lrr; did you mean --optim.lr?"),
        (["--batch_size=3"], "did you mean --data.batch_size?"),
        (["--config", "cifar10_larg"], "did you mean cifar10_large?"),
        (
            ["--config", "typo.yaml"],
            "typo.yaml: unknown key model.chanels; did you mean model.channels?",
        ),
        (["--config", "twice.yaml"], "twice.yaml, line 2: seed is given twice"),
        (["--data.root", "imagse"], "data.root imagse is not a folder; did you mean images?"),
        (["--config", "cifar10_tiny", "--data.root", "imagse"], "did you mean images?"),
        (["--config", "imagenet_small"], "pass --data.root"),
        (["--data.name", "cifar1"], "did you mean cifar10?"),
        (["--data.root=images", "--data.num_classes=10"], "pass --data.num_classes 3"),
        (["--data.augment=crop_flop"], "did you mean crop_flip?"),
        (["--data.randaugment=yes please"], "must be like rand-m9"),
        (["--data.batch_size=0"], "data.batch_size must be at least 1"),
        ([f"--seed={2**64}"], "seed must be below"),
        (["--optim.lr=fast"], "optim.lr must be float, got fast"),
        (["--optim.name=adamm"], "did you mean adam"),
        (["--optim.name=fusedadam"], "needs NVIDIA apex"),
        (["--model.channels=[6,6]"], "multiples of groups"),
        (["-s", "Broydn"], "did you mean Broyden?"),
        (["-s", "Picard"], "use solver=Broyden()"),
        (["-b", "SHINE(refin=2)"], "did you mean refine?"),
        (["valdate"], "did you mean validate"),
        (["validate", "x", "--stesp=3"], "did you mean --steps?"),
    ],
)
def test_a_mistake_gets_one_line(command, here, words, message):
    (here / "typo.yaml").write_text("model:\n  chanels: [8, 8]")
    (here / "twice.yaml").write_text("seed: 1\nseed: 2")
    (line,) = command(*words, code=1).err.splitlines()
    assert line.startswith("error: ") and message in line
    assert not (here / "runs").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_config_as_people_save_it(here, encoding):
    text = f"# réglages{TINY}run:\n".replace("0.02", "2e-2").replace("\n", "\r\n")
    (here / "saved.yaml").write_bytes(text.encode(encoding))
    assert settings("-c", "saved.yaml") == settings("-c", "tiny.yaml")


def test_quoted_numbers_are_numbers(here):
    (here / "quoted.yaml").write_text(
        TINY.replace("size: 8", 'size: "8"').replace("0.02", '"2e-2"')
    )
    assert settings("-c", "quoted.yaml") == settings("-c", "tiny.yaml")


@pytest.mark.parametrize("name", ["1e3", "007", "no", "a: b", "é #1"])
def test_a_name_stays_text(here, name):
    (here / "saved.yaml").write_text(settings("--run.name", name).to_yaml())
    assert settings("-c", "saved.yaml").run.name == name


def test_help_lists_every_key_within_the_screen(command):
    text = command("--help").out
    assert all(f"--{key}" in text for key in flatten(Config().to_dict()))
    assert max(map(len, text.splitlines())) <= 100 and "None" not in text


def test_short_flags_keep_the_recipes_budgets():
    config = settings("-c", "cifar10_large", "-s", "anderson(memory=3)", "-b", "implicit")
    assert deq.parse(config.solver) == deq.Anderson(max_steps=18, tol=1e-3, memory=3)
    with torch.device("meta"):
        assert build_model(config.to_dict()).deq.backward.solver.max_steps == 20


@pytest.mark.parametrize("name", recipes())
def test_every_recipe_builds_and_takes_a_step_on_the_meta_device(name):
    config = settings("-c", name, "-s", "Broyden(max_steps=1, tol=0)", "--data.num_classes=4")
    config.data.mean = config.data.mean or (0.5,)
    with torch.device("meta"):
        model = build_model(config.to_dict())
        model(torch.empty(2, model.in_chans, 32, 32)).sum().backward()
    assert all(parameter.grad is not None for parameter in model.parameters())


@pytest.mark.parametrize(
    ("name", "images", "warmup"),
    [
        ("cifar10_tiny", 50_000, 3000),
        ("cifar10_large", 50_000, 20_000),
        ("imagenet_small", 1_281_167, 500_000),
        ("imagenet_large", 1_281_167, 510_000),
        ("imagenet_xl", 1_281_167, 400_000),
    ],
)
def test_the_warm_up_is_the_published_one_and_follows_smaller_data(name, images, warmup):
    config = settings("-c", name)
    assert Plan(config, images, 4).warmup == warmup and not Plan(config, images, 4).notes
    smaller = Plan(config, images // 10, 4)
    assert smaller.warmup == pytest.approx(warmup / 10, rel=0.01) and "warm-up" in smaller.notes[0]


def test_any_number_of_devices_sees_the_same_batches_or_is_told():
    config = settings("-c", "imagenet_small")

    def first_step(world):
        plan = Plan(config, 2000, world)
        assert plan.device_batch <= 32
        sampler = [
            t for rank in range(world) for t in plan.training_sampler(20, rank)[: plan.accumulate]
        ]
        return sorted(pair for batch in sampler for pair in zip(*batch))

    assert len(first_step(1)) == 128 and all(first_step(n) == first_step(1) for n in (2, 4, 16))
    assert "The batch is 126, not 128" in Plan(config, 2000, 3).notes[0]


@pytest.mark.parametrize(
    "words",
    [
        ["-s", "AdjointBroyden(opa_every=2)"],
        ["-b", "Implicit"],
        ["-b", "Unrolled"],
        ["--deq.jacobian_weight=5", "--deq.jacobian_frequency=0.5"],
        ["--deq.correction=[1,2]"],
        ["--deq.jitter=3"],
        ["--deq.spectral_bound=0.5"],
        ["--model.warm_start=true"],
        ["--data.mixup=0.8", "--data.cutmix=1"],
        ["--data.randaugment=rand-m9-mstd0.5", "--data.workers=0"],
        ["--optim.label_smoothing=0.2"],
        ["--optim.name=sgd"],
        ["--trainer.gradient_clip_val=0.01"],
        ["--trainer.precision=bf16-mixed"],
        ["--trainer.precision=16-mixed"],
    ],
    ids=" ".join,
)
def test_each_option_changes_the_training(train, words):
    short = ("--trainer.max_epochs=1", "--deq.warmup_steps=0", "-s", "Broyden(tol=0)")
    train(*short)
    train(*short, *words, name="b")
    plain, changed = (read_checkpoint(f"runs/{name}")["state_dict"] for name in "ab")
    assert all(value.isfinite().all() for value in changed.values())
    assert not plain["stem.0.0.weight"].equal(changed["stem.0.0.weight"])


def test_accumulation_keeps_the_update(train):
    same = ("--model.dropout=0", "--optim.freeze_batchnorm=true", "--optim.name=sgd")
    train(*same)
    train(*same, "--data.device_batch_size=2", name="b")
    assert_close(*(read_checkpoint(f"runs/{name}")["state_dict"] for name in "ab"))


def test_evaluation_takes_the_average_weights_and_its_own_budget(train, here):
    train("--optim.ema_decay=0.9", "--deq.eval_steps=7", "-s", "Broyden(tol=0)")
    assert read_log(here / "runs/a")[-1]["val/steps"] == "7.0"
    averaged, raw = (
        load_checkpoint("runs/a", ema=ema).model.classifier.weight for ema in (True, False)
    )
    assert 0 < (averaged - raw).norm() < 0.1 * raw.norm()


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


def test_a_gpu_without_kernels_is_explained(command, monkeypatch):
    modern = ["sm_75", "sm_80", "sm_90a", "compute_120"]
    for usable in [(8, 0), (8, 6), (12, 1)]:
        hardware.check_gpu("GPU", usable, modern)
    fakes = {"is_available": True, "device_count": 1, "get_arch_list": modern}
    for name, value in (
        fakes | {"get_device_name": "V100", "get_device_capability": (7, 0)}
    ).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    assert "no kernels for the V100 (sm_70)" in (err := command(code=1).err) and "CUDA 12.6" in err
    assert hardware.resolve_precision("auto", cuda=True) == "16-mixed"
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (8, 0))
    assert hardware.resolve_precision("auto", cuda=True) == "bf16-mixed"


def test_apex_is_selectable_where_it_is_installed(monkeypatch):
    monkeypatch.setitem(sys.modules, "apex.optimizers", types.ModuleType("apex.optimizers"))
    check_optimizer("fusedlamb", cuda=True)
    with pytest.raises(ValueError, match="needs a GPU"):
        check_optimizer("fusedlamb", cuda=False)


def test_slurm_gives_the_devices_and_nodes(monkeypatch):
    for name, value in {
        "STEP_NUM_TASKS": 8,
        "NTASKS": 8,
        "NNODES": 2,
        "NTASKS_PER_NODE": 4,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    found = trainer_arguments(TrainerConfig(), cuda=False)
    assert (found["devices"], found["num_nodes"], found["strategy"]) == (4, 2, "ddp")
    with pytest.raises(ValueError, match="launcher started 4"):
        trainer_arguments(TrainerConfig(devices=2), cuda=False)
    monkeypatch.delenv("SLURM_NTASKS_PER_NODE")
    with pytest.raises(ValueError, match="--ntasks-per-node"):
        trainer_arguments(TrainerConfig(), cuda=False)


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


def test_the_default_learns_digits(command):
    command("--trainer.max_epochs=3", "--run.name=a", "--deq.warmup_share=0.3")
    assert read_checkpoint("runs/a")["training"]["progress"]["top1"] > 0.9
