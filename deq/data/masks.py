"""From a mask file, however it was saved, to a label for each pixel, and back."""

from __future__ import annotations

import io
from collections.abc import Callable

import numpy as np
from PIL import Image

from deq.data.images import UnreadableImage, open_image, upright

MAX_LABEL = 65535


def read_mask(path: str, is_label: Callable[[np.ndarray], np.ndarray] | None = None) -> np.ndarray:
    """The values of a grey, palette or 16-bit mask, as `(height, width)`.

    `is_label` says which values may occur, if that is known. It decides what a grey palette means.
    """
    try:
        image = open_image(path)
    except UnreadableImage as error:
        raise ValueError(f"cannot read the mask {error}") from None
    if image.format in ("JPEG", "MPO") or image.info.get("compression") == "jpeg":
        raise ValueError(f"the mask {path} is a JPEG, which alters labels; save masks as PNG")
    if image.mode in ("RGB", "RGBA", "LA") and _has_16_bits(image, path):
        raise ValueError(f"the mask {path} has several 16-bit channels; save it with one")
    image = upright(image)
    values = np.asarray(image)
    if image.mode in ("P", "PA"):
        return _from_palette(values.reshape(*values.shape[:2], -1)[:, :, 0], image, is_label)
    if values.ndim == 3:
        colours = values[:, :, : 1 if image.mode == "LA" else 3]
        if image.mode not in ("LA", "RGB", "RGBA") or (colours != colours[:, :, :1]).any():
            raise ValueError(
                f"the mask {path} is in colour; a mask must hold each pixel's class number, as a "
                "grey level or a palette index"
            )
        values = values[:, :, 0]
    if values.dtype.kind in "fi":
        wrong = ~((values >= 0) & (values <= MAX_LABEL) & (values == values.round()))
        if wrong.any():
            raise ValueError(
                f"the mask {path} has the value {values[wrong][0]:g}; labels are whole numbers "
                f"from 0 to {MAX_LABEL}"
            )
    if values.dtype == bool:
        return (values.view(np.uint8) > 0).astype(np.uint8)
    return values if values.dtype == np.uint8 else values.astype(np.uint16)


def _has_16_bits(image: Image.Image, path: str) -> bool:
    """Whether a colour file has 16-bit channels. Pillow keeps only their upper 8 bits, which would
    turn small labels into 0."""
    if image.format == "PNG":
        with open(path, "rb") as file:
            return file.read(25)[24] == 16
    return 16 in getattr(image, "tag_v2", {}).get(258, ())  # TIFF's bits per sample


def _from_palette(
    indices: np.ndarray, image: Image.Image, is_label: Callable[[np.ndarray], np.ndarray] | None
) -> np.ndarray:
    """A palette's indices are the labels. But a PNG optimiser may have turned a grey mask into a
    palette image, and then its grey levels are."""
    palette = np.array(image.getpalette() or [], dtype=np.uint8).reshape(-1, 3)
    levels = palette[: int(indices.max()) + 1, 0]
    if (palette != palette[:, :1]).any() or len(set(levels)) <= indices.max():
        return indices
    # An optimiser keeps only the levels that occur, and at most pads its palette with black.
    if len(np.unique(indices)) < len(levels) or palette[len(levels) :].any():
        return indices
    shown = levels[indices]
    if is_label is not None and not is_label(shown).all() and is_label(indices).all():
        return indices  # The greys are there to make the mask visible.
    return shown


def class_colours(count: int) -> np.ndarray:
    """A uint8 RGB colour for each class, always the same one."""
    from matplotlib import colormaps

    usual = np.array([colormaps["tab20"](i)[:3] for i in (*range(0, 20, 2), *range(1, 20, 2))])
    further = np.random.default_rng(0).random((max(count - len(usual), 0), 3))
    return (255 * np.concatenate([usual, further])[:count]).round().astype(np.uint8)


def encode_mask(labels: np.ndarray, colours: np.ndarray) -> bytes:
    """A PNG that `read_mask` reads back: with a palette, or in 16 bits if that has too few."""
    if len(colours) > 256:
        return encode_png(Image.fromarray(labels.astype(np.uint16)))
    image = Image.fromarray(labels.astype(np.uint8))
    image.putpalette(colours.tobytes())
    return encode_png(image)


def encode_png(image: Image.Image) -> bytes:
    """The bytes of an image's PNG file."""
    image.save(buffer := io.BytesIO(), "PNG", compress_level=3)
    return buffer.getvalue()
