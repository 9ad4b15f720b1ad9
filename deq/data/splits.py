"""Open the training and validation images that a config names."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from deq.config.schema import Config
from deq.data.dataset import BatchDataset, create_dataset
from deq.data.readers.base import ArrayReader
from deq.data.readers.factory import create_reader


@dataclass
class Splits:
    """The training and validation images."""

    train: BatchDataset
    val: BatchDataset
    class_names: list[str]

    @property
    def unreadable(self) -> list[str]:
        """The files that were left out when the images were decoded into memory."""
        readers = (self.train.reader, self.val.reader)
        return [name for s in readers if isinstance(s, ArrayReader) for name in s.unreadable]


def open_splits(config: Config) -> Splits:
    """Open both splits, and fill in the settings that were left to the data."""
    data = config.data
    train, names = create_reader(data, True)
    val, _ = create_reader(data, False, names)
    if data.num_classes not in (None, len(names)):
        raise ValueError(
            f"the data has {len(names)} classes, but the model is set to {data.num_classes}; "
            f"pass --data.num_classes {len(names)}, or check the folders"
        )
    if len(names) < 2:
        raise ValueError(f"the data has only the class {names[0]}; training needs two or more")
    size, channels = train.images.shape[2:] if isinstance(train, ArrayReader) else (32, 3)
    channels = len(data.mean or data.std or range(channels))
    if data.name != "digits" or data.root is not None:  # so that `validate` finds it from anywhere
        data.root = os.path.abspath(Path(data.root or "data").expanduser())
    data.num_classes, data.image_size = len(names), data.image_size or size
    data.mean, data.std = data.mean or (0.5,) * channels, data.std or (0.25,) * channels
    if len(data.mean) != len(data.std) or channels not in (1, 3):
        raise ValueError("data.mean and data.std must both have 1 value for grey, or 3 for colour")
    return Splits(create_dataset(train, config, True), create_dataset(val, config, False), names)
