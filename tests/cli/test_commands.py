"""What can be done with a checkpoint."""

import csv
import json
import os
import tarfile
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch.nn.functional import cross_entropy
from torch.testing import assert_close

from deq.checkpoint.format import read_checkpoint
from deq.models import load_checkpoint
from tests.runs import read_log
from tests.tiers import slow

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ((), {}),
        (("--steps=1",), {"steps": 1}),
        *slow(
            (("--unrolled", "--steps=2"), {"unrolled": True, "steps": 2}),
            (("-s", "Picard"), {"solver": "Picard"}),
        ),
    ],
    ids=["as trained", "steps", "unrolled", "solver"],
)
def test_predict_and_validate_agree_with_the_model(train, command, flags, options, monkeypatch):
    train()
    rows = json.loads(
        command("predict", "runs/a", "images/val", "--format=json", "--top=9", *flags).out
    )
    labels = [Path(row["file"]).parent.name for row in rows]

    @torch.no_grad()
    def loss_with(**options):
        model, transform, names = load_checkpoint("runs/a", **options)
        logits = model(torch.stack([transform(row["file"]) for row in rows]))
        return cross_entropy(logits, torch.tensor([names.index(n) for n in labels])).item()

    expected, logged = loss_with(**options), float(read_log(Path("runs/a"))[-1]["val/loss"])
    # Without flags the model is the one that the run validated, and each flag makes it another.
    assert (expected == pytest.approx(logged, rel=1e-4)) == (not flags)

    monkeypatch.chdir("runs")
    figures = json.loads(command("validate", "a", "--json", *flags).out)
    ranks = [row["classes"].index(label) for row, label in zip(rows, labels)]
    likelihoods = torch.tensor([row["probabilities"][rank] for row, rank in zip(rows, ranks)])
    assert figures["images"] == len(rows) == 15 and figures["top1"] == ranks.count(0) / 15
    assert figures["loss"] == pytest.approx(expected, rel=1e-5)
    assert -likelihoods.log().mean().item() == pytest.approx(expected, rel=2e-5)
    residuals = [row["residual"] for row in rows]
    if "unrolled" in options:
        assert residuals == [None] * 15 and not {"residual", "steps"} & set(figures)
    else:
        assert figures["residual"] == pytest.approx(sum(residuals) / 15, rel=1e-4)
        assert 1 <= figures["steps"] <= options.get("steps", 4)


def test_predictions_are_safe_in_a_spreadsheet(train, command, here):
    train()
    (here / "images/val/green/0.png").rename(here / "=1+1.png")
    (here / "empty.jpg").touch()
    command("predict", "runs/a", "empty.jpg", "=1+1.png", "--top=3", "-o", "out.csv", code=1)
    broken, row = csv.DictReader((here / "out.csv").read_text().splitlines())
    assert "unreadable" in broken["error"] and not broken["class"] and row["file"] == "'=1+1.png"
    assert {row["class"], row["class_2"], row["class_3"]} == {"'=red", "blå", "green"}
    model, transform, names = load_checkpoint("runs/a")
    best = model(transform("=1+1.png")[None])[0].softmax(0).max(0)
    assert names[best.indices] == row["class"].lstrip("'")
    assert float(row["probability"]) == pytest.approx(best.values.item(), rel=1e-4)
    assert "--force" in command("predict", "runs/a", "=1+1.png", "-o", "out.csv", code=1).err


@pytest.mark.parametrize("wrapped", [False, True])
def test_convert(command, wrapped):
    weights = torch.load(DATA / "narrow.pth")
    if wrapped:
        weights = {"epoch": 3, "state_dict": {f"module.{k}": v for k, v in weights.items()}}
    torch.save(weights, "official.pth", _use_new_zipfile_serialization=wrapped)
    Path("names.txt").write_text("a\r\nb\r\nc\r\nd\r\ne\r\nf\r\né\r\n\r\n", encoding="utf-16")
    command("convert", "official.pth", DATA / "narrow.yaml", "out.ckpt", "--classes=names.txt")
    model, _, names = load_checkpoint("out.ckpt", unrolled=True)
    expected = torch.load(DATA / "narrow_expected.pt")
    assert_close(model(expected["images"]), expected["logits"], atol=1e-4, rtol=0)
    assert names == list("abcdefé")


@pytest.mark.slow
def test_the_converted_cifar_model_scores_as_the_original(command, reference_data):
    with tarfile.open(reference_data / "data/cifar10-jpeg.tar.xz") as archive:
        for member in archive:
            if "/val/" in member.name:
                archive.extract(member, filter="data")
    stem = reference_data / "reference/cifar_tiny"
    command("convert", f"{stem}.pth", f"{stem}.yaml", "tiny.ckpt")
    words = ("--data.root=cifar10", "--unrolled", "--steps=8", "--batch_size=16", "--json")
    assert json.loads(command("validate", "tiny.ckpt", *words).out)["top1"] == pytest.approx(
        0.4848, abs=1e-3
    )


@pytest.mark.slow
def test_finetuning_is_one_flag(command):
    command("convert", DATA / "narrow.pth", DATA / "narrow.yaml", "old.ckpt")
    words = ("--data.root=images", "--trainer.max_steps=1", "--optim.lr=1e-6", "--run.name=new")
    command("--finetune", "old.ckpt", *words, "--data.batch_size=4")
    old, new = load_checkpoint("old.ckpt"), load_checkpoint("runs/new")
    assert new.model.classifier.out_features == 3 and new.transform == old.transform
    assert_close(new.model.deq.state_dict(), old.model.deq.state_dict(), atol=1e-5, rtol=0)


@pytest.mark.slow
def test_export(train, command):
    train("--trainer.max_epochs=4")
    for name in ("model.pt2", "model.safetensors"):
        command("export", "runs/a", name, "--batch_size=3", "--steps=3")
    model, images = load_checkpoint("runs/a", steps=3).model, torch.randn(3, 3, 8, 8)
    assert_close(torch.export.load("model.pt2").module()(images), model(images), atol=1e-4, rtol=0)
    assert_close(safetensors.torch.load_file("model.safetensors"), dict(model.state_dict()))
    assert_close(load_checkpoint("model.safetensors").model(images), model(images))
    command("export", "runs/a", "any.pt2", "--steps=3")
    program = torch.export.load("any.pt2").module()
    for images in (torch.randn(1, 3, 8, 8), torch.randn(5, 3, 8, 8)):
        assert_close(program(images), model(images), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_a_solver_that_cannot_be_exported_names_one_that_can(train, command):
    train("-s", "AdjointBroyden(opa_every=2)")
    assert "-s Broyden" in command("export", "runs/a", "model.pt2", code=1).err
    command("export", "runs/a", "model.pt2", "-s", "Broyden")


def test_an_output_replaces_neither_a_link_nor_a_pipe(train, command):
    train()
    Path("real.csv").touch()
    Path("link.csv").symlink_to("real.csv")
    os.mkfifo("pipe.csv")
    words = ("predict", "runs/a", "images/val", "--force", "-o")
    command(*words, "link.csv")
    assert Path("link.csv").is_symlink() and Path("real.csv").read_text().startswith("file,")
    assert "folder or a device" in command(*words, "pipe.csv", code=1).err
    assert Path("pipe.csv").is_fifo()


def test_convert_reads_the_solver_keys_of_shines_configs(command):
    data = Path(__file__).parents[1] / "data"
    for given, memory in (("14", 14), ("None", 64), ("null", 64)):
        extra = f"MODEL:\n  LIM_MEM: {given}\n  OPA_FREQ: 5\n"
        Path("lim.yaml").write_text((data / "narrow.yaml").read_text().replace("MODEL:\n", extra))
        command("convert", data / "narrow.pth", "lim.yaml", "lim.ckpt", "--force")
        assert load_checkpoint("lim.ckpt").model.deq.solver.memory == memory


@pytest.mark.slow
def test_diagnose(train, command):
    train()
    out = command("diagnose", "runs/a", "--batches=1", "--batch_size=4").out
    assert "| SHINE() after AdjointBroyden(" in out and "Recommended backward method" in out
    assert "Spectral radius" in out and Path("diagnosis.png").stat().st_size > 10_000


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda c: Path("bad").write_bytes((DATA / "format1.ckpt").read_bytes()[:5000]),
            "truncated",
        ),
        (lambda c: Path("bad").write_text("hello"), "no checkpoint"),
        (lambda c: None, "is not a file"),
        (lambda c: torch.save(c["state_dict"], "bad"), "deq-train convert"),
        (lambda c: torch.save(c | {"version": 99}, "bad"), "format version 99"),
        (lambda c: torch.save(c | {"ema": Trap()}, "bad"), "no checkpoint of plain tensors"),
        (
            lambda c: torch.save(
                c | {"config": c["config"] | {"solver": "os.mkdir('sprung')"}}, "bad"
            ),
            "unknown name",
        ),
    ],
)
def test_a_bad_checkpoint_gets_one_line_and_runs_nothing(command, spoil, message):
    spoil(read_checkpoint(DATA / "format1.ckpt"))
    (line,) = command("validate", "bad", code=1).err.splitlines()
    assert message in line and not Path("sprung").exists()
