"""CIFAR, MNIST and Fashion-MNIST, in torchvision's layout."""

from __future__ import annotations

import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from filelock import FileLock
from torchvision import datasets

from deq.data.files import entries, walk
from deq.data.readers.base import ArrayReader
from deq.data.readers.idx import read_idx

TORCHVISION = {
    "cifar10": datasets.CIFAR10,
    "cifar100": datasets.CIFAR100,
    "mnist": datasets.MNIST,
    "fashion_mnist": datasets.FashionMNIST,
}
_DOWNLOADS = ("cifar-10", "MNIST", "FashionMNIST", "KMNIST", "EMNIST", "QMNIST")
_NOTES = (".txt", ".md", ".yaml", ".yml", ".json", ".py", ".sh", ".log", "readme")


def holds_set(name: str, root: Path) -> bool:
    """Whether `root` has this set's files, unpacked or not."""
    kind = TORCHVISION[name]
    if issubclass(kind, datasets.MNIST):
        return (root / kind.__name__ / "raw").is_dir() or any(root.glob("*-images-idx3-ubyte*"))
    return (root / kind.base_folder).is_dir() or (root / kind.filename).exists()


def holds_other_data(root: Path) -> bool:
    """Whether `root` has anything but notes and torchvision's downloads."""
    return any(
        not file.name.lower().endswith(_NOTES)
        for entry in entries(root)
        if not entry.name.startswith(_DOWNLOADS)
        for file in (walk(entry.path) if entry.is_dir() else [entry])
    )


def torchvision_set(name: str, root: Path, train: bool) -> tuple[ArrayReader, list[str]]:
    """One of torchvision's sets, downloaded if need be, or its bare IDX files in `root`."""
    kind = TORCHVISION[name]
    prefix = "train" if train else "t10k"
    if issubclass(kind, datasets.MNIST) and any(root.glob(f"{prefix}-images-idx3-ubyte*")):
        images = read_idx(root / f"{prefix}-images-idx3-ubyte")
        labels, classes = read_idx(root / f"{prefix}-labels-idx1-ubyte"), kind.classes
    else:
        root.mkdir(parents=True, exist_ok=True)
        # Whoever comes first downloads; the other ranks, nodes and jobs wait and find the files.
        with FileLock(root / f".{name}.lock") if os.access(root, os.W_OK) else nullcontext():
            try:
                data = kind(str(root), train=train, download=True)
            except (OSError, RuntimeError) as error:
                reason = " ".join(str(error).split())[:200]
                raise OSError(
                    f"{name} is not in {root} and could not be downloaded ({reason}); "
                    "point --data.root at a copy, or at class folders"
                ) from error
        images, labels, classes = np.asarray(data.data), np.asarray(data.targets), data.classes
    images = images.reshape(*images.shape[:3], -1)
    return ArrayReader(images, labels.astype(np.int64)), list(classes)
