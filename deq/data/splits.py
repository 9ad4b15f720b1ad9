"""Open the training and validation images that a config names."""

from __future__ import annotations

import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from deq.config.schema import Config
from deq.data.dataset import BatchDataset, create_dataset
from deq.data.images import UnreadableImage
from deq.data.readers.base import ArrayReader
from deq.data.readers.factory import find_splits, find_validation
from deq.data.readers.listing import describe, unnamed_classes
from deq.data.readers.mask_factory import find_mask_splits, find_mask_validation, has_masks
from deq.data.readers.mask_reader import MaskReader

_LARGEST_DEFAULT_CROP = 256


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
        readers = (self.train.reader, self.val.reader)
        train, val = (r.checksums if isinstance(r, MaskReader) else r.labels for r in readers)
        checksum = zlib.crc32(np.concatenate([train, val]).astype("<i8").tobytes())
        return {"training": len(train), "validation": len(val), "labels": checksum}

    def fingerprint(self) -> int:
        """A checksum of a few training images. It tells apart sets that have the same labels."""
        reader, checksum = self.train.reader, 0
        for index in np.linspace(0, len(reader) - 1, 8, dtype=int).tolist():
            with suppress(UnreadableImage):
                checksum = zlib.crc32(reader.image(index).tobytes(), checksum)
        return checksum


def open_splits(config: Config) -> Splits:
    """Open both splits, and fill in the settings that were left to the data."""
    data = config.data
    data.labels = "masks" if has_masks(data.labels, data.root) else "classes"
    _check_settings(config)
    train: Any
    val: Any
    if data.labels == "masks":
        train, val, names, report = find_mask_splits(data)
    else:
        found = find_splits(data)
        train, val, names = found.train.reader, found.val.reader, found.class_names
        report = str(found)
    if data.num_classes not in (None, len(names)):
        raise ValueError(
            f"the data has {len(names)} classes, but the model is set to {data.num_classes}; "
            f"pass --data.num_classes {len(names)}, or check the folders"
        )
    if len(names) < 2:
        raise ValueError(f"the data has only the class {names[0]}; training needs two or more")
    size, channels = train.images.shape[2:] if isinstance(train, ArrayReader) else (32, 3)
    if isinstance(train, MaskReader):
        size = min(int(np.median(train.sizes.min(1))), _LARGEST_DEFAULT_CROP)
    channels = next((len(v) for v in (data.mean, data.std) if _is_list(v)), channels)
    if data.name != "digits" or data.root is not None:  # so that `validate` finds it from anywhere
        data.root = os.path.abspath(Path(data.root or "data").expanduser())
    data.num_classes, data.image_size = len(names), data.image_size or size
    mean, std = _by_channel(data.mean, 0.5, channels), _by_channel(data.std, 0.25, channels)
    data.mean, data.std = mean, std
    if len(mean) != len(std) or channels not in (1, 3):
        raise ValueError("data.mean and data.std must both have 1 value for grey, or 3 for colour")
    datasets = create_dataset(train, config, True), create_dataset(val, config, False)
    return Splits(*datasets, names, report)


def open_evaluation(
    config: Config, classes: list[str], root: str | None, split: str | None
) -> tuple[BatchDataset, str]:
    """The images to measure a trained model on, and where they are from."""
    if config.data.labels == "masks":
        reader, source = find_mask_validation(config.data, classes, root, split)
        return create_dataset(reader, config, False), source
    if root is not None and has_masks("auto", root):
        raise ValueError(f"{root} holds images with masks, but the model is a classifier")
    named = classes != unnamed_classes(len(classes))
    listing = find_validation(config.data, classes if named else None, root, split)
    if listing.names is None:
        listing.label_by(classes)
    elif len(listing.names) != len(classes):
        raise ValueError(
            f"the data has {len(listing.names)} classes, but the checkpoint {len(classes)}"
        )
    passed = f"; passed over {describe(listing.passed_over)}" if listing.passed_over else ""
    return create_dataset(listing.reader, config, False), listing.source + passed


def _check_settings(config: Config) -> None:
    """Raise for a setting that would have no effect on this kind of label."""
    data, optim = config.data, config.optim
    if data.labels == "masks":
        unsuited = ("randaugment", "mixup", "cutmix", "random_erasing")
        if wrong := [name for name in unsuited if getattr(data, name)]:
            raise ValueError(f"data.{wrong[0]} does not work with masks; unset it")
        if data.scale_range[0] > data.scale_range[1]:
            raise ValueError(
                f"data.scale_range must be [least, most], got {list(data.scale_range)}"
            )
    elif optim.class_weights or optim.class_balance:
        raise ValueError("optim.class_weights and optim.class_balance are for data with masks")
    elif not isinstance(data.image_size, int | None):
        raise ValueError("data.image_size must be one number, unless the data has masks")


def _is_list(value: Any) -> TypeGuard[Sequence[float]]:
    return isinstance(value, Sequence) and len(value) > 0


def _by_channel(value: Any, default: float, channels: int) -> tuple[float, ...]:
    if _is_list(value):
        return tuple(value)
    return (float(value) if isinstance(value, int | float) else default,) * channels
