"""One list of classes, onto which every split and checkpoint is mapped."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from deq.checkpoint.format import read_checkpoint
from deq.data.classes import class_numbers, read_class_names, unnamed_classes
from deq.data.readers.base import ArrayReader
from deq.data.readers.listing import Listing
from deq.training import DataModule
from tests.data.packing import write_numbered_shard
from tests.runs import COLOURS, make_numbered, make_scenes, read_log

DATA = Path(__file__).parent
TWELVE = [str(number) for number in range(12)]


def mapped(labels, names, classes, numbered=False):
    reader = ArrayReader(np.zeros((1, 1, 1, 1)), np.zeros(1, int))
    listing = Listing(reader, names, "", "val", numbered=numbered or names is None)
    return [classes[at] for at in class_numbers(listing, labels, classes)]


@pytest.mark.parametrize(
    ("labels", "names", "classes", "expected"),
    [
        ([2, 10], None, sorted(TWELVE), ["2", "10"]),
        ([1, 3], None, ["1", "2", "3"], ["1", "3"]),
        ([0, 2], None, ["1", "2", "3"], ["1", "3"]),
        ([0, 1], None, ["cat", "dog"], ["cat", "dog"]),
        ([2, 4], sorted(TWELVE), unnamed_classes(12), ["class_10", "class_2"]),
        ([2, 4], sorted(TWELVE), list("abcdefghijkl"), ["k", "c"]),
        ([0, 1], ["01", "02"], ["2", "1"], ["1", "2"]),
        ([0, 1], ["001", "002"], unnamed_classes(2), ["class_0", "class_1"]),
        ([0], ["dog"], ["cat", "dog"], ["dog"]),
    ],
)
def test_labels_that_have_one_meaning(labels, names, classes, expected):
    assert mapped(labels, names, classes) == expected


@pytest.mark.parametrize(
    ("labels", "names", "classes", "message"),
    [
        ([1, 2], None, ["1", "2", "3"], "may mean the class called 1, or the one in place 1"),
        ([0, 1], ["1", "2"], ["cat", "dog", "eel"], "don't begin at 0"),
        ([0], sorted(map(str, range(1, 13))), unnamed_classes(12), "don't begin at 0"),
        ([0], ["crane"], ["crane", "cat", "crane"], "two classes are called crane"),
        ([0], ["7"], ["1", "2", "9"], "none of the training classes"),
    ],
)
def test_labels_that_have_two_meanings_or_none(labels, names, classes, message):
    with pytest.raises(ValueError, match=message):
        mapped(labels, names, classes)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("# pets\r\ncat\r\n\r\n dog # big\r\nC#\r\n#\r\n", ["cat", "dog", "C#", "#"]),
        ("bg\n#1 grade\n## end", ["bg", "#1 grade"]),
        ("#ff0000\n#00ff00", ["#ff0000", "#00ff00"]),
        ("\n# nothing yet\n", None),
    ],
)
def test_a_file_of_names(tmp_path, caplog, text, names):
    (tmp_path / "classes.txt").write_bytes(text.encode("utf-8-sig"))
    assert read_class_names(tmp_path / "classes.txt") == names
    assert ("names no classes" in caplog.text) == (names is None)


def labels_by_shade(data):
    batches = [(x[:, 0, 0, 0] * 255 / 20).round().long().tolist() for x, _ in data.val_dataloader()]
    named = [[data.class_names[label] for label in y] for _, y in data.val_dataloader()]
    return list(map(str, sum(batches, []))), sum(named, [])  # noqa: RUF017


def test_numbered_folders_are_in_order_and_an_earlier_state_keeps_its_own(here, caplog):
    data = DataModule(make_numbered(here / "d"), mean=0, std=1)
    assert data.class_names == TWELVE and "earlier release" in caplog.text
    shades, names = labels_by_shade(data)
    assert shades == names
    data.load_state_dict({"unreadable": []})  # as Lightning's checkpoint of c19afe5 has it
    assert data.class_names == sorted(TWELVE) and labels_by_shade(data) == (shades, names)
    assert DataModule("d", class_names=TWELVE[::-1]).class_names == TWELVE[::-1]
    with pytest.raises(ValueError, match="must hold the data's classes"):
        DataModule("d", class_names=["a", "b"]).train_dataloader()


@pytest.mark.parametrize("val", ["folders", "shard"])
def test_a_run_of_an_earlier_release_keeps_its_order_and_resumes(here, train, command, val):
    make_numbered(here / "d")
    if val == "shard":  # That release took these numbers for places in its order.
        write_numbered_shard(here / "d/val")
    (here / "runs/a").mkdir(parents=True)
    shutil.copy(DATA / f"stopped_numbered_{val}_c19afe5.ckpt", "runs/a/last.ckpt")
    words = (
        "--data.root=d",
        "--model.dropout=0",
        "-s",
        "Picard(max_steps=2,tol=0)",
        "-b",
        "JacobianFree",
    )
    assert "at step 1 of 8" in train(*words).err
    assert read_checkpoint("runs/a")["class_names"] == sorted(TWELVE)
    losses = [float(row["train/loss"]) for row in read_log(here / "runs/a") if row["lr"]]
    assert losses[:3] == pytest.approx([2.452396, 2.556734, 2.565331], rel=2e-3)  # by c19afe5
    train(*words, "--finetune=runs/a", "--trainer.max_steps=1", "--optim.lr=1e-9", name="b")
    weights = [read_checkpoint(f"runs/{name}")["state_dict"]["classifier.weight"] for name in "ab"]
    torch.testing.assert_close(*weights)


def test_a_legend_says_what_numbered_folders_stand_for(here):
    for number, name in enumerate(reversed(COLOURS)):
        (here / "images/val" / name).rename(here / f"images/val/{number}")
    (here / "images/val/classes.txt").write_text("\n".join(reversed(COLOURS)), "utf-8")
    labels = [y for _, y in DataModule("images").val_dataloader()]
    assert torch.cat(labels).tolist() == [2] * 5 + [1] * 5 + [0] * 5


def test_a_run_on_unnamed_masks_resumes_when_a_file_names_them(here, train, command):
    make_scenes(here / "scenes", names=False)
    words = ("--data.root=scenes", "--run.max_minutes=1e-9", "--data.workers=0")
    train(*words)
    (here / "scenes/class_names.txt").write_text("a\nb\nc\nunused")  # Earlier releases ignored it.
    assert "at step 1 of 8" in train(*words).err and "mean IoU" in command("validate", "runs/a").out


def test_a_model_without_names_takes_numbered_folders_by_their_numbers(here, command):
    checkpoint = torch.load(DATA / "stopped_numbered_folders_c19afe5.ckpt")
    checkpoint["class_names"] = unnamed_classes(12)
    checkpoint["state_dict"]["classifier.bias"][2] = 99
    torch.save(checkpoint, "a.ckpt")
    for name in ("0/a", "10/a", "2/a", "2/b"):
        Path("v2", name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (8, 8)).save(f"v2/{name}.png")
    assert json.loads(command("validate", "a.ckpt", "--data.root=v2", "--json").out)["top1"] == 0.5
