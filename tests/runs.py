"""A tiny training run: its config, its images, and checks of what it leaves behind."""

import csv

import numpy as np
from PIL import Image
from torch.testing import assert_close

from deq.checkpoint.format import read_checkpoint
from deq.cli.arguments import parse_arguments

TINY = """
solver: Broyden(max_steps=4, tol=0.1)
model: {channels: [4, 4], head_channels: [2, 2], final_channels: 8, groups: 2, dropout: 0.2}
deq: {warmup_steps: 2, warmup_depth: 2}
data: {batch_size: 8, image_size: 8, augment: crop_flip, padding: 1}
optim: {lr: 0.02}
trainer:
  max_epochs: 2
  limit_train_batches: 4
  precision: 32-true
  enable_progress_bar: false
  log_every_n_steps: 1
  accelerator: cpu
"""
COLOURS = {"=red": (200, 30, 30), "blå": (30, 30, 200), "green": (30, 200, 30)}


def make_folders(root, counts=(12, 5)):
    random = np.random.default_rng(0)
    for split, count in zip(("train", "val"), counts):
        for name, colour in COLOURS.items():
            (root / split / name).mkdir(parents=True)
            for index in range(count):
                pixels = (np.array(colour) + random.integers(-30, 30, (10, 12, 3))).astype(np.uint8)
                Image.fromarray(pixels).save(root / split / name / f"{index}.png")
    return root


def make_numbered(root):
    """Classes called 0 to 11, each in a grey of twenty times its number."""
    for split, count in (("train", 3), ("val", 1)):
        for label in range(12):
            (root / split / str(label)).mkdir(parents=True)
            for index in range(count):
                Image.new("RGB", (8, 8), (20 * label,) * 3).save(
                    root / f"{split}/{label}/{index}.png"
                )
    return root


def read_log(folder):
    with open(folder / "metrics.csv") as file:
        return list(csv.DictReader(file))


def assert_same_run(a, b):
    first, second = read_checkpoint(a), read_checkpoint(b)
    for key in ("state_dict", "ema"):
        assert_close(first[key], second[key], rtol=0, atol=0)
    assert first["training"]["progress"] == second["training"]["progress"]


def parse_config(*words):
    return parse_arguments(words)[0]


def draw_scene(random, height=14, width=18):
    """An image of two rectangles on a ground, each in its class's colour, and its mask."""
    mask = np.zeros((height, width), dtype=np.uint8)
    for label in (1, 2):
        top, left = random.integers(height - 4), random.integers(width - 4)
        mask[top : top + 6, left : left + 6] = label
    image = np.array(list(COLOURS.values()))[mask] + random.integers(-30, 30, (height, width, 3))
    mask[0] = 255
    return image.astype(np.uint8), mask


def make_scenes(root, counts=(32, 5), form="{kind}/{split}", masks="masks", names=True):
    """A segmentation set whose images come in three widths."""
    random = np.random.default_rng(0)
    for split, count in zip(("train", "val"), counts):
        for index in range(count):
            for kind, array in zip(("images", masks), draw_scene(random, width=17 + index % 3)):
                (folder := root / form.format(kind=kind, split=split)).mkdir(
                    exist_ok=True, parents=True
                )
                Image.fromarray(array).save(folder / f"{split}{index:02}.png")
    if names:
        (root / "classes.txt").write_text("\n".join(COLOURS), encoding="utf-8")
    return root


def scores_by_sklearn(scenes, predict):
    """Each class's IoU on the validation split, where `predict` maps an image file to its mask."""
    from sklearn.metrics import jaccard_score

    files = sorted((scenes / "images/val").iterdir())
    labels = np.concatenate([np.ravel(Image.open(scenes / "masks/val" / f.name)) for f in files])
    guesses = np.concatenate([np.ravel(np.asarray(predict(file))) for file in files])
    return jaccard_score(labels[labels != 255], guesses[labels != 255], average=None)
