"""Open the training and validation images that a config names."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from PIL import Image

from deq._core.advice import log_warning
from deq.config.schema import Config
from deq.data.dataset import BatchDataset, create_dataset
from deq.data.found import Found, find_evaluation, find_splits
from deq.data.images import UnreadableImage, oddity
from deq.data.layout import has_masks
from deq.data.readers.base import ArrayReader
from deq.data.readers.mask_reader import MaskReader

_LARGEST_DEFAULT_CROP = 256


@dataclass
class EarlierReading:
    """How earlier releases read data whose classes are called by numbers, where that differs.

    Attributes:
        class_names: They sorted them as text: 0, 1, 10.
        val_labels: For each class, the label that it had in validation. They took a bare number for
            a place in that order.
    """

    class_names: list[str] | None = None
    val_labels: list[int] | None = None


@dataclass
class Splits:
    """The training and validation images. `config` has the settings that were left to the data."""

    train: BatchDataset
    val: BatchDataset
    class_names: list[str]
    report: str
    config: Config
    earlier: EarlierReading

    @property
    def unreadable(self) -> list[str]:
        """The files that were left out when the images were decoded into memory."""
        readers = (self.train.reader, self.val.reader)
        return [name for s in readers if isinstance(s, ArrayReader) for name in s.unreadable]

    def identity(self, as_earlier: bool = False) -> dict[str, int]:
        """The counts of images, and a checksum of their labels in order."""
        readers = (self.train.reader, self.val.reader)
        train, val = (r.checksums if isinstance(r, MaskReader) else r.labels for r in readers)
        if as_earlier and self.earlier.val_labels:
            val = np.array(self.earlier.val_labels)[val]
        checksum = zlib.crc32(np.concatenate([train, val]).astype("<i8").tobytes())
        return {"training": len(train), "validation": len(val), "labels": checksum}

    def fingerprint(self) -> int:
        """A checksum of a few training images. It tells apart sets that have the same labels."""
        return zlib.crc32(b"".join(image.tobytes() for image in _sample(self.train.reader, 8)))


def _sample(reader: Any, count: int) -> Iterator[Image.Image]:
    for index in np.unique(np.linspace(0, len(reader) - 1, count, dtype=int)).tolist():
        with suppress(UnreadableImage):
            yield reader.image(index)


def open_splits(
    config: Config, known: Iterable[Sequence[str]] = (), unnamed: int | None = None
) -> Splits:
    """Open both splits. `known` and `unnamed` are as in `find_splits`."""
    check_settings(config)
    return splits_of(find_splits(config.data, known, unnamed), config)


def splits_of(found: Found, config: Config) -> Splits:
    """The datasets for what was found. `config` stays as it is."""
    labels: Any = "masks" if found.has_masks else "classes"
    data = replace(config.data, labels=labels, ignore_label=found.ignore_label)
    train, val, names = found.train.reader, found.val.reader, found.classes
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
    config = replace(config, data=data)
    _warn_of_oddities(train, val)
    datasets = create_dataset(train, config, True), create_dataset(val, config, False)
    earlier = EarlierReading()
    if not found.train.numbered and found.train.names != names:
        earlier.class_names = found.train.names
    if found.val.names is None and not found.has_masks and all(map(str.isdecimal, names)):
        earlier.val_labels = list(map(int, names))
    return Splits(*datasets, names, str(found), config, earlier)


def open_evaluation(
    config: Config, classes: list[str], root: str | None, split: str | None
) -> tuple[BatchDataset, str]:
    """The images to measure a trained model on, and where they are from."""
    listing, source = find_evaluation(config.data, classes, root, split)
    _warn_of_oddities(listing.reader)
    return create_dataset(listing.reader, config, False), source


def _warn_of_oddities(*readers: Any) -> None:
    """The images of a set mostly come from one tool, so a few stand for all."""
    found = {oddity(image): image for reader in readers for image in _sample(reader, 12)}
    for problem, image in found.items():
        if problem is not None:
            name = getattr(image, "filename", "")
            log_warning(f"{name} {problem}. Others may be alike", "part-of-an-image-is-lost")


def check_settings(config: Config) -> None:
    """Raise for a setting that would have no effect on this kind of label."""
    data, optim = config.data, config.optim
    if has_masks(data):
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
