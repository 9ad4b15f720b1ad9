"""What every reader offers, and the readers of arrays and of files."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
from PIL import Image
from tqdm import tqdm

from deq.data.images import Preprocess, UnreadableImage, open_image, pixels

IGNORE_INDEX = -100
"""The label of padding, of unreadable images in validation, and of unlabelled pixels."""


class Reader(Protocol):
    """Labelled images, in a fixed order. Any one can be read at any time."""

    labels: np.ndarray

    def __len__(self) -> int: ...

    def image(self, index: int) -> Image.Image: ...

    def name(self, index: int) -> str: ...

    def content(self, index: int) -> bytes:
        """The image as it is stored."""


@dataclass
class ArrayReader:
    """uint8 images as `(count, height, width, channels)`, and the files left out of them."""

    images: np.ndarray
    labels: np.ndarray
    unreadable: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.labels)

    def image(self, index: int) -> Image.Image:
        array = self.images[index]
        return Image.fromarray(array[:, :, 0] if array.shape[2] == 1 else array)

    def name(self, index: int) -> str:
        return f"image {index}"

    def content(self, index: int) -> bytes:
        return self.images[index].tobytes()


class FileReader:
    """Images that are decoded when asked for."""

    def __init__(self, paths: Sequence[str], labels: Sequence[int] | np.ndarray) -> None:
        # An array, since each loading process would end up with its own copy of a list.
        try:
            self._paths = np.array(paths, dtype=np.bytes_)  # far quicker, but only for ASCII
        except UnicodeEncodeError:
            self._paths = np.array([os.fsencode(path) for path in paths])
        self.labels = np.array(labels, dtype=np.int64)

    def __len__(self) -> int:
        return len(self.labels)

    def image(self, index: int) -> Image.Image:
        return open_image(self.name(index))

    def name(self, index: int) -> str:
        return os.fsdecode(bytes(self._paths[index]))

    def content(self, index: int) -> bytes:
        return Path(self.name(index)).read_bytes()


class Subset:
    """Some of another reader's images."""

    def __init__(self, reader: Reader, indices: np.ndarray) -> None:
        self._reader, self._indices, self.labels = reader, indices, reader.labels[indices]

    def __len__(self) -> int:
        return len(self.labels)

    def image(self, index: int) -> Image.Image:
        return self._reader.image(int(self._indices[index]))

    def name(self, index: int) -> str:
        return self._reader.name(int(self._indices[index]))

    def content(self, index: int) -> bytes:
        return self._reader.content(int(self._indices[index]))


def decode(reader: Reader, transform: Preprocess) -> ArrayReader:
    """Decode and crop every image once."""
    shape = (transform.size, transform.size, len(transform.mean))
    if (
        isinstance(reader, ArrayReader)
        and reader.images.shape[1:] == shape
        and transform.crop_ratio == 1
    ):
        return reader
    images = np.empty((len(reader), *shape), dtype=np.uint8)
    kept: list[int] = []
    unreadable = []
    for index in tqdm(range(len(reader)), "Decoding", leave=False, delay=2, disable=None):
        try:
            images[len(kept)] = pixels(transform.crop(transform.convert(reader.image(index))))
            kept.append(index)
        except UnreadableImage as error:
            unreadable.append(str(error))
    return ArrayReader(images[: len(kept)], reader.labels[kept], unreadable)
