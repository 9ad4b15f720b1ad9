"""The sheet of training images that `preview` draws."""

from __future__ import annotations

import io
import math
import warnings

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from deq.data.masks import class_colours

SOFTWARE = "deq-train preview"
_COLUMNS, _MOST_NAMED = 8, 32


def draw_classes(images: np.ndarray, titles: list[str]) -> bytes:
    """A PNG of uint8 `(count, height, width, channels)` images, each under its title."""
    return _png(_grid(list(images), titles))


def draw_masks(images: np.ndarray, masks: np.ndarray, classes: list[str]) -> bytes:
    """A PNG of each image beside a copy in its mask's colours. Unlabelled pixels are black."""
    colours, pictures = class_colours(len(classes)), []
    for image, mask in zip(images, masks):
        tinted = 0.4 * image + 0.6 * colours[mask.clip(0)]
        pictures += [image, np.where(mask[..., None] < 0, 0, tinted).astype(np.uint8)]
    figure = _grid(pictures, [""] * len(pictures))
    labels, counts = np.unique(masks[masks >= 0], return_counts=True)
    shown = np.sort(labels[np.argsort(-counts)[:_MOST_NAMED]])
    patches = [Patch(color=colours[label] / 255) for label in shown] + [Patch(color="black")]
    names = [*(f"{label}: {_short(classes[label])}" for label in shown), "unlabelled"]
    figure.set_figheight(figure.get_figheight() + 0.3 * math.ceil(len(names) / 6))
    legend = figure.legend(patches, names, loc="outside lower center", ncols=6, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return _png(figure)


def _grid(pictures: list[np.ndarray], titles: list[str]) -> Figure:
    rows, (height, width) = math.ceil(len(pictures) / _COLUMNS), pictures[0].shape[:2]
    lines = max(title.count("\n") + 1 if title else 0 for title in titles)
    row_height = 1.45 * min(height / width, 3) + 0.05 + 0.22 * lines
    figure = Figure(figsize=(1.5 * _COLUMNS, rows * row_height), layout="constrained")
    for number, (picture, title) in enumerate(zip(pictures, titles), 1):
        axes = figure.add_subplot(rows, _COLUMNS, number)
        axes.imshow(np.broadcast_to(picture, (height, width, 3)), interpolation="nearest")
        axes.set_title("\n".join(map(_short, title.splitlines())), size=9, parse_math=False)
        axes.set_axis_off()
    return figure


def _short(name: str) -> str:
    printable = name.encode(errors="replace").decode()
    return printable if len(printable) <= 22 else f"{printable[:21]}…"


def _png(figure: Figure) -> bytes:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The terminal shows a name that the font can't.
        figure.savefig(
            buffer := io.BytesIO(), format="png", dpi=100, metadata={"Software": SOFTWARE}
        )
    return buffer.getvalue()
