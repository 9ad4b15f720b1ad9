"""Batches as pure functions of a ticket, so that any step can be redone on any number of ranks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from deq.config.schema import Config, DataConfig
from deq.data.augmentation import seed_cpu, shift_and_flip, training_transform
from deq.data.images import Preprocess, UnreadableImage, build_transform, pixels
from deq.data.readers.base import Arrays, Source, decode
from deq.data.sampler import Ticket

_SMALL_IMAGE, _CACHE_BYTES = 64, 2**31

IGNORED = -100
"""The label of padding and of unreadable images in validation."""


class Batch(NamedTuple):
    """uint8 images as `(batch, height, width, channels)`, their labels, and files that failed."""

    images: Tensor
    labels: Tensor
    unreadable: tuple[str, ...] = ()


class ArrayBatches(Dataset[Batch]):
    """Small images in memory, shifted and flipped a whole batch at a time."""

    def __init__(self, source: Arrays, config: DataConfig) -> None:
        self.source, self.config = source, config

    def __getitem__(self, ticket: Ticket) -> Batch:
        images = self.source.images[ticket.indices]
        labels = np.where(ticket.indices < 0, IGNORED, self.source.labels[ticket.indices])
        if ticket.seeds is not None and self.config.augment != "none":
            images = shift_and_flip(images, ticket.seeds, self.config)
        return Batch(torch.from_numpy(images), torch.from_numpy(labels))


class ImageBatches(Dataset[Batch]):
    """Images decoded and transformed one by one."""

    def __init__(self, source: Source, config: DataConfig, transform: Preprocess) -> None:
        self.source, self.transform, self.limit = source, transform, config.max_unreadable
        self.augment = training_transform(config, transform)

    def __getitem__(self, ticket: Ticket) -> Batch:
        size, channels = self.transform.size, len(self.transform.mean)
        images = np.zeros((len(ticket.indices), size, size, channels), dtype=np.uint8)
        labels = np.full(len(images), IGNORED)
        unreadable = []
        for slot in np.flatnonzero(ticket.indices >= 0):
            # In training the next image stands in, so that all ranks keep full batches.
            for shift in range(1 if ticket.seeds is None else self.limit + 1):
                index = (ticket.indices[slot] + shift) % len(self.source)
                try:
                    image = self.transform.convert(self.source.image(index))
                except UnreadableImage as error:
                    unreadable.append(str(error))
                    continue
                if ticket.seeds is None:
                    image = self.transform.crop(image)
                else:
                    seed_cpu(int(ticket.seeds[slot]))
                    image = self.augment(image)
                images[slot], labels[slot] = pixels(image), self.source.labels[index]
                break
        return Batch(torch.from_numpy(images), torch.from_numpy(labels), tuple(unreadable))


Batches = ArrayBatches | ImageBatches


def batches(source: Source, config: Config, train: bool) -> Batches:
    """Hold small images in memory, unless they are to be augmented one by one."""
    data, transform = config.data, build_transform(config.to_dict())
    needed = len(source) * transform.size**2 * len(transform.mean)
    if transform.size > _SMALL_IMAGE or needed > _CACHE_BYTES:
        return ImageBatches(source, data, transform)
    if train and (data.randaugment or data.augment == "resized_crop"):
        return ImageBatches(source, data, transform)
    arrays = decode(source, transform)
    if not len(arrays):
        raise ValueError(f"no image could be read; the first is {arrays.unreadable[0]}")
    return ArrayBatches(arrays, data)
