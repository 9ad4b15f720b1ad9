"""From a mask file, however it was saved, to a label for each pixel, and back."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from PIL import Image

from deq.data.images import UnreadableImage, is_cut_to_8_bits, open_image, upright

MAX_LABEL = 65535
IsLabel = Callable[[np.ndarray], np.ndarray] | None


class Colour(NamedTuple):
    """An entry of a palette. A `fitted` palette has only the colours that its own mask uses."""

    label: int
    rgb: str
    fitted: bool


class MaskFile(NamedTuple):
    """`colours` are those of the values, if these are a palette's indices."""

    values: np.ndarray
    colours: list[Colour]
    has_orientation: bool


def read_mask(path: str, is_label: IsLabel = None) -> np.ndarray:
    """The values of a grey, palette or 16-bit mask, as `(height, width)`.

    `is_label` says which values may occur, if that is known. It decides what a grey palette means.
    """
    return read_mask_file(path, is_label).values


def read_mask_file(path: str, is_label: IsLabel) -> MaskFile:
    """`read_mask`, with what is needed to compare the mask with its photo and with other masks."""
    try:
        image = open_image(path)
    except UnreadableImage as error:
        raise ValueError(f"cannot read the mask {error}") from None
    if lossy := _lossy_format(image, path):
        raise ValueError(f"the mask {path} is {lossy}, which alters labels; save masks as PNG")
    if is_cut_to_8_bits(image):  # That turns small labels into 0.
        raise ValueError(f"the mask {path} has several 16-bit channels; save it with one")
    if _has_pages(image, path):
        raise ValueError(f"the mask {path} has several pages; save all its classes in one")
    turned = upright(image)
    values = np.asarray(turned)
    if turned.mode in ("LA", "PA", "RGBA"):
        _check_alpha(values, path)
    if turned.mode not in ("P", "PA"):
        return MaskFile(_from_channels(values, turned, path), [], turned is not image)
    indices = values.reshape(*values.shape[:2], -1)[:, :, 0]
    values = _from_palette(indices, turned, is_label)
    return MaskFile(
        values, _colours(indices, turned) if values is indices else [], turned is not image
    )


def _from_channels(values: np.ndarray, image: Image.Image, path: str) -> np.ndarray:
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


def _lossy_format(image: Image.Image, path: str) -> str | None:
    compression = str(image.info.get("compression"))
    if image.format in ("JPEG", "MPO") or "jpeg" in compression:
        return "a JPEG"
    if image.format == "AVIF" or "webp" in compression:
        return "in a format that is usually lossy"
    if image.format == "WEBP":
        with open(path, "rb") as file:
            file.seek(12)
            while header := file.read(8):  # The chunk that holds the picture says how.
                if header[:4] in (b"VP8 ", b"VP8L"):
                    return "a lossy WebP" if header[:4] == b"VP8 " else None
                file.seek((int.from_bytes(header[4:], "little") + 1) // 2 * 2, io.SEEK_CUR)
    return None


def _has_pages(image: Image.Image, path: str) -> bool:
    """Smaller pages are previews of the first."""
    if image.format != "GIF" and not getattr(image, "is_animated", False):
        return False
    with Image.open(path) as pages:  # Only an open GIF can say.
        if not getattr(pages, "is_animated", False):
            return False
        pages.seek(1)
        return pages.size == image.size


def _check_alpha(values: np.ndarray, path: str) -> None:
    """Opacity may only follow from the label, as when the background is see-through."""
    alpha, first = values[:, :, -1], values[:, :, 0]
    if alpha.min() < alpha.max() and (values[:, :, :-1] == first[:, :, None]).all():
        opacity = np.zeros(256, dtype=np.uint8)
        opacity[first] = alpha
        if (opacity[first] != alpha).any():
            raise ValueError(
                f"the mask {path} holds part of its labels in its alpha channel; save it in grey, "
                "with a level for each class"
            )


def _colours(indices: np.ndarray, image: Image.Image) -> list[Colour]:
    palette = np.array(image.getpalette() or [], dtype=np.uint8).reshape(-1, 3)
    used = np.flatnonzero(np.bincount(indices.ravel())).tolist()
    shown = [f"#{palette[index].tobytes().hex()}" for index in used if index < len(palette)]
    if len(set(shown)) < len(used) or not palette.any():  # The colours say nothing.
        return []
    fitted = used[-1] < len(used) and not palette[len(used) :].any()
    return [Colour(index, rgb, fitted) for index, rgb in zip(used, shown)]


def _from_palette(indices: np.ndarray, image: Image.Image, is_label: IsLabel) -> np.ndarray:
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
