"""Augment an image and its mask together."""

from __future__ import annotations

import math

import numpy as np
from PIL import Image

from deq.config.schema import DataConfig
from deq.data.augmentation import jitter_colours
from deq.data.images import Preprocess, crop_size, pixels
from deq.data.readers.base import IGNORE_INDEX


def augment_pair(
    image: Image.Image, mask: np.ndarray, seed: int, config: DataConfig, transform: Preprocess
) -> tuple[np.ndarray, np.ndarray]:
    """A random crop of both, scaled and flipped as `config.augment` says. Where the image is
    smaller than the crop, the rest has the mean colour and no label."""
    random, size = np.random.default_rng(seed), crop_size(config.image_size)
    scale = 1.0
    if config.augment == "resized_crop":
        scale = math.exp(random.uniform(*np.log(config.scale_range)))
    (top, bottom, rows), (left, right, columns) = (
        _window(whole, wanted, scale, random) for whole, wanted in zip(mask.shape, size)
    )
    # Only the window is resized, which for a large image is much less work.
    inner = (columns.stop - columns.start, rows.stop - rows.start)
    box = (left, top, right, bottom)
    part = image.resize(inner, Image.Resampling.BILINEAR, box)
    images = np.empty((*size, len(transform.mean)), dtype=np.uint8)
    images[:] = [round(255 * mean) for mean in transform.mean]
    images[rows, columns] = pixels(jitter_colours(part, config.color_jitter, random))
    labels = np.full(size, IGNORE_INDEX, dtype=np.int64)
    nearest = Image.fromarray(mask).resize(inner, Image.Resampling.NEAREST, box)
    labels[rows, columns] = np.asarray(nearest)
    if config.augment in ("crop_flip", "resized_crop") and random.random() < 0.5:
        return images[:, ::-1], labels[:, ::-1]
    return images, labels


def _window(
    whole: int, wanted: int, scale: float, random: np.random.Generator
) -> tuple[float, float, slice]:
    """Along one axis: where the crop begins and ends in the image, and where that lands."""
    scaled = max(round(whole * scale), 1)
    length = min(scaled, wanted)
    start, place = (int(random.integers(side - length + 1)) for side in (scaled, wanted))
    return start * whole / scaled, (start + length) * whole / scaled, slice(place, place + length)
