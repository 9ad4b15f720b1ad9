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
from deq.data.forms import SHARD_NUMBER, series
from deq.data.images import UnreadableImage, open_image
from deq.data.readers.listing import Listing, encode_labels, number_classes

log = logging.getLogger(__name__)


@dataclass
class ShardIndex:
    """Where each image of a shard lies. `labels` index `names` if the shard gives its classes
    as text. Otherwise they are its own numbers, for which its metadata may have `stated` names."""

    offsets: np.ndarray
    sizes: np.ndarray
    labels: np.ndarray
    names: list[str] | None
    passed_over: Counter[str]
    stated: list[str] | None = None

    @classmethod
    def of(
        cls, rows: Sequence[tuple[int, int, int | str]], passed_over: Counter[str]
    ) -> ShardIndex:
        """From an offset, a size and a label for each image."""
        offsets, sizes = (np.array([row[at] for row in rows], dtype=np.int64) for at in (0, 1))
        return cls(offsets, sizes, *encode_labels([row[2] for row in rows]), passed_over)

    def to_bytes(self) -> bytes:
        labels = (
            [self.names[label] for label in self.labels] if self.names else self.labels.tolist()
        )
        rows = zip(self.offsets.tolist(), self.sizes.tolist(), labels)
        return json.dumps([list(rows), self.passed_over]).encode()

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

    lease: object = None

    def __init__(
        self, shards: list[Path], stores: list[Path], indexes: list[ShardIndex], labels: np.ndarray
    ) -> None:
        self._shards, self._stores, self.labels = shards, stores, labels
        self._starts = np.cumsum([0, *(len(index.offsets) for index in indexes)])
        self._offsets = np.concatenate([index.offsets for index in indexes])
        self._sizes = np.concatenate([index.sizes for index in indexes])

    def __len__(self) -> int:
        return len(self.labels)

    def name(self, index: int) -> str:
        shard = self._shard_of(index)
        return f"{self._shards[shard]}, image {index - self._starts[shard]}"

    def content(self, index: int) -> bytes:
        with open(self._stores[self._shard_of(index)], "rb") as file:
            file.seek(self._offsets[index])
            return file.read(self._sizes[index])

    def image(self, index: int) -> Image.Image:
        try:
            content = self.content(index)
        except OSError as error:
            raise UnreadableImage(f"{self.name(index)} ({error})") from None
        return open_image(self.name(index), content)

    def _shard_of(self, index: int) -> int:
        return int(np.searchsorted(self._starts, index, side="right")) - 1


def read_shards(
    shards: list[Path],
    open_shard: Callable[[Path], tuple[Path, ShardIndex]],
    kind: str,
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
    labels, names = _joined_labels(shards, indexes)
    source = str(shards[0]) + (f" and {len(shards) - 1} more" if shards[1:] else "")
    passed_over = sum((index.passed_over for index in indexes), Counter[str]())
    reader = ShardReader(shards, stores, indexes, labels)
    is_own = names is None or any(names is index.stated for index in indexes)
    return Listing(reader, names, kind, source, passed_over, numbered=is_own)


def _joined_labels(
    shards: list[Path], indexes: list[ShardIndex]
) -> tuple[np.ndarray, list[str] | None]:
    """Each shard has its own list of names, so they are joined by name."""
    filled = {shard: index for shard, index in zip(shards, indexes) if len(index.labels)}
    stated = [index.stated for index in filled.values()]
    if not any(index.names for index in indexes) and all(each == stated[0] for each in stated):
        return np.concatenate([index.labels for index in indexes]), next(iter(stated), None)
    own: list[str] = []
    parts = []
    for shard, index in filled.items():
        if not index.stated and any(stated):
            raise ValueError(
                f"{shard} does not name its classes as the other shards of its split do"
            )
        if index.stated and index.labels.max() >= len(index.stated):
            raise ValueError(f"{shard} has the label {index.labels.max()}, which it gives no name")
        used, inverse = np.unique(index.labels, return_inverse=True)
        names = index.names or index.stated
        parts.append(inverse + len(own))
        own += [names[label] if names else str(label) for label in used.tolist()]
    numbers, names = number_classes(own)
    return numbers[np.concatenate(parts)], names


def _warn_of_gaps(shards: list[Path]) -> None:
    """A download that was cut short looks like a smaller data set."""
    found = [SHARD_NUMBER.search(shard.stem) for shard in shards]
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
