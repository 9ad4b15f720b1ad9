"""Open the training and validation images that a config names."""

from __future__ import annotations

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from deq.config.schema import Config
from deq.data.dataset import BatchDataset, create_dataset
from deq.data.readers.base import ArrayReader
from deq.data.readers.factory import find_splits


@dataclass
class Splits:
    """The training and validation images."""

    train: BatchDataset
    val: BatchDataset
    class_names: list[str]
    report: str

    @property
    def unreadable(self) -> list[str]:
        """The files that were left out when the images were decoded into memory."""
        readers = (self.train.reader, self.val.reader)
        return [name for s in readers if isinstance(s, ArrayReader) for name in s.unreadable]

    def identity(self) -> dict[str, int]:
        """The counts of images, and a checksum of their labels in order."""
        train, val = self.train.reader.labels, self.val.reader.labels
        checksum = zlib.crc32(np.concatenate([train, val]).astype("<i8").tobytes())
        return {"training": len(train), "validation": len(val), "labels": checksum}


def open_splits(config: Config) -> Splits:
    """Open both splits, and fill in the settings that were left to the data."""
    data = config.data
    found = find_splits(data)
    train, val, names = found.train.reader, found.val.reader, found.class_names
    if data.num_classes not in (None, len(names)):
        raise ValueError(
            f"the data has {len(names)} classes, but the model is set to {data.num_classes}; "
            f"pass --data.num_classes {len(names)}, or check the folders"
        )
    if len(names) < 2:
        raise ValueError(f"the data has only the class {names[0]}; training needs two or more")
    size, channels = train.images.shape[2:] if isinstance(train, ArrayReader) else (32, 3)
    channels = next((len(v) for v in (data.mean, data.std) if _is_list(v)), channels)
    if data.name != "digits" or data.root is not None:  # so that `validate` finds it from anywhere
        data.root = os.path.abspath(Path(data.root or "data").expanduser())
    data.num_classes, data.image_size = len(names), data.image_size or size
    mean, std = _by_channel(data.mean, 0.5, channels), _by_channel(data.std, 0.25, channels)
    data.mean, data.std = mean, std
    if len(mean) != len(std) or channels not in (1, 3):
        raise ValueError("data.mean and data.std must both have 1 value for grey, or 3 for colour")
    datasets = create_dataset(train, config, True), create_dataset(val, config, False)
    return Splits(*datasets, names, str(found))


def _is_list(value: Any) -> TypeGuard[Sequence[float]]:
    return isinstance(value, Sequence) and len(value) > 0


def _by_channel(value: Any, default: float, channels: int) -> tuple[float, ...]:
    if _is_list(value):
        return tuple(value)
    return (float(value) if isinstance(value, int | float) else default,) * channels
