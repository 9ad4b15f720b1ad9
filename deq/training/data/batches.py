"""Batches as pure functions of a ticket, so that any step can be redone on any number of ranks."""

from __future__ import annotations

import random
from typing import Any, NamedTuple

import numpy as np
import torch
from timm.data.auto_augment import rand_augment_transform
from timm.data.transforms import RandomResizedCropAndInterpolation
from torch import Tensor
from torch.utils.data import Dataset
from torchvision import transforms

from deq.models.images import Preprocess, UnreadableImage, pixels
from deq.training.config import DataConfig
from deq.training.data.sources import Arrays, Source

IGNORED = -100
"""The label of padding and of unreadable images in validation."""


class Ticket(NamedTuple):
    """Which images make up a batch, where −1 is padding, and a seed for augmenting each."""

    indices: np.ndarray
    seeds: np.ndarray | None = None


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
            images = self._augment(images, ticket.seeds)
        return Batch(torch.from_numpy(images), torch.from_numpy(labels))

    def _augment(self, images: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        pad, steps = self.config.padding, np.arange(images.shape[1])
        seeds, top = np.divmod(seeds[:, None], 2 * pad + 1)
        seeds, left = np.divmod(seeds, 2 * pad + 1)
        flipped = (seeds % 2 == 1) & (self.config.augment == "crop_flip")
        rows, columns = top + steps, left + np.where(flipped, steps[::-1], steps)
        padded = np.pad(images, ((0, 0), (pad, pad), (pad, pad), (0, 0)))
        return padded[np.arange(len(images))[:, None, None], rows[:, :, None], columns[:, None]]


class ImageBatches(Dataset[Batch]):
    """Images decoded and transformed one by one."""

    def __init__(self, source: Source, config: DataConfig, transform: Preprocess) -> None:
        self.source, self.transform, self.limit = source, transform, config.max_unreadable
        steps: list[Any] = [transform.crop]
        if config.augment == "resized_crop":
            steps = [RandomResizedCropAndInterpolation(transform.size)]
        elif config.augment != "none":
            steps.append(transforms.RandomCrop(transform.size, padding=config.padding))
        if config.augment in ("crop_flip", "resized_crop"):
            steps.append(transforms.RandomHorizontalFlip())
        if config.randaugment:
            steps.append(_rand_augment(config.randaugment, transform))
        self.augment = transforms.Compose(steps)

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


def _rand_augment(policy: str, transform: Preprocess) -> Any:
    fill = tuple(round(255 * mean) for mean in transform.mean)
    try:
        return rand_augment_transform(
            policy, {"translate_const": int(0.45 * transform.size), "img_mean": fill}
        )
    except (AssertionError, ValueError):
        raise ValueError(f"data.randaugment must be like rand-m9-mstd0.5, got {policy}") from None


def seed_cpu(seed: int) -> None:
    """Seed the three generators that timm and torchvision draw from."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
