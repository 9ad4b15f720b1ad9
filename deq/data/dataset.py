"""Datasets that are indexed by a whole batch.

A batch depends only on its indices and seeds, so any step can be redone on any number of ranks.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from deq.config.schema import Config, DataConfig
from deq.data.augmentation import erase, shift_and_flip, training_transform
from deq.data.images import Preprocess, UnreadableImage, build_transform, pixels
from deq.data.mask_augmentation import augment_pair
from deq.data.readers.base import IGNORE_INDEX, ArrayReader, Reader, decode
from deq.data.readers.mask_reader import MaskReader
from deq.data.sampler import BatchIndices
from deq.data.seeds import keeping_generators, seed_cpu

_SMALL_IMAGE, _CACHE_BYTES = 64, 2**31
_EVALUATION_PIXELS = 2**21  # one Cityscapes image


class Batch(NamedTuple):
    """uint8 images as `(batch, height, width, channels)`, their labels, and files that failed."""

    images: Tensor
    labels: Tensor
    unreadable: tuple[str, ...] = ()

    def labelled(self) -> tuple[Tensor, Tensor]:
        """The images and labels, without the rows of padding and of unreadable images."""
        if self.labels.ndim > 1 or (kept := self.labels != IGNORE_INDEX).all():
            return self.images, self.labels
        return self.images[kept], self.labels[kept]


class ArrayDataset(Dataset[Batch]):
    """Small images in memory, shifted and flipped a whole batch at a time."""

    def __init__(self, reader: ArrayReader, config: DataConfig) -> None:
        self.reader, self.config = reader, config

    def __getitem__(self, batch: BatchIndices) -> Batch:
        images = self.reader.images[batch.indices]
        labels = np.where(batch.indices < 0, IGNORE_INDEX, self.reader.labels[batch.indices])
        if batch.seeds is not None and self.config.augment != "none":
            images = shift_and_flip(images, batch.seeds, self.config)
        if batch.seeds is not None and self.config.random_erasing:
            erase(images, batch.seeds, self.config)
        return Batch(torch.from_numpy(images), torch.from_numpy(labels))


class ImageDataset(Dataset[Batch]):
    """Images decoded and transformed one by one."""

    def __init__(self, reader: Reader, config: DataConfig, transform: Preprocess) -> None:
        self.reader, self.transform, self.limit = reader, transform, config.max_unreadable
        self.augment, self.config = training_transform(config, transform), config

    @keeping_generators()
    def __getitem__(self, batch: BatchIndices) -> Batch:
        size, channels = self.transform.size, len(self.transform.mean)
        images = np.zeros((len(batch.indices), size, size, channels), dtype=np.uint8)
        labels = np.full(len(images), IGNORE_INDEX)
        unreadable = []
        for slot in np.flatnonzero(batch.indices >= 0).tolist():
            for index in _candidates(batch, slot, len(self.reader), self.limit):
                try:
                    image = self.transform.convert(self.reader.image(index))
                except UnreadableImage as error:
                    unreadable.append(str(error))
                    continue
                if batch.seeds is None:
                    image = self.transform.crop(image)
                else:
                    seed_cpu(int(batch.seeds[slot]))
                    image = self.augment(image)
                images[slot], labels[slot] = pixels(image), self.reader.labels[index]
                break
        if batch.seeds is not None and self.config.random_erasing:
            erase(images, batch.seeds, self.config)
        return Batch(torch.from_numpy(images), torch.from_numpy(labels), tuple(unreadable))


class MaskDataset(Dataset[Batch]):
    """Images with masks: random crops in training, and otherwise whole. A batch has no rows for
    padding or for unreadable images."""

    def __init__(self, reader: MaskReader, config: DataConfig, transform: Preprocess) -> None:
        self.reader, self.config, self.transform = reader, config, transform

    def __getitem__(self, batch: BatchIndices) -> Batch:
        pairs, unreadable = [], []
        for slot in np.flatnonzero(batch.indices >= 0).tolist():
            for index in _candidates(batch, slot, len(self.reader), self.config.max_unreadable):
                try:
                    image = self.transform.convert(self.reader.image(index))
                    mask = self.reader.mask(index)
                    if image.size != mask.shape[::-1]:
                        raise UnreadableImage(
                            f"{self.reader.paths(index)[0]} (not its mask's size)"
                        )
                except UnreadableImage as error:
                    unreadable.append(str(error))
                    continue
                if batch.seeds is None:
                    pairs.append((pixels(image), mask))
                else:
                    seed = int(batch.seeds[slot])
                    pairs.append(augment_pair(image, mask, seed, self.config, self.transform))
                break
        if not pairs:
            images = torch.zeros(0, 1, 1, len(self.transform.mean), dtype=torch.uint8)
            return Batch(images, torch.zeros(0, 1, 1, dtype=torch.int64), tuple(unreadable))
        images, masks = (torch.from_numpy(np.stack(side)) for side in zip(*pairs))
        return Batch(images, masks.long(), tuple(unreadable))


BatchDataset = ArrayDataset | ImageDataset | MaskDataset


def _candidates(batch: BatchIndices, slot: int, count: int, limit: int) -> Iterator[int]:
    """The images to try for one place in a batch. In training, the following ones replace an
    unreadable one, so that the batch stays full."""
    for shift in range(1 if batch.seeds is None else limit + 1):
        yield (batch.indices[slot] + shift) % count


def evaluation_batch(data: BatchDataset, most: int) -> int:
    """How many images to evaluate at once. Whole images of several sizes go one by one, since
    padding them would change the results."""
    if not isinstance(data, MaskDataset):
        return most
    sizes = data.reader.sizes
    fitting = _EVALUATION_PIXELS // int(sizes[0].prod())
    return max(min(most, fitting), 1) if (sizes == sizes[0]).all() else 1


def create_dataset(reader: Reader | MaskReader, config: Config, train: bool) -> BatchDataset:
    """Hold small images in memory, unless they are to be augmented one by one."""
    data, transform = config.data, build_transform(config.to_dict())
    if isinstance(reader, MaskReader):
        return MaskDataset(reader, data, transform)
    needed = len(reader) * transform.size**2 * len(transform.mean)
    if transform.size > _SMALL_IMAGE or needed > _CACHE_BYTES:
        return ImageDataset(reader, data, transform)
    if train and (data.randaugment or data.color_jitter or data.augment == "resized_crop"):
        return ImageDataset(reader, data, transform)
    arrays = decode(reader, transform)
    if not len(arrays):
        raise ValueError(f"no image could be read; the first is {arrays.unreadable[0]}")
    return ArrayDataset(arrays, data)
