"""From an image file, however it was saved, to a model's input."""

from __future__ import annotations

import io
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps
from torch import Tensor
from torchvision.transforms import functional

# Not every format that Pillow knows: some would start an outside program.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")
MAX_PIXELS, MAX_ASPECT_RATIO = 175_000_000, 1000
_CUT = "cut_to_8_bits"
_TURNS = (
    "FLIP_LEFT_RIGHT",
    "ROTATE_180",
    "FLIP_TOP_BOTTOM",
    "TRANSPOSE",
    "ROTATE_270",
    "TRANSVERSE",
    "ROTATE_90",
)


class UnreadableImage(OSError):
    """An image file could not be decoded."""


def open_image(path: str | Path, content: bytes | None = None) -> Image.Image:
    """Decode a file by its content, whatever its name says. Given `content`, `path` is a name."""
    source = path if content is None else io.BytesIO(content)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(source, formats=_FORMATS) as image,
        ):
            _check_size(*image.size)  # from the header, before any memory is taken
            is_deep = any(";16" in str(tile[3]) for tile in image.tile)
            image.load()
    except Image.UnidentifiedImageError:
        raise UnreadableImage(f"{path} (damaged, or not in a supported format)") from None
    except Exception as error:  # decoders raise all kinds
        raise UnreadableImage(f"{path} ({error})") from None
    image.filename = str(path)
    image.info[_CUT] = is_deep and image.mode in ("RGB", "RGBA", "RGBX", "LA")
    return image


def upright(image: Image.Image) -> Image.Image:
    """The image turned as its EXIF data says."""
    try:
        turned = image.getexif().get(ExifTags.Base.Orientation, 1) != 1
        return ImageOps.exif_transpose(image) if turned else image
    except Exception:  # the pixels are fine even where the metadata is not
        return image.copy()


def turn(image: Image.Image, orientation: int) -> Image.Image:
    """The image turned as this EXIF orientation, from 2 to 8, says."""
    return image.transpose(Image.Transpose[_TURNS[orientation - 2]])


def orientation_of(image: Image.Image) -> int:
    """Its EXIF orientation, where 1 is upright."""
    try:
        # A PNG's own getexif would decode the whole image to look for more metadata.
        found = Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)
    except Exception:  # the pixels are fine even where the metadata is not
        return 1
    return found if found in range(2, 9) else 1


def upright_size(path: str) -> tuple[tuple[int, int], int] | None:
    """The width and height of `upright`, and the orientation, or `None` if the file is damaged."""
    try:
        with Image.open(path, formats=_FORMATS) as image:
            orientation = orientation_of(image)
            return upright(image).size if orientation > 4 else image.size, orientation
    except Exception:  # decoders raise all kinds
        return None


def is_cut_to_8_bits(image: Image.Image) -> bool:
    """Whether its file has several 16-bit channels, of which Pillow keeps the upper 8 bits."""
    return bool(image.info.get(_CUT))


def _has_data_band(image: Image.Image) -> bool:
    """Whether its last band is tagged as opacity, but looks like a measurement such as infrared.
    Opacity is mostly all or nothing, or else holds a drawing in one colour."""
    if image.mode not in ("RGBA", "LA"):
        return False
    counts = image.getchannel("A").histogram()
    is_opacity = counts[255] and counts[0] + counts[255] > sum(counts[1:255])
    return not (is_opacity or image.convert("RGB").getcolors(1))


def oddity(image: Image.Image) -> str | None:
    """What the model won't get of an image that `open_image` has read, if anything."""
    is_tiff, tags = image.format == "TIFF", getattr(image, "tag_v2", {})
    has_more = tags.get(ExifTags.Base.SamplesPerPixel, 0) > len(image.getbands())
    if has_more or image.mode == "RGBX" or (is_tiff and _has_data_band(image)):
        return "has a further band that doesn't look like opacity, which is left out"
    if _has_data_band(image):
        return (
            "is mostly see-through, so it is laid on white; if its last band is a measurement such "
            "as infrared, save it without that"
        )
    if is_tiff and getattr(image, "is_animated", False):
        return "has several pages, of which only the first is read"
    if image.mode.startswith("I;16") or is_cut_to_8_bits(image):
        values = np.asarray(image.convert("RGB") if is_cut_to_8_bits(image) else image)
        brightest = np.quantile(values[::2, ::2], 0.99)  # past any hot pixel
        if brightest < np.iinfo(values.dtype).max / 4:
            return "uses under a quarter of its 16 bits' range, so it comes out dark"
    return None


def _check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise ValueError(f"{width} × {height} is over the limit of {MAX_PIXELS:,} pixels")
    if max(width, height) > MAX_ASPECT_RATIO * min(width, height):
        raise ValueError(f"{width} × {height} is thinner than the limit of {MAX_ASPECT_RATIO} to 1")


def _white_level(image: Image.Image) -> float:
    """The value that stands for white in a grey image of more than 8 bits."""
    values = np.nan_to_num(np.asarray(image, dtype=np.float32))
    low, high = float(values.min()), float(values.max())
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PNG", "PPM")):
        (bits, *_) = getattr(image, "tag_v2", {}).get(ExifTags.Base.BitsPerSample, (16,))
        # Instruments often put 8 to 12 bits into a 16-bit file, and don't say how many.
        if bits < 16 or not 0 < high < 4096:
            return 2**bits - 1
        problem = f"it has 16 bits but no value above {high:g}, so it would be nearly black"
    else:
        # These types have no fixed range. A usual one is taken only if the values nearly fit it
        # and would not come out black. The slack is for the overshoot of resampling.
        levels = [(1, 0), (255, 16)] if image.mode == "F" else [(255, 0)]
        for white, least in (*levels, (65535, 4096)):
            if low >= -0.01 * white and least <= high <= 1.01 * white:
                return white
        problem = f"its values, {low:g} to {high:g}, span none of 0–1, 0–255 and 0–65535"
    raise _out_of_range(image, problem)


def _out_of_range(image: Image.Image, problem: str) -> UnreadableImage:
    return UnreadableImage(
        f"{getattr(image, 'filename', '') or 'the image'} ({problem}; rescale it)"
    )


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
        white = _white_level(image) if image.mode.startswith("I") or image.mode == "F" else None
        inverted = getattr(image, "tag_v2", {}).get(ExifTags.Base.PhotometricInterpretation) == 0
        if is_cut_to_8_bits(image) and np.asarray(image.convert("RGB")).max() < 16:
            raise _out_of_range(
                image, "it has 16 bits but no value above 4095, so it would be black"
            )
        is_opaque = image.format == "TIFF" and _has_data_band(image)
        image = upright(image)
        if white is not None:  # Pillow's own conversion would clip at 255.
            values = np.nan_to_num(np.asarray(image, dtype=np.float32)) * (255 / white)
            values = 255 - values if inverted else values
            image = Image.fromarray(values.round().clip(0, 255).astype(np.uint8))
        if image.has_transparency_data and not is_opaque:
            paper = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(paper, image.convert("RGBA"))
        return image.convert("L" if len(self.mean) == 1 else "RGB")

    def crop(self, image: Image.Image) -> Image.Image:
        """Resize the shorter side, and cut out the centre."""
        side = round(self.size / self.crop_ratio)
        if image.size == (side, side) == (self.size, self.size):
            return image
        # Resized whole, it would be huge.
        if max(image.size) > 16 * min(image.size) or side > 8192:
            x, y, half = image.width / 2, image.height / 2, min(image.size) * self.size / side / 2
            box = (max(x - half, 0), max(y - half, 0), min(x + half, 2 * x), min(y + half, 2 * y))
            return image.resize((self.size, self.size), Image.Resampling.BILINEAR, box)
        return functional.center_crop(functional.resize(image, [side]), [self.size])

    def normalize(self, batch: Tensor) -> Tensor:
        """From uint8 `(batch, height, width, channels)` to float, channels-last in memory."""
        # A whole row of pixels at a time, since a CPU is slow to broadcast over three channels.
        levels = 255 * torch.tensor([self.mean, self.std]).unsqueeze(1)
        levels = levels.expand(-1, batch.shape[2], -1).contiguous()
        if batch.is_cuda:  # From ordinary memory, the copy may wait for the device.
            levels = levels.pin_memory()
        mean, std = levels.to(batch.device, non_blocking=True)
        return ((batch - mean) / std).permute(0, 3, 1, 2)


class WholeImage(Preprocess):
    """The transform for segmentation, which neither resizes nor crops."""

    def crop(self, image: Image.Image) -> Image.Image:
        return image


# So that Lightning can load them among a module's hyperparameters.
torch.serialization.add_safe_globals([Preprocess, WholeImage])


def crop_size(image_size: Any) -> tuple[int, int]:
    """The height and width that a resolved `data.image_size` stands for."""
    return (image_size, image_size) if isinstance(image_size, int) else tuple(image_size)


def pixels(image: Image.Image) -> np.ndarray:
    """An 8-bit image as `(height, width, channels)`."""
    return np.array(image).reshape(image.height, image.width, -1)


def build_transform(config: dict[str, Any]) -> Preprocess:
    """The transform that a resolved config describes."""
    data = config["data"]
    mean, std = tuple(data["mean"]), tuple(data["std"])
    if data["labels"] == "masks":
        return WholeImage(max(crop_size(data["image_size"])), 1.0, mean, std)
    return Preprocess(data["image_size"], data["crop_ratio"], mean, std)
