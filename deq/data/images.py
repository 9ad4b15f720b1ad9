"""From an image file, however it was saved, to a model's input."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torchvision.transforms import functional

_ENDINGS = "jpg jpeg jpe jfif png bmp gif tif tiff webp ppm pgm pbm avif"
_SUFFIXES = tuple(f".{ending}" for ending in _ENDINGS.split())
# Not every format that Pillow knows: some would start an outside program.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")


class UnreadableImage(OSError):
    """An image file could not be decoded."""


def entries(folder: str | Path) -> list[os.DirEntry[str]]:
    """What a folder holds, sorted, without hidden files and the clutter of file managers."""
    with os.scandir(folder) as found:
        kept = [e for e in found if e.name[0] != "." and e.name not in ("__MACOSX", "@eaDir")]
    return sorted(kept, key=lambda entry: entry.name)


def is_image(entry: os.DirEntry[str]) -> bool:
    """Whether a file is named like an image."""
    return entry.name.lower().endswith(_SUFFIXES) and not entry.is_dir()


def image_files(folder: str | Path, _above: tuple[str, ...] = ()) -> Iterator[str]:
    """The images in a folder and below it, in a fixed order."""
    real = os.path.realpath(folder)
    if real in _above:  # a link that points back up
        return
    for entry in entries(folder):
        if is_image(entry):
            yield entry.path
        elif entry.is_dir():
            yield from image_files(entry.path, (*_above, real))


def open_image(path: str | Path) -> Image.Image:
    """Decode a file by its content, whatever its name says."""
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as image:
            image.load()
            return image
    except Exception as error:  # decoders raise all kinds
        raise UnreadableImage(f"{path} ({error})") from None


@dataclass(frozen=True)
class Preprocess:
    """The transform for evaluation. Call it on a PIL image or a path to get a model's input.

    Args:
        size: The side of the square centre crop.
        crop_ratio: The crop's share of the image's shorter side.
        mean: What to subtract from each channel, on a scale of 0 to 1. One channel means grey.
        std: What to divide each channel by.
    """

    size: int
    crop_ratio: float
    mean: tuple[float, ...]
    std: tuple[float, ...]

    def __call__(self, image: Image.Image | str | Path) -> Tensor:
        if not isinstance(image, Image.Image):
            image = open_image(image)
        return self.normalize(torch.from_numpy(pixels(self.crop(self.convert(image))))[None])[0]

    def convert(self, image: Image.Image) -> Image.Image:
        """The image as a viewer shows it: upright, on white, and in 8-bit grey or RGB."""
        try:
            image = ImageOps.exif_transpose(image)
        except Exception:  # the pixels are fine even where the metadata is not
            image = image.copy()
        if image.mode.startswith("I") or image.mode == "F":
            values = np.nan_to_num(np.asarray(image, dtype=np.float32))
            # Pillow's own conversion would clip these at 255.
            scale = 1 / 257 if image.mode != "F" else 255 if values.max() <= 1 else 1
            image = Image.fromarray((values * scale).round().clip(0, 255).astype(np.uint8))
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        return image.convert("L" if len(self.mean) == 1 else "RGB")

    def crop(self, image: Image.Image) -> Image.Image:
        """Resize the shorter side, and cut out the centre."""
        side = round(self.size / self.crop_ratio)
        if image.size == (side, side) == (self.size, self.size):
            return image
        return functional.center_crop(functional.resize(image, [side]), [self.size])

    def normalize(self, batch: Tensor) -> Tensor:
        """From uint8 `(batch, height, width, channels)` to float, channels-last in memory."""
        mean, std = (255 * torch.tensor([self.mean, self.std])).to(batch.device, non_blocking=True)
        return ((batch - mean) / std).permute(0, 3, 1, 2)


def pixels(image: Image.Image) -> np.ndarray:
    """An 8-bit image as `(height, width, channels)`."""
    return np.array(image).reshape(image.height, image.width, -1)


def build_transform(config: dict[str, Any]) -> Preprocess:
    """The transform that a resolved config describes."""
    data = config["data"]
    mean, std = tuple(data["mean"]), tuple(data["std"])
    return Preprocess(data["image_size"], data["crop_ratio"], mean, std)
