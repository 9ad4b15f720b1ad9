"""The data sets that are known by name."""

from __future__ import annotations

import gzip
import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from filelock import FileLock
from torchvision import datasets

from deq.training.data.sources import Arrays

TORCHVISION = {
    "cifar10": datasets.CIFAR10,
    "cifar100": datasets.CIFAR100,
    "mnist": datasets.MNIST,
    "fashion_mnist": datasets.FashionMNIST,
}


def digits(train: bool) -> tuple[Arrays, list[str]]:
    """scikit-learn's 8 × 8 digits, with every fifth image held out."""
    from sklearn.datasets import load_digits  # slow to import, and only this needs it

    data = load_digits()
    chosen = (np.arange(len(data.target)) % 5 != 0) == train
    images = (data.images[chosen, :, :, None] * (255 / 16)).round().astype(np.uint8)
    return Arrays(images, data.target[chosen].astype(np.int64)), list("0123456789")


def torchvision_set(name: str, root: Path, train: bool) -> tuple[Arrays, list[str]]:
    """One of torchvision's sets, downloaded if need be, or its bare IDX files in `root`."""
    kind = TORCHVISION[name]
    prefix = "train" if train else "t10k"
    if issubclass(kind, datasets.MNIST) and any(root.glob(f"{prefix}-images-idx3-ubyte*")):
        images = _read_idx(root / f"{prefix}-images-idx3-ubyte")
        labels, classes = _read_idx(root / f"{prefix}-labels-idx1-ubyte"), kind.classes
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
    return Arrays(images, labels.astype(np.int64)), list(classes)


def _read_idx(path: Path) -> np.ndarray:
    try:
        data = (
            path.read_bytes() if path.exists() else gzip.decompress(Path(f"{path}.gz").read_bytes())
        )
        shape = np.frombuffer(data, ">i4", count=data[3], offset=4)
        return np.frombuffer(data, np.uint8, offset=4 + 4 * len(shape)).reshape(shape).copy()
    except (EOFError, ValueError, IndexError, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is truncated, or no IDX file") from error
