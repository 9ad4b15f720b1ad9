"""Images that are packed into large files, and read by their offsets.

Streaming such files would tie the order of the images to the number of ranks and workers. With an
index they are shuffled, split and resumed exactly as separate files are.
"""

from __future__ import annotations

import json
import logging
import random
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

import numpy as np
from PIL import Image

from deq._core.advice import log_warning
from deq.config.yaml_files import read_text
from deq.data.images import UnreadableImage, open_image
from deq.data.readers.listing import Listing, number_classes

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"(\d+)(?:-of-(\d+))?(?:-[0-9a-f]{8,})?$")  # the hub may add a hash


@dataclass
class ShardIndex:
    """Where each image of a shard lies. `labels` are class numbers or names."""

    offsets: np.ndarray
    sizes: np.ndarray
    labels: np.ndarray
    passed_over: Counter[str]

    @classmethod
    def of(
        cls, rows: Sequence[tuple[int, int, int | str]], passed_over: Counter[str]
    ) -> ShardIndex:
        """From an offset, a size and a label for each image."""
        offsets, sizes = (np.array([row[at] for row in rows], dtype=np.int64) for at in (0, 1))
        labels = np.array([row[2] for row in rows])
        return cls(offsets, sizes, labels if rows else offsets, passed_over)

    def to_bytes(self) -> bytes:
        columns = (self.offsets.tolist(), self.sizes.tolist(), self.labels.tolist())
        return json.dumps([list(zip(*columns)), self.passed_over]).encode()

    @classmethod
    def read(cls, path: Path) -> ShardIndex | None:
        """The index that `to_bytes` made, if the file is there and whole."""
        try:
            rows, passed_over = json.loads(path.read_bytes())
            return cls.of(rows, Counter(passed_over))
        except (OSError, ValueError, TypeError):
            return None


class ShardReader:
    """Reads each image with one seek. Only the index is in memory."""

    def __init__(
        self, shards: list[Path], stores: list[Path], indexes: list[ShardIndex], labels: np.ndarray
    ) -> None:
        self._shards, self._stores, self.labels = shards, stores, labels
        self._starts = np.cumsum([0, *(len(index.offsets) for index in indexes)])
        self._offsets = np.concatenate([index.offsets for index in indexes])
        self._sizes = np.concatenate([index.sizes for index in indexes])

    def __len__(self) -> int:
        return len(self.labels)

    def image(self, index: int) -> Image.Image:
        shard = int(np.searchsorted(self._starts, index, side="right")) - 1
        name = f"{self._shards[shard]}, image {index - self._starts[shard]}"
        try:
            with open(self._stores[shard], "rb") as file:
                file.seek(self._offsets[index])
                content = file.read(self._sizes[index])
        except OSError as error:
            raise UnreadableImage(f"{name} ({error})") from None
        return open_image(name, content)


def read_shards(
    shards: list[Path],
    open_shard: Callable[[Path], tuple[Path, ShardIndex]],
    kind: str,
    names: list[str] | None = None,
) -> Listing:
    """`open_shard` gives the file that holds a shard's images, and their places in it."""
    if len(names_found := sorted({series(shard) for shard in shards})) > 1:
        log_warning(
            f"Shards of several names are read as one split: {', '.join(names_found[:8])}",
            "shards-are-mixed-or-missing",
        )
    _warn_of_gaps(shards)
    opened, said = {}, monotonic()
    # In a random order, so that the ranks of a job share the work through the cache.
    for shard in random.SystemRandom().sample(shards, len(shards)):
        opened[shard] = open_shard(shard)
        if monotonic() - said > 30:
            log.info("Indexed %d of %d shards; later runs reuse that.", len(opened), len(shards))
            said = monotonic()
    stores, indexes = [opened[shard][0] for shard in shards], [opened[shard][1] for shard in shards]
    labels = np.concatenate([index.labels for index in indexes])
    if labels.dtype.kind == "i":
        names = names or _names_beside(shards[0])
    else:
        labels, names = number_classes(labels.astype(str).tolist())
    source = str(shards[0]) + (f" and {len(shards) - 1} more" if shards[1:] else "")
    passed_over = sum((index.passed_over for index in indexes), Counter[str]())
    return Listing(ShardReader(shards, stores, indexes, labels), names, kind, source, passed_over)


def series(shard: Path) -> str:
    """A shard's name without its number."""
    return _NUMBER.sub("", shard.stem).rstrip("-_. ")


def _names_beside(shard: Path) -> list[str] | None:
    in_split = shard.parent.name.lower().startswith(("train", "val", "test"))
    for folder in shard.parents[: 2 if in_split else 1]:
        for path in (folder / "classnames.txt", folder / "classes.txt"):
            if path.is_file():
                return [line.strip() for line in read_text(path).strip().splitlines()]
    return None


def _warn_of_gaps(shards: list[Path]) -> None:
    """A download that was cut short looks like a smaller data set."""
    found = [_NUMBER.search(shard.stem) for shard in shards]
    matches = [match for match in found if match]
    if len(matches) < len(shards):
        return
    numbers = [int(match[1]) for match in matches]
    expected = int(matches[0][2] or 0) or max(numbers) - min(numbers) + 1
    info = shards[0].with_name("_info.json")  # timm's list of its shards
    if info.is_file():
        prefix = shards[0].name[: matches[0].start()]
        listed = re.findall(rf'"{re.escape(prefix)}\d+\.tar"', info.read_text(errors="replace"))
        expected = max(expected, len(set(listed)))
    if expected > len(shards):
        log_warning(
            f"Only {len(shards)} of {expected} shards like {shards[0]} are there",
            "shards-are-mixed-or-missing",
        )
