"""Training augmentations, each determined by a seed."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image, ImageEnhance
from timm.data.auto_augment import rand_augment_transform
from timm.data.random_erasing import RandomErasing
from timm.data.transforms import RandomResizedCropAndInterpolation
from torchvision import transforms

from deq.config.schema import DataConfig
from deq.data.images import Preprocess
from deq.data.seeds import keeping_generators, seed_cpu


def shift_and_flip(images: np.ndarray, seeds: np.ndarray, config: DataConfig) -> np.ndarray:
    """Augment a whole uint8 batch at once, each image by its own seed."""
    pad, (count, height, width, channels) = config.padding, images.shape
    seeds, top = np.divmod(seeds, 2 * pad + 1)
    seeds, left = np.divmod(seeds, 2 * pad + 1)
    flipped = (seeds % 2 == 1) & (config.augment == "crop_flip")
    padded = np.pad(images, ((0, 0), (pad, pad), (pad, pad), (0, 0)))
    # Whole rows are copied at once, which is five times as fast as pixel by pixel.
    rows = padded.reshape(count, height + 2 * pad, -1)
    crops = sliding_window_view(rows, (height, width * channels), axis=(1, 2))
    shifted = crops[np.arange(count), top, left * channels]
    mirror = np.arange(width * channels).reshape(width, channels)[::-1].ravel()
    shifted[flipped] = shifted[flipped].take(mirror, axis=2)
    return shifted.reshape(images.shape)


def training_transform(config: DataConfig, transform: Preprocess) -> transforms.Compose:
    """The augmentation of one PIL image. It draws from the generators that `seed_cpu` seeds."""
    steps: list[Any] = [transform.crop]
    if config.augment == "resized_crop":
        steps = [RandomResizedCropAndInterpolation(transform.size)]
    elif config.augment != "none":
        steps.append(transforms.RandomCrop(transform.size, padding=config.padding))
    if config.augment in ("crop_flip", "resized_crop"):
        steps.append(transforms.RandomHorizontalFlip())
    if config.color_jitter:
        steps.append(partial(jitter_colours, share=config.color_jitter))
    if config.randaugment:
        steps.append(_rand_augment(config.randaugment, transform))
    return transforms.Compose(steps)


def jitter_colours(image: Image.Image, share: float, generator: Any = np.random) -> Image.Image:
    """Change brightness, contrast and saturation, each by up to `share`."""
    if share:
        for kind in (ImageEnhance.Brightness, ImageEnhance.Contrast, ImageEnhance.Color):
            image = kind(image).enhance(generator.uniform(1 - share, 1 + share))
    return image


def erase(images: np.ndarray, seeds: np.ndarray, config: DataConfig) -> None:
    """timm's random erasing, in place in a uint8 batch. So it costs a GPU no kernels."""
    draw = RandomErasing(1.0, mode="pixel", device="cpu")
    mean, std = (255 * np.array(values) for values in (config.mean, config.std))
    with keeping_generators():
        for image, seed in zip(images, seeds.tolist()):
            own = np.random.default_rng([seed, 1])  # apart from the draws of the crop
            if own.random() < config.random_erasing:
                seed_cpu(int(own.integers(2**62)))
                blank = torch.full(image.shape, torch.nan)
                draw(blank.permute(2, 0, 1))
                noise = (blank.numpy() * std + mean).round().clip(0, 255)
                image[:] = np.where(np.isnan(noise), image, noise)


def _rand_augment(policy: str, transform: Preprocess) -> Any:
    fill = tuple(round(255 * mean) for mean in transform.mean)
    try:
        return rand_augment_transform(
            policy, {"translate_const": int(0.45 * transform.size), "img_mean": fill}
        )
    except (AssertionError, ValueError):
        raise ValueError(f"data.randaugment must be like rand-m9-mstd0.5, got {policy}") from None
