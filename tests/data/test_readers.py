"""Class folders, and the data sets that are known by name."""

import gzip
import pickle
import shutil
import threading
import time
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from torchvision import datasets

from deq.config.schema import Config, DataConfig
from deq.data.readers.torchvision_sets import TORCHVISION, torchvision_set
from deq.data.sampler import BatchIndices
from deq.data.splits import open_splits

FASHION = Path("/usr/share/datasets/fashion-mnist")


def splits(**data):
    return open_splits(Config(data=DataConfig(**data)))


def test_clutter_changes_nothing_and_a_missing_class_shifts_no_label(here):
    clean = splits(root="images")
    for folder in (here / "images/train", here / "images/val/green"):
        (folder / ".ipynb_checkpoints").mkdir()
        shutil.copy(here / "images/val/green/0.png", folder / ".ipynb_checkpoints")
        for name in (".DS_Store", "._x.jpg", "Thumbs.db", "notes.txt"):
            (folder / name).write_bytes(b"junk")
    (here / "images/train/green/0.png").rename(here / "images/train/green/0.PNG")
    (here / "images/train/green/loop").symlink_to(here / "images/train/green")
    (here / "images/val/blå").rename(here / "images/val" / unicodedata.normalize("NFD", "blå"))
    shutil.rmtree(here / "images/val/=red")
    messy = splits(root="images")
    assert messy.class_names == ["=red", "blå", "green"] and not messy.unreadable
    assert np.array_equal(messy.train.reader.images, clean.train.reader.images)
    assert messy.val.reader.labels.tolist() == [1] * 5 + [2] * 5


def test_a_wrong_layout_says_what_to_do(here):
    (here / "images/val/green").rename(here / "images/val/gren")
    with pytest.raises(ValueError, match="did you mean green"):
        splits(root="images")
    (here / "images/val").rename(here / "images/dev")
    with pytest.raises(FileNotFoundError, match="did you mean dev"):
        splits(root="images", val_split="devel")
    (here / "images/dev/gren").rename(here / "images/val")
    with pytest.raises(ValueError, match="no class folders; move each image"):
        splits(root="images")


@pytest.mark.parametrize("name", ["cifar10", "cifar100"])
def test_cifar_in_its_official_layout(tmp_path, monkeypatch, name):
    kind = TORCHVISION[name]
    monkeypatch.setattr(datasets.cifar, "check_integrity", lambda path, _: Path(path).exists())
    monkeypatch.setattr(datasets.cifar, "download_and_extract_archive", pytest.fail)
    planes = np.random.default_rng(0).integers(256, size=(2, 3, 32, 32), dtype=np.uint8)
    (folder := tmp_path / kind.base_folder).mkdir()
    labels = "labels" if name == "cifar10" else "fine_labels"
    for file, _ in kind.train_list + kind.test_list:
        (folder / file).write_bytes(pickle.dumps({"data": planes.reshape(2, -1), labels: [2, 0]}))
    (folder / kind.meta["filename"]).write_bytes(pickle.dumps({kind.meta["key"]: list("abc")}))
    data = splits(name=name, root=str(tmp_path))
    batch = data.val[BatchIndices(np.arange(2))]
    assert len(data.train.reader) == 2 * len(kind.train_list) and data.class_names == list("abc")
    assert np.array_equal(batch.images.permute(0, 3, 1, 2), planes) and batch.labels.tolist() == [
        2,
        0,
    ]


@pytest.mark.skipif(not FASHION.exists(), reason="needs Debian's dataset-fashion-mnist")
@pytest.mark.slow
def test_fashion_mnist_bare_and_through_torchvision(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.mnist, "download_and_extract_archive", pytest.fail)
    (raw := tmp_path / "FashionMNIST/raw").mkdir(parents=True)
    for path in FASHION.glob("*.gz"):
        (raw / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    bare, theirs = (splits(name="fashion_mnist", root=str(root)) for root in (FASHION, tmp_path))
    assert (
        bare.train.reader.images.shape == (60_000, 28, 28, 1)
        and bare.class_names[9] == "Ankle boot"
    )
    assert np.array_equal(bare.val.reader.images, theirs.val.reader.images)
    assert np.array_equal(bare.train.reader.labels, theirs.train.reader.labels)


def test_only_one_of_several_downloads(tmp_path, monkeypatch):
    downloads = []

    class Fake:
        data, targets, classes = np.zeros((1, 2, 2), np.uint8), (0,), "ab"

        def __init__(self, root, train, download):
            if not Path(root, "done").exists():
                downloads.append(root)
                time.sleep(0.2)
                Path(root, "done").touch()

    monkeypatch.setitem(TORCHVISION, "mnist", Fake)
    ranks = [
        threading.Thread(target=torchvision_set, args=("mnist", tmp_path, True)) for _ in range(3)
    ]
    for action in (threading.Thread.start, threading.Thread.join):
        for rank in ranks:
            action(rank)
    assert len(downloads) == 1
