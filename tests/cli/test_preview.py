"""`deq-train preview`."""

import shutil

import numpy as np
from PIL import Image

from deq.training import DataModule
from tests.runs import make_scenes


def test_it_tells_what_is_suspicious_and_trains_nothing(here, command):
    words = ("preview", "-c", "tiny.yaml", "--data.root=images")
    assert "Nothing looks suspicious" in command(*words).out
    shutil.rmtree("images/val/green")
    shutil.copy("images/train/blå/3.png", "images/val/blå/copy.png")
    shutil.copy("images/train/blå/4.png", "images/train/green/copy.png")
    out = command(*words, "--data.mixup=1").out  # It replaces its own sheet.
    assert "missing from validation, such as green" in out and "another class" in out
    assert "images/val/blå/copy.png is the same as images/train/blå/3.png" in out
    assert ["2", "13", "0", "green"] in [line.split() for line in out.splitlines()]
    assert not (here / "runs").exists()
    assert "exists" in command(*words, "--output=images/train/blå/3.png", code=1).err


def test_the_sheet_shows_the_first_batch_of_training(here, command, monkeypatch):
    drawn = []
    monkeypatch.setattr("deq.cli._sheet.draw_classes", lambda *args: drawn.append(args) or b"")
    command("preview", "-c", "tiny.yaml", "--data.root=images", "--seed=4")
    settings = {"image_size": 8, "augment": "crop_flip", "padding": 1, "mean": 0, "std": 1}
    data = DataModule("images", seed=4, batch_size=32, **settings)
    images, labels = next(iter(data.train_dataloader()))
    assert np.allclose(drawn[0][0], 255 * images.permute(0, 2, 3, 1), atol=0.01)
    assert drawn[0][1] == [data.class_names[label] for label in labels]


def test_masks_are_drawn_with_their_pixel_counts(here, command):
    make_scenes(here / "scenes", (4, 2))
    out = command("preview", "--data.root=scenes", "--output", "sheet.jpg").out
    count = sum((np.array(Image.open(path)) == 2).sum() for path in here.glob("scenes/masks/val/*"))
    assert f"{count}  green" in out and Image.open("sheet.jpg").format == "JPEG"


def test_names_may_be_one_class_but_numbers_with_other_signs_are_not(here, command):
    for name in ("-1", "1", "1.5", "15", "Sea lion", "sea-lion"):
        shutil.copytree("images/train/green", f"set/{name}")
    out = command("preview", "-c", "tiny.yaml", "--data.root=set").out
    assert out.count("may be one") == 1 and "'Sea lion' and 'sea-lion' may be one" in out


def test_a_warning_counts_as_suspicious(here, command):
    shutil.copy("images/train/green/0.png", "images/train/stray.png")
    out = command("preview", "-c", "tiny.yaml", "--data.root=images").out
    assert "Suspicious:\n  what the warnings above say" in out
