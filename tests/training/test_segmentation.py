"""Segmentation: the task, the model, and each command."""

import csv
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from PIL import Image
from sklearn.metrics import jaccard_score
from torch import nn
from torch.testing import assert_close

from deq.checkpoint.format import read_checkpoint
from deq.cli.main import main
from deq.models import MDEQConfig, MDEQSegmenter, load_checkpoint
from deq.training import DataModule, DEQModule, SegmentationTask
from deq.training.tiles import tiles
from tests.runs import COLOURS, TINY, assert_same_run, draw_scene, make_scenes, scores_by_sklearn
from tests.training.test_resume import intercept

DATA = Path(__file__).parents[1] / "data"
SCENES = ["--data.root=scenes", "--data.workers=0", "--data.augment=resized_crop"]


@pytest.fixture
def segment(here, train):
    make_scenes(here / "scenes")
    return lambda *words, **options: train(*SCENES, *words, **options)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("segmenter")
    (folder / "tiny.yaml").write_text(TINY)
    words = [f"-c={folder}/tiny.yaml", f"--data.root={make_scenes(folder / 'scenes')}"]
    words += [f"--run.root={folder}", "--run.name=a", "--trainer.max_epochs=8", "--data.workers=0"]
    words += ["--optim.class_balance=0.5", "--deq.warmup_steps=24", "--model.dropout=0"]
    assert main([*words, "--data.image_size=12", "--optim.lr=0.05"]) == 0
    return folder / "a"


def test_iou_is_scikit_learns_over_all_batches():
    metrics, logits = SegmentationTask(5).metrics, torch.randn(6, 5, 7, 9)
    masks = torch.tensor([0, 1, 2, 255, -100])[torch.randint(5, (6, 7, 9))]
    logits[:, 4] = -9  # Class 3 is only predicted, and class 4 not even that.
    for part in (slice(1), slice(1, 6)):
        metrics.update(logits[part], masks[part])
    counted = (masks >= 0) & (masks < 255)
    expected = jaccard_score(masks[counted], logits.argmax(1)[counted], average=None)
    found = metrics.compute()
    assert_close(found["iou"], torch.tensor([*expected, np.nan]), equal_nan=True)
    assert found["miou"] == pytest.approx(expected.mean())
    metrics.reset()
    metrics.update(logits * torch.nan, masks)
    assert metrics.compute()["accuracy"] == 0


def test_the_loss_is_torchs_and_zero_without_labels():
    weights, logits = torch.tensor([1.0, 3.0, 0.5]), torch.randn(2, 3, 4, 5, requires_grad=True)
    masks = torch.tensor([0, 1, 2, 255], dtype=torch.uint8)[torch.randint(4, (2, 1, 8, 9))]
    task = SegmentationTask(3, class_weights=weights)
    large = nn.functional.interpolate(logits, (8, 9), mode="bilinear", align_corners=True)
    for weight in (weights, None):  # Validation is not weighted.
        expected = nn.functional.cross_entropy(large, masks[:, 0].long(), weight, ignore_index=255)
        assert_close(task.train(weight is not None).loss(logits, masks), expected)
    (loss := task.train().loss(logits, torch.full_like(masks, 255))).backward()
    assert loss == 0 and not logits.grad.any()
    with pytest.raises(TypeError, match="integer class numbers"):
        task.loss(logits, masks / 255)


@pytest.mark.parametrize("label", [-1, 3])
def test_a_label_that_is_no_class_is_named(label):
    task, logits, masks = SegmentationTask(3), torch.zeros(1, 3, 2, 2), torch.full((1, 2, 2), label)
    for call in (task.loss, task.metrics.update):
        with pytest.raises(ValueError, match=f"the label {label}, but the 3 classes"):
            call(logits, masks)


@pytest.mark.parametrize("upscale", [1, 2, 4])
@pytest.mark.parametrize("size", [(1, 1), (13, 30)])
def test_the_logits_have_the_images_size(upscale, size):
    config = MDEQConfig((4, 4), head_channels=(), downsamples=2, groups=2, mask_upscale=upscale)
    model = MDEQSegmenter(config, 3, unrolled_steps=1).eval()
    assert model(torch.randn(1, 3, *size)).shape == (1, 3, *size)


def test_a_narrow_head_mixes_as_the_published_one_does():
    neck = MDEQSegmenter(MDEQConfig((4, 8), mask_channels=5), 3).neck
    fine, coarse = torch.randn(2, 4, 7, 9), torch.randn(2, 8, 4, 5)
    large = nn.functional.interpolate(coarse, (7, 9), mode="bilinear", align_corners=True)
    assert_close(neck([fine, coarse]), neck.norm(neck.conv(torch.cat([fine, large], 1))).relu())


def test_a_stock_trainer_segments(here):
    data = DataModule(make_scenes(here / "scenes"), image_size=8, workers=0, batch_size=16)
    module = DEQModule(nn.Conv2d(3, 3, 1), SegmentationTask(data.num_classes), lr=0.3)
    trainer = pl.Trainer(max_epochs=5, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(module, datamodule=data)
    assert (
        trainer.callback_metrics["val/miou"] > 0.95 and trainer.callback_metrics["val/iou/2"] > 0.9
    )


def test_the_run_validate_and_predict_agree_with_scikit_learn(run, command):
    model, transform, names = load_checkpoint(run)
    expected = scores_by_sklearn(
        run.parent / "scenes", lambda f: model(transform(f)[None])[0].argmax(0)
    )
    assert names == list(COLOURS) and expected.mean() > 0.7
    assert read_checkpoint(run)["training"]["progress"]["top1"] == pytest.approx(expected.mean())
    found = json.loads(command("validate", run, "--json").out)
    assert found["iou"] == pytest.approx(expected) and found["classes"] == names
    assert f"{expected[1]:.2%}  blå\n" in command("validate", run).out
    command("predict", run, run.parent / "scenes/images/val")
    written = scores_by_sklearn(
        run.parent / "scenes", lambda f: Image.open(f"predictions/masks/{f.name}")
    )
    assert written == pytest.approx(expected)
    assert Path("predictions/legend.csv").read_text("utf-8").splitlines()[1] == "0,'=red,#1f77b4"


def test_validate_matches_other_data_by_its_class_names(run, command, here):
    expected = json.loads(command("validate", run, "--json").out)
    other = shutil.copytree(run.parent / "scenes", here / "other")
    (other / "classes.txt").write_text("\n".join(reversed(COLOURS)), encoding="utf-8")
    for path in other.glob("masks/val/*"):
        Image.open(path).point(lambda value: 2 - value if value < 3 else value).save(path)
    for kind in ("images", "masks"):
        (other / kind / "val").rename(other / kind / "test")
    words = ["validate", run, "--json", "--data.root=other", "--split=test"]
    assert json.loads(command(*words).out) == expected
    assert "holds no masks" in command("validate", run, "--data.root=images", code=1).err


def test_predict_takes_any_size_and_loses_nothing(run, command, here):
    (here / "photos/deep").mkdir(parents=True)
    sizes = {"a.png": (1, 1), "a.jpg": (9, 3), "deep/a.png": (2, 31)}
    for name, size in sizes.items():
        Image.new("L", size).save(here / "photos" / name)
    (here / "photos/bad.png").write_text("no")
    words = ["predict", run, "photos", "-o", "photos/out"]
    rows = {row["file"]: row for row in csv.DictReader(command(*words, code=1).out.splitlines())}
    assert "unreadable" in rows.pop("photos/bad.png")["error"]
    for name, size in sizes.items():
        assert [Image.open(rows[f"photos/{name}"][k]).size for k in ("mask", "overlay")] == [
            size
        ] * 2
    assert "exists" in command(*words, code=1).err
    truth = ["predict", run, "photos/deep", "-o", run.parent / "scenes", "--force"]
    assert "not predictions" in command(*truth, code=1).err
    assert len(command(*words, "--force", code=1).out.splitlines()) == 5


def test_tiles_cover_a_large_image(run, command):
    random = np.random.default_rng(0)
    scenes = [[draw_scene(random)[0] for _ in range(5)] for _ in range(4)]
    Image.fromarray(np.vstack([np.hstack(row) for row in scenes])).save("large.png")
    for tile in (40, 100):
        command("predict", run, "large.png", f"--tile={tile}", f"-o={tile}")
    tiled, whole = (np.array(Image.open(f"{tile}/masks/large.png")) for tile in (40, 100))
    # GroupNorm sees a tile's statistics, so the two differ a little.
    assert (tiled == whole).mean() > 0.9 > (whole == np.roll(whole, 2, 1)).mean()
    for side in range(1, 130):
        line = np.arange(side)
        found = [(line[tile.seen[0]], tile.inner[0]) for tile in tiles(side, 1, 40)]
        assert all(len(seen) == min(side, 40) for seen, _ in found)
        assert [i for seen, inner in found for i in seen[inner]] == list(line)


def test_a_stopped_run_resumes_exactly_unless_a_mask_changed(segment, monkeypatch):
    words = ["--optim.class_balance=0.5", "--data.color_jitter=0.2"]
    assert "Mean IoU on 5 held-out images: " in segment(*words).out.splitlines()[-1]
    with monkeypatch.context() as patch:
        intercept(patch, "training_step", {5}, lambda _: os.kill(os.getpid(), signal.SIGUSR1))
        segment(*words, name="b", code=138)
    segment(*words, name="b")
    assert_same_run("runs/a", "runs/b")
    Image.new("L", (17, 14)).save("scenes/masks/train/train00.png")
    assert "other labels" in segment(*words, name="b", code=1).err


@pytest.mark.parametrize("forwards", [True, False])
def test_finetuning_between_the_tasks_keeps_all_but_the_head(train, segment, forwards):
    first, second = (train, segment) if forwards else (segment, train)
    first(
        "--model.channels=[4,4,4]",
        f"--model.head_channels={[2, 2, 2] * forwards}",
        "--trainer.max_steps=1",
    )
    words = ["--finetune=runs/a", "--optim.lr=1e-12", "--optim.min_lr=0", "--trainer.max_steps=1"]
    assert "the head starts anew" in second(*words, name="b").err
    before, after = (load_checkpoint(f"runs/{name}").model for name in "ab")
    assert_close(after.deq.state_dict(), before.deq.state_dict())
    assert isinstance(after, MDEQSegmenter) == forwards


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--data.mixup=0.2", "does not work with masks"),
        ("--optim.class_weights=[1,2]", "2 values for 3 classes"),
        ("--data.root=images --data.labels=masks", "holds no masks"),
        ("--data.root=images --optim.class_balance=1", "are for data with masks"),
        ("--data.root=images --data.image_size=[8,9]", "must be one number"),
    ],
)
def test_a_setting_for_the_other_task_is_refused(segment, words, message):
    assert message in segment(*words.split(), code=1).err


def test_official_weights_give_the_official_logits(command):
    weights = torch.load(DATA / "narrow_seg.pth")
    wrapped = {f"model.{name}": value for name, value in weights.items()}
    torch.save({"state_dict": wrapped | {"loss.criterion.weight": torch.ones(19)}}, "wrapped.pth")
    expected = torch.load(DATA / "narrow_seg_expected.pt")
    for source in (DATA / "narrow_seg.pth", "wrapped.pth"):
        command("convert", source, DATA / "narrow_seg.yaml", "model.ckpt", "--force")
        model, _, names = load_checkpoint("model.ckpt", unrolled=True)
        found = model.forward_head(model.forward_features(expected["images"]))
        assert_close(found, expected["logits"], atol=1e-4, rtol=0)
    assert names[0] == "road" and read_checkpoint("model.ckpt")["config"]["data"]["image_size"] == [
        32,
        64,
    ]


@pytest.mark.slow
def test_export(run, command):
    model = load_checkpoint(run, solver="Picard(tol=0)", steps=2).model
    for name in ("model.pt2", "model.safetensors"):
        command("export", run, name, "-s=Picard(tol=0)", "--steps=2")
    command("export", run, "fixed.pt2", "-s=Picard(tol=0)", "--steps=2", "--size", 9, 20)
    programs = [torch.export.load(name).module() for name in ("fixed.pt2", "model.pt2")]
    for size, exported in [((9, 20), programs[0]), ((9, 20), programs[1]), ((32, 17), programs[1])]:
        images = torch.randn(3, 3, *size)
        for other in (exported, load_checkpoint("model.safetensors").model):
            assert_close(other(images), model(images), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_diagnose(run, command):
    assert "SHINE" in command("diagnose", run, "--batches=1", "--images=3").out
