"""Images with a mask for each."""

from __future__ import annotations

import os
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from tqdm import tqdm

from deq.data.images import UnreadableImage, open_image, turn, upright_size
from deq.data.masks import MAX_LABEL, Colour, read_mask, read_mask_file
from deq.data.readers.base import IGNORE_INDEX

_NO_LABEL = -1


@dataclass
class LabelTable:
    """The class number for each value that a mask can hold."""

    numbers: np.ndarray

    @classmethod
    def of(cls, classes: dict[int, int], ignored: list[int]) -> LabelTable:
        numbers = np.full(MAX_LABEL + 1, _NO_LABEL, dtype=np.int32)
        numbers[list(classes)] = list(classes.values())
        numbers[ignored] = IGNORE_INDEX
        return cls(numbers)

    def is_label(self, values: np.ndarray) -> np.ndarray:
        return self.numbers[values] != _NO_LABEL


class MaskReader:
    """`survey` reads every mask once, so that a bad one doesn't end a run midway. `label_by` must
    follow it, with what the values mean."""

    def __init__(self, files: list[tuple[str, str]]) -> None:
        # An array, since each loading process would end up with its own copy of a list.
        self._paths = np.array([[os.fsencode(path) for path in pair] for pair in files])
        self.labels = np.zeros(len(files), dtype=np.int64)  # To hold some out, all count alike.

    def subset(self, indices: np.ndarray) -> MaskReader:
        return MaskReader([self.paths(index) for index in indices])

    def survey(self, table: LabelTable | None) -> None:
        """`table` is what is known of the labels beforehand."""
        self._is_label = None if table is None else table.is_label
        self.pixels = np.zeros(MAX_LABEL + 1, dtype=np.int64)
        self.first_with: dict[int, str] = {}
        """For each value, the first mask that holds it."""
        self.value_sets: set[frozenset[int]] = set()
        """The values that occur together in a mask."""
        self.colours: dict[Colour, str] = {}
        """For each entry of a palette, the first mask that uses it."""
        self.sizes = np.zeros((len(self), 2), dtype=np.int64)
        self.checksums = np.zeros(len(self), dtype=np.int64)
        self.orientations = np.ones(len(self), dtype=np.int8)
        """From the EXIF data of each photo whose mask has none."""
        self.turned = np.zeros(len(self), dtype=bool)
        """Whether each mask was drawn on its photo's stored pixels, and so must be turned too."""
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
        try:
            found = pool.map(self._survey, range(len(self)))
            bar = tqdm(found, "Checking masks", len(self), leave=False, delay=2, disable=None)
            for path, values, counts, colours in bar:
                self.pixels[values] += counts
                self.value_sets.add(frozenset(values.tolist()))
                self.first_with = dict.fromkeys(values.tolist(), path) | self.first_with
                self.colours = dict.fromkeys(colours, path) | self.colours
        finally:
            pool.shutdown(cancel_futures=True)

    def _survey(self, index: int) -> tuple[str, np.ndarray, np.ndarray, list[Colour]]:
        image, path = self.paths(index)
        mask, colours, has_orientation = read_mask_file(path, self._is_label)
        height, width = mask.shape
        # An image that can't be read is skipped later, like any other.
        size, orientation = upright_size(image) or ((width, height), 1)
        self.orientations[index] = 1 if has_orientation else orientation
        if size != (width, height):
            if self.orientations[index] < 5 or size != (height, width):
                raise ValueError(
                    f"the mask {path} is {width} × {height}, but its image is {size[0]} × {size[1]}"
                )
            self.turned[index] = True
        self.sizes[index] = size[::-1]
        self.checksums[index] = zlib.crc32(mask.astype("<u2", order="C").data)
        counts = np.bincount(mask.ravel())
        return path, np.flatnonzero(counts), counts[counts > 0], colours

    def label_by(self, table: LabelTable, classes: int, advice: str) -> None:
        """Fix what the values mean, and raise for one that means nothing."""
        for value, path in sorted(self.first_with.items()):
            if not table.is_label(np.array(value)):
                raise ValueError(f"the mask {path} has the label {value}, but {advice}")
        labelled = table.numbers >= 0
        self._table = table
        self.class_pixels = np.bincount(table.numbers[labelled], self.pixels[labelled], classes)

    def __len__(self) -> int:
        return len(self._paths)

    def paths(self, index: int) -> tuple[str, str]:
        image, mask = (os.fsdecode(bytes(path)) for path in self._paths[index])
        return image, mask

    def image(self, index: int) -> Image.Image:
        return open_image(self.name(index))

    def name(self, index: int) -> str:
        return self.paths(index)[0]

    def content(self, index: int) -> bytes:
        return Path(self.name(index)).read_bytes()

    def mask(self, index: int) -> np.ndarray:
        """Class numbers as `(height, width)`, with `IGNORE_INDEX` for unlabelled pixels."""
        path = self.paths(index)[1]
        try:
            values = read_mask(path, self._is_label)
        except ValueError as error:
            raise UnreadableImage(str(error)) from None
        if self.turned[index]:
            values = np.asarray(turn(Image.fromarray(values), int(self.orientations[index])))
        if values.shape != tuple(self.sizes[index]) or not self._table.is_label(values).all():
            raise UnreadableImage(f"{path} (the mask has changed since the start)")
        return self._table.numbers[values]
